"""Find and check a direction along which the objective falls without end."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dualdecomp.arrays import Vector, canonical, dot, where
from dualdecomp.certificate.cones import nearly_inside
from dualdecomp.certificate.evaluation import Rows, evaluate
from dualdecomp.certificate.polish import CLEAR, NEARLY, NOISE_LEVELS, least_change, tolerance
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Form, Point

_GENTLEST = 1e-12  # a descent below this share of the terms of qᵀd may be rounded data


def ray_problem(view: View, length: Vector) -> Form:
    """Minimise qᵀd over |d| ≤ `length`, where Hd = 0 and d keeps a feasible point feasible."""
    form, curved = view.form, where(np.diff(view.form.H.indptr) > 0)
    flat = np.zeros(curved.size)
    return replace(
        form,
        H=canonical(form.H.shape),
        constant=0.0,
        G=canonical(sp.vstack([form.H[curved], form.G])),
        row_lower=np.r_[flat, np.where(view.limits.lower > -np.inf, 0.0, -np.inf)],
        row_upper=np.r_[flat, np.where(view.limits.upper < np.inf, 0.0, np.inf)],
        lower=np.where(view.box.lower > -np.inf, 0.0, -length),
        upper=np.where(view.box.upper < np.inf, 0.0, length),
        defines=None,
        shared=form.shared + np.int32(curved.size),
    )


def check_ray(problem: Form, d: Vector, length: Vector) -> Vector | None:
    """Return a checked ray of the `ray_problem` from as few entries of `d` as will do, or None."""
    ranks, view = problem.ranks, View.of(problem, Matrices(problem, np.zeros(d.size)))
    d = np.where(np.where(d > 0, view.box.upper, view.box.lower) != 0, d, 0.0)
    weight = np.abs(d) / length
    if not 0 < (top := ranks.max(float(weight.max(initial=0.0)))) < np.inf:
        return None
    for noise in NOISE_LEVELS:
        ray = np.where(weight > noise * top, d / top, 0.0)
        if _descent(problem, ray) > _GENTLEST and _misfit(view, ray) <= NEARLY:
            ray = _polish(view, ray)
            misfit, tol = _misfit(view, ray), tolerance(problem)
            doubt = CLEAR * (tol if problem.cones.rows else misfit) + _GENTLEST
            if misfit <= tol and _descent(problem, ray) > doubt and _keeps_cones(problem, ray):
                return ray
    return None


def _descent(problem: Form, d: Vector) -> float:
    terms = problem.ranks.sum(dot(np.abs(problem.q), np.abs(d)))
    return -problem.ranks.sum(dot(problem.q, d)) / terms if terms else 0.0


def _keeps_cones(problem: Form, d: Vector) -> bool:
    if not problem.cones.rows:
        return True
    G = problem.G[problem.linear_rows :]
    return nearly_inside(problem.cones, -(G @ d), tolerance(problem) * (abs(G) @ np.abs(d)))


def _rows(view: View, d: Vector) -> Rows:
    return evaluate(view, Point(d, np.zeros(view.form.rows), np.zeros(d.size))).rows


def _misfit(view: View, d: Vector) -> float:
    """Return the largest violation of a row, against the row's own terms."""
    rows = _rows(view, d)
    relative = (rows.excess - rows.rounding) / np.maximum(rows.size, 1e-300)
    return view.form.ranks.max(float(relative.max(initial=0.0)))


def _polish(view: View, d: Vector) -> Vector:
    form, rows = view.form, _rows(view, d)
    chosen = (rows.size > 0) & (rows.excess >= -NEARLY * rows.size)
    chosen[form.linear_rows :] = False
    scale, transpose = chosen / np.where(chosen, rows.size, 1.0), form.G.T

    def apply(change: Vector) -> Vector:
        product: Vector = form.G @ (d * change)
        product[form.shared] = form.ranks.sum_shared(product[form.shared])
        return scale * product

    change = least_change(
        apply,
        lambda residual: d * (transpose @ (scale * residual)),
        -apply(np.ones(d.size)),
        lambda change: form.ranks.sum(dot(change, change)),
        lambda residual: form.ranks.sum(dot(residual, residual * view.matrices.weight)),
    )
    return d * np.maximum(1 + change, 0.0)
