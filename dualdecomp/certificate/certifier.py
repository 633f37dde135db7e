"""Judge a point on the user's own problem: what is proved, and how near it is to optimal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import EPSILON, Vector
from dualdecomp.certificate.accuracy import Yardstick
from dualdecomp.certificate.bound import lower_bound
from dualdecomp.certificate.evaluation import admissible, evaluate
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Form, Point
from dualdecomp.result import Certificate, Result


class Assessment(NamedTuple):
    point: Point  #: the one to hand to the user
    objective: float
    certificate: Certificate
    error: float  #: the point is optimal if this is at most `tol`


class Certifier:
    """Assesses the points of one form, and remembers the best lower bound among them."""

    def __init__(
        self,
        form: Form,
        curvature: Vector,
        feasible: bool = False,
        solve: Callable[[Form], Result] | None = None,
        tol: float = 1e-6,
        matrices: Matrices | None = None,
    ) -> None:
        self._view = View.of(form, matrices or Matrices.of(form, curvature))
        self._feasible, self._solve, self._tol = feasible, solve, tol
        self._yardstick = Yardstick(self._view, tol)
        self._bound = -np.inf

    def renewed(self, form: Form) -> "Certifier":
        """Return a certifier for a form with the same matrix objects."""
        matrices = self._view.matrices
        return Certifier(form, matrices.curvature, self._feasible, self._solve, self._tol, matrices)

    def assess(self, point: Point, dual_point: Point | None = None) -> Assessment:
        """Judge `point`, with the prices and the bound of `dual_point` if there is one."""
        view = self._view
        at = dual = evaluate(view, admissible(view, point))
        if dual_point is not None:
            dual = evaluate(view, admissible(view, dual_point))
        bound, loss = lower_bound(view, dual, view.box)
        self._bound = max(self._bound, bound)
        violation = view.form.ranks.max(float(at.rows.excess.max(initial=0.0)))
        certificate = Certificate(
            lower_bound=self._bound,
            gap=max(at.objective - self._bound, 0.0) * (1 + 2 * EPSILON) + at.objective_rounding,
            violation=violation,
            feasible=violation == 0,
            unbounded_columns=tuple(np.flatnonzero(loss == np.inf).tolist()),
        )
        error = self._yardstick.error(at, dual, self._bound)
        return Assessment(Point(at.point.x, *dual.point[1:]), at.objective, certificate, error)
