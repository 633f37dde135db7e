"""Decide whether a form that will not solve is infeasible or unbounded."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array

from dualdecomp.certificate.centring import centred, sizes_without_offsets
from dualdecomp.certificate.domains import with_domains_for_cones
from dualdecomp.certificate.evaluation import LARGE, admissible, evaluate
from dualdecomp.certificate.farkas import (
    Farkas,
    check_farkas,
    crossed_bounds,
    without_objective,
    worst_row,
)
from dualdecomp.certificate.feasibility import constraining_rows
from dualdecomp.certificate.narrowing import narrowed
from dualdecomp.certificate.polish import tolerance
from dualdecomp.certificate.ray import ROUNDING, check_ray, ray_problem, with_narrower_cones
from dualdecomp.certificate.relaxation import relax, row_widths, violable
from dualdecomp.certificate.scales import column_scales
from dualdecomp.certificate.termination import Termination
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Form, Point
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import HUGE, Mask, Vector, canonical, dot, everything, where

_FEASIBLE = 1e-7  # the relative violation allowed at the start of a ray


class Diagnosis(NamedTuple):
    status: Status
    multipliers: Vector  #: if infeasible, y with Gᵀy + z = 0 whose limits add up to less than zero
    bound_multipliers: Vector  #: that z
    conflict: tuple[int, ...]  #: the rows that y combines, the weightiest first
    ray: Vector | None
    assumptions: tuple[str, ...]


@np.errstate(all="ignore")  # the point may have diverged
def diagnose(
    form: Form,
    convexity: Vector,
    point: Point,
    solve: Callable[[Form], Result] | None,
    thorough: bool = True,
) -> Diagnosis | None:
    """Return a checked certificate that the form has no optimum, or None if none is found.

    A diverging `point` is tried first. Then `solve` is given problems that always have a solution.
    Unless `thorough`, it serves only to narrow a conflict that the point shows.
    """
    constraints = without_objective(form)
    width = row_widths(constraints)
    if farkas := (
        crossed_bounds(constraints)
        or check_farkas(constraints, worst_row(constraints, point.x, width), width)
        or check_farkas(constraints, point.y, width)
    ):
        return _infeasible(constraints, narrowed(constraints, farkas, width, solve), width)
    solve = solve if thorough else None
    feasible = _is_nearly_feasible(constraints, point.x, width)
    if not feasible and solve is not None:
        for rows in _suspects(form):
            farkas, nearest = _least_violation(constraints, width, solve, rows)
            if farkas:
                return _infeasible(constraints, farkas, width)
        feasible = _is_nearly_feasible(constraints, nearest, width)
        if not feasible and LARGE < form.ranks.max(float(np.abs(nearest).max(initial=0.0))) < HUGE:
            unit = np.minimum(width, 1.0)
            farkas, nearest = _least_violation(constraints, unit, solve, centre=nearest)
            feasible = _is_nearly_feasible(constraints, nearest, width)
        if farkas := farkas or _outside_domains(form, solve):
            return _infeasible(constraints, farkas, width)
    ray = _find_ray(form, convexity, point.x, solve) if feasible or solve else None
    if ray is not None and not feasible and solve is not None:
        # The relaxation's point can drift too far along the ray to be checked.
        feasible = _is_nearly_feasible(constraints, solve(_projection(constraints)).x, width)
    if ray is not None and feasible:
        assumption = (
            f"A point meets the constraints to a relative {_FEASIBLE:g}, and the ray keeps to them "
            f"to rounding, a relative {ROUNDING:g}."
        )
        y, z = np.zeros(form.rows), np.zeros(form.columns)
        return Diagnosis(Status.UNBOUNDED, y, z, (), ray, (assumption,))
    return None


def _least_violation(
    view: View,
    width: Vector,
    solve: Callable[[Form], Result],
    rows: Mask | None = None,
    centre: Vector | None = None,
) -> tuple[Farkas | None, Vector]:
    """Minimise the largest violation of some `rows`. Return the conflict, if any, and the point."""
    relaxation = relax(view, violable(view), width, rows)
    problem = relaxation.form if centre is None else centred(relaxation.form, np.append(centre, 0))
    x, y, _ = relaxation.postsolve(solve(problem))
    farkas = check_farkas(view, y, width)
    return farkas and narrowed(view, farkas, width, solve), x if centre is None else x + centre


def _outside_domains(form: Form, solve: Callable[[Form], Result]) -> Farkas | None:
    if not form.ranks.any(form.cones.rows > 0):
        return None
    linear, source = with_domains_for_cones(form)
    view = without_objective(linear)
    farkas = crossed_bounds(view) or _least_violation(view, row_widths(view), solve)[0]
    return farkas and farkas._replace(y=farkas.y @ source)


def _suspects(form: Form) -> Iterator[Mask]:
    """Yield ever more rows, and lastly all. Cones that are no part of a conflict only blur it."""
    if form.ranks.any(form.cones.rows > 0):
        rows, is_cone = constraining_rows(form), np.arange(form.rows) >= form.linear_rows
        yield rows & ~is_cone
        if form.ranks.any((rows & is_cone).any()) and form.ranks.any(not rows.all()):
            yield rows
    yield np.ones(form.rows, np.bool_)


def _infeasible(view: View, farkas: Farkas, width: Vector) -> Diagnosis:
    rows = where(farkas.y != 0)
    order = np.lexsort((-np.abs(farkas.y[rows]) * width[rows], view.matrices.is_bound[rows]))
    assumption = (
        "Variables without tight bounds cancel from the conflicting rows only to a relative "
        f"{tolerance(view.form):g}."
    )
    conflict, assumptions = tuple(rows[order].tolist()), () if farkas.proved else (assumption,)
    return Diagnosis(Status.INFEASIBLE, farkas.y, farkas.z, conflict, None, assumptions)


def _is_nearly_feasible(view: View, x: Vector, width: Vector) -> bool:
    """Far out along a ray any violation looks small, so the data's sizes cap the point's."""
    form = view.form
    at = evaluate(view, admissible(view, Point(x, np.zeros(form.rows), np.zeros(form.columns))))
    size = np.minimum(sizes_without_offsets(view, at, everything(form.rows)), 100 * width)
    at = at._replace(rows=at.rows._replace(size=size))
    near = form.ranks.all(bool((at.rows.excess <= 1e3 * _FEASIBLE * width).all()))
    return near and Termination(view, _FEASIBLE).error(at, at, -np.inf) <= _FEASIBLE


def _projection(view: View) -> Form:
    """Return the problem of the feasible point that is nearest to the origin."""
    weight = column_scales(view) ** -2.0
    return view.form.changed(
        H=canonical(diags_array(weight)), q=-weight * view.origin, defines=None
    )


def _find_ray(
    form: Form, convexity: Vector, x: Vector, solve: Callable[[Form], Result] | None
) -> Vector | None:
    view = View.of(form, Matrices(form, convexity))
    downhill = np.where(form.q < 0, view.box.upper == np.inf, view.box.lower == -np.inf)
    if not form.ranks.any(bool((downhill & (form.q != 0) & (convexity <= 0)).any())):
        return None
    scale = column_scales(view)
    problem = ray_problem(view, scale)
    ray = check_ray(problem, x - view.origin, scale)
    if ray is None and solve is not None:
        ray = check_ray(problem, steepest := solve(problem).x, scale)
        descends = form.ranks.sum(dot(form.q, steepest)) < 0
        if ray is None and form.ranks.any(form.cones.rows > 0) and descends:
            ray = check_ray(problem, solve(with_narrower_cones(problem)).x, scale)
    return ray
