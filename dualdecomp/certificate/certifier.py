"""Judge a point on the user's own problem: what is proved, and how near it is to optimal."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dualdecomp.certificate.bound import best_bound
from dualdecomp.certificate.cutoff import cut_off
from dualdecomp.certificate.evaluation import Evaluation, admissible, evaluate
from dualdecomp.certificate.feasibility import constraining_rows, is_feasible
from dualdecomp.certificate.interior import Blender
from dualdecomp.certificate.termination import Termination
from dualdecomp.certificate.tightening import tight_bound
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Form, Point
from dualdecomp.form.ties import copies
from dualdecomp.result import Certificate, Result
from dualdecomp.runtime.arrays import EPSILON, Vector

_WEAK = 10.0  # a proven gap this many times the estimated one is worth more work
_ROUNDS = 3  # of cutting off and propagating
_NEARLY_CONVEX = (
    "The cost is slightly nonconvex, which is taken for rounding in its data. Bound and gap "
    "hold regardless, and the status is optimal only if the gap is within 0.1% of the objective. "
    "If it is not, clip the eigenvalues of the cost's matrix at zero."
)


class Assessment(NamedTuple):
    point: Point  #: the one to hand to the user
    objective: float
    certificate: Certificate
    error: float  #: the point is optimal if this is at most `tol`


class Certifier:
    """Assesses the points of one form, and remembers the best lower bound among them.

    H - diag(`convexity`) must be semidefinite. With `feasible`, points are moved until they meet
    every inequality, towards an interior point that `solve` finds. Work that cannot matter at
    `tol` is skipped, so an error below `tol` may be overstated. Forms with the same matrix
    objects can share their `matrices`.
    """

    def __init__(
        self,
        form: Form,
        convexity: Vector,
        feasible: bool = False,
        solve: Callable[[Form], Result] | None = None,
        tol: float = 1e-6,
        matrices: Matrices | None = None,
    ) -> None:
        self.given = self.view = View.of(form, matrices or Matrices(form, convexity))
        self._rotation = None
        if not feasible and (rotated := self.given.matrices.rotated):  # a blend needs the host's
            self._rotation = rotated[0]
            self.view = self.given.with_cones_of(rotated[0].of_form(form), rotated[1])
        self.tol, self._termination = tol, Termination(self.view, tol)
        self._blenders: list[Blender] = []
        if feasible:
            # The objective's atoms are recomputed after a blend, so only their domains matter.
            rows = constraining_rows(form)
            self._blenders = [Blender(self.view, solve, rows)]
            if form.ranks.any(not rows.all()):
                self._blenders.append(Blender(self.view, solve))
        self._bound = -np.inf
        self._latest: tuple[Point, Evaluation] | None = None
        #: The box holds every feasible point whose objective is at most the ceiling.
        self._box, self._ceiling = self.view.box, np.inf
        # Without an objective, multipliers of zero are exact at every point.
        self._costless = not form.ranks.any(form.H.data.size > 0 or bool(form.q.any()))

    def assess(self, point: Point, dual_point: Point | None = None) -> Assessment:
        """Judge `point`, with the multipliers and the bound of `dual_point` if there is one."""
        ranks = self.view.form.ranks
        at, in_domain = self._evaluate(point)
        dual = at if dual_point is None else self._evaluate(dual_point)[0]
        proof, start = at, at.point.x
        for blender in self._blenders:
            if (inside := blender.blend(start)) is None:
                break
            if ranks.any(not np.array_equal(inside.point.x, at.point.x)):
                at, in_domain = self._evaluate(dual.point._replace(x=inside.point.x))
            # A move into the domain of a term may have undone the blend.
            proof = inside if self._agree(inside.point.x, at.point.x) else at
            if in_domain and proof is inside:
                break
        feasible = in_domain and is_feasible(self.view, proof)
        unbounded = self._raise_bound(at, dual)
        error = self._termination.error(at, dual, self._bound, lambda: self._graininess(at))
        gap = self._gap(at)
        violation = 0.0 if feasible else ranks.max(float(at.rows.excess.max(initial=0.0)))
        if not (in_domain and gap >= 0 and violation >= 0):
            gap, violation, error = np.inf, np.inf, 1 + error
        elif not feasible and any(blender.undecided for blender in self._blenders):
            error += 1
        certificate = Certificate(
            lower_bound=self._bound,
            gap=gap,
            violation=violation,
            feasible=feasible,
            unbounded_columns=unbounded,
            assumptions=(_NEARLY_CONVEX,) if self._termination.is_nearly_convex else (),
        )
        y = self._rotation.back(dual.point.y) if self._rotation else dual.point.y
        found = Assessment(Point(at.point.x, y, dual.point.z), at.objective, certificate, error)
        self._latest = (found.point, at) if dual is at else None
        return found

    def evaluation(self, found: Assessment) -> Evaluation:
        """Return the sums at a point that `assess` gave."""
        if self._latest is None or self._latest[0] is not found.point:
            self._latest = found.point, self._evaluate(found.point)[0]
        return self._latest[1]

    def tightened(self, found: Assessment) -> Assessment:
        """Spend a few factorisations on the bound of a final answer, if it is weak."""
        if found.certificate.gap <= self.tol * abs(found.objective):
            return found
        view, at, before = self.view, self.evaluation(found), self._bound
        if found.error <= self.tol:
            stake, estimate = self._termination.stake(at), self._termination.estimated_gap(at, at)
            if self._bound < (enough := at.objective - max(self.tol * stake, _WEAK * estimate)):
                bound = tight_bound(view, at, self._box, stake, enough)
                self._bound = max(self._bound, min(bound, self._ceiling))
        if self._bound == -np.inf:
            self._bound = min(best_bound(view, at, self._box, jointly=True)[0], self._ceiling)
        if not self._bound > before:
            return found
        gap = self._gap(at) if found.certificate.violation < np.inf else np.inf
        claims = replace(found.certificate, lower_bound=self._bound, gap=gap, unbounded_columns=())
        return found._replace(certificate=claims)

    def _gap(self, at: Evaluation) -> float:
        return max(at.objective - self._bound, 0.0) * (1 + 2 * EPSILON) + at.objective_rounding

    def _graininess(self, at: Evaluation) -> float:
        """Return how far the objective moves with the last digits of the user's variables.

        Longer moves must bear that out in proportion, which they do not beside a term's pole.
        """
        x, least = at.point.x, np.inf
        grain = 4 * EPSILON * x * np.sin(np.arange(1.0, x.size + 1) ** 2)
        for times in 1.0, 1e7, -1e7:
            moved, in_domain = self._evaluate(at.point._replace(x=x + times * grain))
            least = min(least, abs((moved.objective - at.objective) / times) if in_domain else 0.0)
        return least

    def _agree(self, x: Vector, other: Vector) -> bool:
        """Tell whether two points differ in auxiliary columns at most."""
        form, differs = self.view.form, np.append(x != other, False)
        if form.defines is not None:
            differs[form.defines] = False
        return not form.ranks.any(differs.any())

    def _evaluate(self, point: Point) -> tuple[Evaluation, bool]:
        """Evaluate what the user would see; also tell whether it lies in every term's domain."""
        form, in_domain = self.given.form, True
        if self._rotation:
            point = point._replace(y=self._rotation.of_multipliers(point.y))
        x, y, z = admissible(self.view, point)
        if self._costless:
            y[:], z[:] = 0.0, 0.0
        if form.tied:
            in_domain = self._settle_together(x)
        elif form.defines is not None:
            in_domain = self.given.matrices.auxiliary.settle(form, x)
        return evaluate(self.view, Point(x, y, z)), form.ranks.all(in_domain)

    def _settle_together(self, x: Vector) -> bool:
        """If a rank moves a shared variable into the domain of a term, the others follow it."""
        form, auxiliary = self.given.form, self.given.matrices.auxiliary
        start = x[columns := copies(form)]
        for _ in range(_ROUNDS):
            in_domain = auxiliary.settle(form, x)
            most, least = form.ranks.max(np.array([x[columns], -x[columns]])) * [[1], [-1]]
            if np.array_equal(most, least):
                return in_domain
            x[columns] = start = np.where(most - start >= start - least, most, least)
        return False

    def _raise_bound(self, at: Evaluation, dual: Evaluation) -> tuple[int, ...]:
        """Improve the bound with `dual`; if it stays infinite, return the columns to blame.

        Either the optimum is above some ceiling, or it lies among the points below the ceiling.
        So the smaller of the ceiling and a bound over those points is a bound, feasible or not.
        """
        view, box = self.view, self.view.box
        bound, loss = best_bound(view, dual, box)
        ceiling = at.objective + abs(at.objective) / 8 + at.variation
        enough = at.objective - self.tol * abs(at.objective) / 10
        if bound < enough:
            enough -= 2 * self._termination.estimated_gap(at, dual)
        for _ in range(_ROUNDS):
            if not max(bound, self._bound) < enough:
                break
            box = view.implied(cut_off(view, box, ceiling))
            self._box, self._ceiling = box, ceiling
            tighter, loss = best_bound(view, dual, box)
            bound = max(bound, min(tighter, ceiling))
        self._bound = max(self._bound, bound)
        return () if self._bound > -np.inf else tuple(np.flatnonzero(loss == np.inf).tolist())
