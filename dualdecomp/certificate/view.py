"""A form as the certificate's kernels read it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.box import Box, tight_box
from dualdecomp.certificate.propagation import Propagator
from dualdecomp.certificate.rotation import Rotation
from dualdecomp.form import Form
from dualdecomp.form.auxiliary import Auxiliary
from dualdecomp.form.ties import intersect
from dualdecomp.runtime.arrays import Mask, Vector, unsigned
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import row_ranges


class Matrices:
    """What depends on the matrices alone, and so outlives a change of the vectors."""

    def __init__(self, form: Form, convexity: Vector) -> None:
        self._form = form
        self.H, self.G = unsigned(form.H), unsigned(form.G)
        self.convexity = convexity  #: m, with H - diag(m) positive semidefinite
        self.is_shared = np.zeros(form.rows, np.bool_)
        self.is_shared[form.shared] = True
        #: The linear rows with one entry.
        self.is_bound = (np.diff(form.G.indptr) == 1) & ~self.is_shared
        self.is_bound[form.linear_rows :] = False
        #: 1 for a row that this rank counts in sums over the rows, else 0.
        self.weight = np.ones(form.rows)
        self.weight[form.shared] = form.ranks.owns_shared
        self.row_ranges = row_ranges(form.G.indptr)

    @lazy
    def is_local(self) -> Mask:
        """The rows that are neither bounds nor shared."""
        is_local: Mask = ~(self.is_bound | self.is_shared)
        return is_local

    @lazy
    def magnitudes(self) -> csr_array:
        return abs(self._form.G)

    @lazy
    def is_nearly_convex(self) -> bool:
        """Tell whether H needed more help to be semidefinite than our own rounding explains."""
        m = self.convexity
        return bool(m.min(initial=0.0) < 0 and (m < -1e-8 * self._form.H.diagonal()).any())

    @lazy
    def auxiliary(self) -> Auxiliary:
        return Auxiliary(self._form)

    @lazy
    def rotated(self) -> "tuple[Rotation, Matrices] | None":
        if (rotation := Rotation.find(self._form)) is None:
            return None
        return rotation, Matrices(rotation.of_form(self._form), self.convexity)

    @lazy
    def propagator(self) -> Propagator:
        return Propagator(self._form, ~self.is_local)


@dataclass(frozen=True, eq=False)
class View:
    form: Form
    matrices: Matrices
    limits: Box  #: of the rows; summed over the ranks where a row is shared
    box: Box  #: the bounds and the one-entry rows together, rounded outwards
    origin: Vector  #: the point of `box` nearest to zero, from which sizes are measured

    @staticmethod
    def of(form: Form, matrices: Matrices) -> "View":
        limits = Box(form.row_lower, form.row_upper)
        if form.shared.size:
            limits = Box(form.row_lower.copy(), form.row_upper.copy())
            for side in limits:
                side[form.shared] = form.ranks.sum_shared(side[form.shared])
        box = tight_box(form, matrices.is_bound, outwards=True)
        origin = np.maximum(box.lower, 0.0)
        return View(form, matrices, limits, box, np.minimum(origin, box.upper, out=origin))

    def with_cones_of(self, form: Form, matrices: Matrices) -> "View":
        """View a form that differs in its cones alone. Unlike `of`, it talks to no other rank."""
        linear = form.linear_rows
        upper = np.concatenate([self.limits.upper[:linear], form.row_upper[linear:]])
        return View(form, matrices, Box(self.limits.lower, upper), self.box, self.origin)

    def implied(self, box: Box) -> Box:
        """Return a box within `box` that has all of its feasible points."""
        box = self.matrices.propagator.tighten(self.form, self.limits, box)
        return Box(*intersect(self.form, *box))
