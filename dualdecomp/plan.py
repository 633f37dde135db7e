"""All that is worked out from a model's matrices, and that a re-solve can therefore keep."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.arrays import Index, Mask, Vector
from dualdecomp.blocks.layout import Layout
from dualdecomp.certificate.curvature import prove_curvature
from dualdecomp.certificate.view import Matrices
from dualdecomp.checks import check_matrices
from dualdecomp.clock import Clock, OutOfTime
from dualdecomp.form import Form
from dualdecomp.labels import Labels
from dualdecomp.lazy import lazy
from dualdecomp.presolve.pipeline import FOR_GRADIENT, SMOOTH, Finder, Origins, Presolved
from dualdecomp.result import Structure
from dualdecomp.sparse import pick
from dualdecomp.structure.split import Split, find_split
from dualdecomp.structure.summary import summarise
from dualdecomp.threads import run_beside

if TYPE_CHECKING:
    from dualdecomp.methods.newton import Newton  # type: ignore[import-not-found, unused-ignore]


_WORTH_CUTTING_SHORT = 3_000_000  # a smaller form is set up and certified within half a second


def _timed(
    finders: Iterable[Finder], form: Form, curvature: Vector, clock: Clock | None
) -> Iterator[Finder]:
    for find in finders:
        is_long = form.size > _WORTH_CUTTING_SHORT and form.ranks.size == 1
        if clock and is_long and clock.left < 4e-8 * form.size:  # the rest of set-up, and one step
            raise OutOfTime(curvature)
        yield find


class Plan:
    def __init__(
        self, form: Form, labels: Labels, blocks: Index | None, clock: Clock | None = None
    ) -> None:
        """Work out the plan, or raise `OutOfTime` once the `clock` leaves no time to use it."""
        check_matrices(form, labels)
        self.form, self.blocks = form, blocks
        self.curvature = prove_curvature(form.H, labels, clock if form.ranks.size == 1 else None)
        self.presolved: Presolved
        self.matrices: Matrices
        self.presolved, self.matrices = run_beside(
            form.size, lambda: self._presolve(clock), self._prepare_certificate
        )
        self.split: Split
        self.split, _ = run_beside(
            form.size if blocks is None else 0,
            lambda: find_split(self.presolved.form, self.given),
            lambda: self.origins,
        )
        self._last_newton: Newton | None = None

    def _presolve(self, clock: Clock | None) -> Presolved:
        form = self.form
        smooth = Presolved.start(form).apply(_timed(SMOOTH, form, self.curvature, clock))
        self._smooth_steps = len(smooth.reductions)
        return smooth.apply(_timed(FOR_GRADIENT, form, self.curvature, clock))

    def _prepare_certificate(self) -> Matrices:
        matrices = Matrices(self.form, self.curvature)
        _ = matrices.auxiliary  # every certificate needs it, and here a thread is to spare
        return matrices

    @lazy
    def origins(self) -> Origins:
        return self.presolved.origins()

    @property
    def given(self) -> Index | None:
        """The user's label for each presolved column, if any."""
        if self.blocks is None:
            return None
        return pick(np.append(self.blocks, np.int32(-1)), self.origins.columns)

    @lazy
    def structure(self) -> Structure:
        return summarise(self.presolved, self.origins, self.split)

    @property
    def smooth(self) -> Presolved:
        """The presolve that leaves kinks and squares as rows."""
        return self.presolved.head(self._smooth_steps)

    @lazy
    def layout(self) -> Layout:
        return Layout(self.presolved.form, self.split)

    @lazy
    def uncurved(self) -> Mask:
        """Marks the presolved columns that have no curvature from H."""
        return np.asarray(self.presolved.form.H.diagonal() <= 0)

    @lazy
    def entries(self) -> float:
        """The size of the largest rank's presolved form."""
        form = self.presolved.form
        return form.ranks.max(float(form.G.nnz + form.H.nnz + form.columns))

    @lazy
    def newton(self) -> "Newton":
        """Newton steps on the current vectors, not yet begun."""
        from dualdecomp.methods.newton import Newton  # many solves never need its imports

        form, last = self.smooth.form, self._last_newton
        if form.ranks.any(last is None) or last is None:
            self._last_newton = Newton(form)
        else:
            self._last_newton = last.renewed(form)
        return self._last_newton

    def renew(self, form: Form, blocks: Index | None) -> bool:
        """Take a form that differs in its vectors alone, or return False and be of no more use."""
        old = self.form
        pairs = (blocks, self.blocks), (form.defines, old.defines), (form.shared, old.shared)
        if not (
            form.ranks is old.ranks
            and _same_matrix(form.H, old.H)
            and _same_matrix(form.G, old.G)
            and all(_same(a, b) for a, b in (*pairs, *zip(form.cones, old.cones, strict=True)))
        ):
            return False
        form = form.changed(H=old.H, G=old.G)
        if (presolved := self.presolved.renewed(form)) is None:
            return False
        self.form, self.presolved = form, presolved
        vars(self).pop("newton", None)
        return True


def _same(a: Any, b: Any) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b))


def _same_matrix(a: csr_array, b: csr_array) -> bool:
    return a is b or (
        a.shape == b.shape
        and all(_same(getattr(a, part), getattr(b, part)) for part in ("indptr", "indices", "data"))
    )
