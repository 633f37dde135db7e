"""Slater's condition: find a point with room in every row, or say why the assumption fails."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack

from dualdecomp.errors import ModelError
from dualdecomp.form import Form
from dualdecomp.form.labels import Labels
from dualdecomp.linalg.sparse import row_lengths
from dualdecomp.methods.paper.dual import PaperDual
from dualdecomp.methods.paper.functions import FunctionDual
from dualdecomp.options import Options
from dualdecomp.result import Interrupted
from dualdecomp.runtime.arrays import Vector, canonical
from dualdecomp.runtime.clock import Clock
from dualdecomp.solver import solve_form
from dualdecomp.solver.functions import find_interior

_NEEDED = "A guarantee needs a Slater point, one with room in every row"


def inequalities_only(form: Form, labels: Labels) -> Form:
    """Refuse equalities, and lift the limits of rows without variables that hold anyway."""
    idle = (row_lengths(form.G) == 0) & (form.row_lower <= 0) & (form.row_upper >= 0)
    if (equal := np.flatnonzero((form.row_lower == form.row_upper) & ~idle)).size:
        raise ModelError(
            f"{_NEEDED}, but {labels.row(int(equal[0]))} is an equality. Use it to eliminate a "
            "variable, or call solve and rely on its certificate."
        )
    lower, upper = np.where(idle, -np.inf, form.row_lower), np.where(idle, np.inf, form.row_upper)
    return replace(form, row_lower=lower, row_upper=upper)


def find_slater(dual: PaperDual, relaxed: Vector, lower_bound: float) -> Vector:
    """Find a Slater point that gives a small multiplier bound, given the minimiser at λ = 0."""
    if (dual.slack(relaxed) > 0).all():
        return relaxed
    if isinstance(dual, FunctionDual):
        inside = find_interior(dual, Options.tol, Clock(None))
    else:
        inside = _most_room(dual, relaxed)
    if inside is None or not (dual.slack(inside) > 0).all():
        raise ModelError(
            f"{_NEEDED}, and none was found. Pass one as slater=, or loosen the rows. "
            "If they conflict, solve will name them."
        )

    def bound(u: Vector) -> float:
        slack = float(dual.slack(u).min())
        return (dual.objective(u) - lower_bound) / slack if slack > 0 else math.inf

    box = dual.form.lower, dual.form.upper
    nearer = (np.clip(relaxed + 0.8**k * (inside - relaxed), *box) for k in range(1, 40))
    return min([inside, *nearer], key=bound)


def room_program(form: Form, G: csr_array, limits: Vector, enough: float) -> Form:
    """Return the LP in (u, t) that maximises t ≤ enough, with Gu + t ≤ limits in the form's box."""
    return Form(
        H=canonical((form.columns + 1, form.columns + 1)),
        q=np.r_[np.zeros(form.columns), -1.0],
        G=canonical(hstack([G, np.ones((limits.size, 1))])),
        row_lower=np.full(limits.size, -np.inf),
        row_upper=limits,
        lower=np.r_[form.lower, -np.inf],
        upper=np.r_[form.upper, enough],
    )


def _most_room(dual: PaperDual, relaxed: Vector) -> Vector:
    """The multiplier bound divides by the least room, in the rows' own units."""
    form, G, g = dual.form, dual.rows.G, dual.rows.g
    enough = 4 * float(dual.h(relaxed).max()) + float(abs(g).max()) or 1.0
    program = room_program(form, G, -g, enough)
    try:
        found = solve_form(program, Options(tol=1e-8)).x[:-1]
    except Interrupted:
        raise KeyboardInterrupt from None  # its result is that of another problem
    return np.clip(found, form.lower, form.upper)


def check_slater(dual: PaperDual, u: Vector, labels: Labels) -> float:
    """Return the least room that a row has at `u`, or raise `ModelError` if one has none."""
    form = dual.form
    if (outside := np.flatnonzero(~((form.lower <= u) & (u <= form.upper) & np.isfinite(u)))).size:
        j = int(outside[0])
        raise ModelError(
            f"The Slater point has {labels.column(j)} = {u[j]:g}, outside its bounds "
            f"[{form.lower[j]:g}, {form.upper[j]:g}]. Mend it, or leave slater out."
        )
    room, linear = dual.slack(u), dual.rows.source
    if not (room > 0).all():
        i = int(room.argmin())
        if isinstance(dual, FunctionDual) and i >= linear.size:
            name = dual.oracle.functions[i - room.size].name
        else:
            name = labels.row(int(linear[i]))
        raise ModelError(
            f"{_NEEDED}, but the one given leaves {name} a slack of {-dual.h(u)[i] + 0.0:.3g}. "
            "Move it further in, or leave slater out to have one found."
        )
    return float(room.min(initial=math.inf))
