"""Find and check a direction along which the objective falls without end."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dualdecomp.certificate.cones import nearly_inside
from dualdecomp.certificate.evaluation import RowSums, evaluate
from dualdecomp.certificate.polish import CLEAR, EXACTLY, NEARLY, NOISE_LEVELS, least_change
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Cone, Form, Point
from dualdecomp.runtime.arrays import Vector, canonical, dot, where

#: A ray must be exact for coefficients that differ from the given ones by this share. That is the
#: rounding of a long sum: no vector of floats meets an equality more closely.
ROUNDING = 1e-13
_GENTLEST = 1e-12  # a descent below this share of the terms of qᵀd may be rounded data
#: Along a cone's boundary a solve finds only half the digits, so a zero entry may be this large.
_VANISHING = (1e-6, NEARLY, 1e-2)


def ray_problem(view: View, scale: Vector) -> Form:
    """Minimise qᵀd over |d| ≤ `scale`, where Hd = 0 and d keeps a feasible point feasible."""
    form, curved = view.form, where(np.diff(view.form.H.indptr) > 0)
    flat = np.zeros(curved.size)
    return replace(
        form,
        H=canonical(form.H.shape),
        constant=0.0,
        G=canonical(sp.vstack([form.H[curved], form.G])),
        row_lower=np.r_[flat, np.where(view.limits.lower > -np.inf, 0.0, -np.inf)],
        row_upper=np.r_[flat, np.where(view.limits.upper < np.inf, 0.0, np.inf)],
        lower=np.where(view.box.lower > -np.inf, 0.0, -scale),
        upper=np.where(view.box.upper < np.inf, 0.0, scale),
        defines=None,
        shared=form.shared + np.int32(curved.size),
    )


def with_narrower_cones(problem: Form) -> Form:
    """The steepest ray lies on a cone's boundary, where a solve misses it. These keep it inside."""
    cones, size = problem.cones, np.diff(problem.cones.start)
    place = np.arange(cones.rows) - cones.start[:-1].repeat(size)
    narrowing = np.where(cones.kind == Cone.EXPONENTIAL, -NEARLY, NEARLY).repeat(size)
    scale = np.r_[np.ones(problem.linear_rows), 1 + narrowing * (place >= 2)]
    return problem.changed(G=canonical(sp.diags_array(scale) @ problem.G))


def check_ray(problem: Form, d: Vector, scale: Vector) -> Vector | None:
    """Return a checked ray of the `ray_problem` from as few entries of `d` as will do, or None."""
    ranks, view = problem.ranks, View.of(problem, Matrices(problem, np.zeros(d.size)))
    d = np.where(np.where(d > 0, view.box.upper, view.box.lower) != 0, d, 0.0)
    weight = np.abs(d) / scale
    if not 0 < (top := ranks.max(float(weight.max(initial=0.0)))) < np.inf:
        return None
    for noise in NOISE_LEVELS:
        ray = np.where(weight > noise * top, d / top, 0.0)
        if _descent(problem, ray) > _GENTLEST and _misfit(view, ray) <= NEARLY:
            for vanishing in _VANISHING if ranks.any(problem.cones.rows > 0) else (0.0,):
                polished = _visible(view, _polish(view, _visible(view, ray), vanishing))
                if ROUNDING < _misfit(view, polished) <= NEARLY**2:
                    polished = _visible(view, _polish(view, polished, vanishing))
                # What is forced to zero must get there, or a narrow bowl would pass for a trough.
                value, terms = _cone_entries(problem, polished)
                is_left = (EXACTLY * terms < value) & (value < vanishing * terms)
                if not ranks.any(is_left.any()) and _is_ray(view, polished):
                    return polished
    return None


def _is_ray(view: View, d: Vector) -> bool:
    problem = view.form
    is_steep = _descent(problem, d) > CLEAR * ROUNDING
    return is_steep and _misfit(view, d) <= ROUNDING and problem.ranks.all(_keeps_cones(problem, d))


def _visible(view: View, d: Vector) -> Vector:
    """Drop the entries that vanish within the tolerance of a row that binds.

    The row cannot tell their sign, so a descent that rests on them may be noise.
    """
    form, rows, tol = view.form, _rows(view, d), CLEAR * ROUNDING
    binding = where((rows.excess >= -tol * rows.size)[: form.linear_rows])
    entries = form.G[binding].tocoo()
    is_lost = np.abs(entries.data * d[entries.col]) <= tol * rows.size[binding][entries.row]
    return np.where(np.bincount(entries.col[is_lost], minlength=d.size) > 0, 0.0, d)


def _descent(problem: Form, d: Vector) -> float:
    terms = problem.ranks.sum(dot(np.abs(problem.q), np.abs(d)))
    return -problem.ranks.sum(dot(problem.q, d)) / terms if terms else 0.0


def _keeps_cones(problem: Form, d: Vector) -> bool:
    """Check the cones, each second-order one rotated about its largest entry.

    A host writes 1 ≤ tx as ‖(t - x, 2)‖ ≤ t + x. Only the sum of two entries, in which x has
    cancelled before anything is rounded, shows whether a small t is negative.
    """
    if not (cones := problem.cones).rows:
        return True
    G, size = -problem.G[problem.linear_rows :], np.diff(cones.start)
    slack, heads = G @ d, cones.start[:-1]
    rank = np.abs(slack)
    rank[heads] = -1.0
    largest = np.lexsort((rank, np.repeat(heads, size)))[cones.start[1:] - 1]
    is_rotated = (cones.kind == Cone.SECOND_ORDER) & (size > 1)
    heads, largest = heads[is_rotated], largest[is_rotated]
    t, u = G[heads], sp.diags_array(np.where(slack[largest] < 0, -1.0, 1.0)) @ G[largest]
    play = ROUNDING * (abs(G) @ np.abs(d))
    if (slack[heads] < -play[heads]).any():
        return False
    # The cone is now ‖rest‖² ≤ (t - u)(t + u), whose two factors take the places of t and u.
    for places, factor in (heads, t - u), (largest, t + u):
        slack[places], play[places] = factor @ d, ROUNDING * (abs(factor) @ np.abs(d))
    partner = np.full(size.size, -1, np.int32)
    partner[is_rotated] = largest
    return nearly_inside(cones, partner, slack, play)


def _cone_entries(problem: Form, d: Vector) -> tuple[Vector, Vector]:
    """Return the magnitude of each cone row, and the sum of those of its terms."""
    G = problem.G[problem.linear_rows :]
    return np.abs(G @ d), abs(G) @ np.abs(d)


def _rows(view: View, d: Vector) -> RowSums:
    return evaluate(view, Point(d, np.zeros(view.form.rows), np.zeros(d.size))).rows


def _misfit(view: View, d: Vector) -> float:
    """Return the largest violation of a row, against the row's own terms."""
    rows = _rows(view, d)
    relative = (rows.excess - rows.rounding) / np.maximum(rows.size, 1e-300)
    return view.form.ranks.max(float(relative.max(initial=0.0)))


def _polish(view: View, d: Vector, vanishing: float) -> Vector:
    """Zero the linear rows that nearly bind, and cone entries below this share of their terms."""
    form, rows, cones = view.form, _rows(view, d), slice(view.form.linear_rows, None)
    size, chosen = rows.size, (rows.size > 0) & (rows.excess >= -NEARLY * rows.size)
    value, size[cones] = _cone_entries(form, d)
    chosen[cones] = value < vanishing * size[cones]
    scale, transpose = chosen / np.where(chosen, size, 1.0), form.G.T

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
