"""Find a point strictly inside the inequalities, and move a nearly feasible one towards it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualdecomp.certificate.box import tight_box
from dualdecomp.certificate.evaluation import Evaluation, admissible, evaluate
from dualdecomp.certificate.feasibility import user_excess
from dualdecomp.certificate.relaxation import relax, row_widths
from dualdecomp.certificate.scales import column_scales
from dualdecomp.certificate.view import View
from dualdecomp.form import Form, Point
from dualdecomp.form.ties import intersect
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import EPSILON, Mask, Vector, where
from dualdecomp.runtime.lazy import lazy

_EQUALITY_TOLERANCE = 1e-6
_REACH = 100.0  # times a variable's size


class Blender:
    """Makes points meet every inequality exactly, or only those among `rows`."""

    def __init__(
        self, view: View, solve: Callable[[Form], Result] | None, rows: Mask | None = None
    ) -> None:
        self._view, self._solve = view, solve
        self._box = intersect(view.form, *tight_box(view.form, view.matrices.is_bound, False))
        self._inequality = view.limits.lower != view.limits.upper
        self._required = self._inequality if rows is None else self._inequality & rows
        self._interior: Evaluation | None = None
        self.undecided = False  #: a limit cut the search for an interior point short

    def blend(self, x: Vector) -> Evaluation | None:
        """Return a point near `x` that is proved to meet the inequalities, if there is one."""
        at = self._evaluate(x)
        if self._holds(at):
            return at
        if (inside := self.interior(at.point.x)) is None:
            return None
        # Rows are convex, so this share of the way clears the excess and some rounding besides.
        x, excess, room = at.point.x, user_excess(self._view, at), -inside.rows.excess
        need = excess + 8 * at.rows.rounding  # a far interior point rounds only in its share
        rows = where(self._soft & self._required & (need > 0) & (need < np.inf))
        need, span = need[rows], excess[rows] + room[rows]
        share = float((need / np.maximum(span, need)).max(initial=EPSILON))
        share = 1.001 * self._view.form.ranks.max(share)
        while share < 1:
            if self._holds(at := self._evaluate(x + share * (inside.point.x - x))):
                return at
            share *= 2
        return inside

    def interior(self, near: Vector | None = None) -> Evaluation | None:
        """Return a point with much room, which only the first call solves for."""
        if self._solve is not None:
            view, solve = self._view, self._solve
            self._solve = None
            self._interior = inside = self._search(solve, view.form.lower, view.form.upper)
            if inside is not None and near is not None:
                # Room can grow without end, and any share of the way there spoils the objective.
                reach = _REACH * (np.abs(near) + column_scales(view))
                if view.form.ranks.any((np.abs(inside.point.x - near) > _REACH * reach).any()):
                    lower = np.maximum(view.form.lower, near - reach)
                    upper = np.minimum(view.form.upper, near + reach)
                    self._interior = self._search(solve, lower, upper) or inside
        return self._interior

    def _search(
        self, solve: Callable[[Form], Result], lower: Vector, upper: Vector
    ) -> Evaluation | None:
        view, width = self._view, row_widths(self._view)
        narrowed = np.minimum(width, (view.limits.upper - view.limits.lower) / 2)
        boxed = replace(view, form=view.form.changed(lower=lower, upper=upper))
        kept = self._required | (np.arange(view.form.rows) < view.form.linear_rows)
        relaxation = relax(boxed, self._soft[: view.form.linear_rows], narrowed, kept)
        result = solve(relaxation.form)
        at = self._evaluate(relaxation.postsolve(result).x)
        allowed = _EQUALITY_TOLERANCE * np.maximum(width, at.rows.size)
        fits = at.rows.excess < np.where(self._soft, -at.rows.rounding, allowed)
        found = view.form.ranks.all(bool(fits[kept].all())) and self._holds(at)
        self.undecided = not found and result.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
        return at if found else None

    @lazy
    def _soft(self) -> Mask:
        """The rows that need room. Clipping meets a bound, unless an equality sets its column."""
        form, clipped = self._view.form, self._view.matrices.is_bound.copy()
        if form.defines is not None:
            defined = form.defines[~self._inequality]
            clipped[clipped] = ~np.isin(form.G.indices[form.G.indptr[:-1][clipped]], defined)
        soft: Mask = self._inequality & ~clipped & (np.diff(form.G.indptr) > 0)
        soft[form.shared] = self._inequality[form.shared]
        soft[form.linear_rows :] = True
        return soft

    def _evaluate(self, x: Vector) -> Evaluation:
        point = Point(x.clip(*self._box), np.zeros(self._view.form.rows), np.zeros(x.size))
        return evaluate(self._view, admissible(self._view, point))

    def _holds(self, at: Evaluation) -> bool:
        excess = user_excess(self._view, at)[self._required]
        return self._view.form.ranks.all(bool((excess <= 0).all()))
