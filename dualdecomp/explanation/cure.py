"""The least change of limits that makes an infeasible model feasible."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from dualdecomp.certificate.farkas import without_objective
from dualdecomp.certificate.relaxation import row_widths
from dualdecomp.explanation.reading import Reading
from dualdecomp.form import Form
from dualdecomp.options import Options
from dualdecomp.result import Status, counted
from dualdecomp.runtime.arrays import HUGE, Mask, Vector, canonical, where
from dualdecomp.solver import solve_form

_ALTERNATIVES = 3  # constraints to try alone; each takes a solve
_LARGE = 1_000_000  # entries in a form for which one cure is enough
_SHOWN = 6
_SEARCH = Options(tol=1e-9, max_iters=2_000)
_NOISE = 1e-6  # of the largest change
#: Weights differ by this share, so that one of several equal cures is found and not their mean.
_TIE_BREAK = 1e-3


def cures(reading: Reading, conflict: Sequence[int]) -> Iterator[str]:
    """Yield changes of which each is enough: to one constraint if that will do, else to several.

    Within a constraint the rows share a unit, so the plain sum of the changes is minimised.
    """
    form, written = reading.form, reading.written_limits()
    family, found = np.array(reading.constraints, dtype=object), 0
    for name in _suspects(reading, [row for row in conflict if written[row]]):
        change = least_change(form, written & (family == name), np.ones(form.rows))
        if change is not None:
            yield f"{'Or else' if found else 'The least change that cures it'}: " + _in_words(
                reading, change
            )
            found += 1
            if form.size > _LARGE:
                return
    if not found and written.any():
        change = least_change(form, written, row_widths(without_objective(form)))
        if change is not None:
            yield f"The least change that cures it: {_in_words(reading, change)}"


def _suspects(reading: Reading, rows: list[int]) -> list[str]:
    """Limits come before equations, which are often laws, and few rows before many."""
    form, count = reading.form, Counter(reading.constraints[i] for i in rows)
    equations = {reading.constraints[i] for i in rows if form.row_lower[i] == form.row_upper[i]}
    names = sorted(count, key=lambda name: (name in equations, count[name]))
    limits = [name for name in names if name not in equations][: _ALTERNATIVES - bool(equations)]
    return [*limits, *(name for name in names if name in equations)][:_ALTERNATIVES]


def least_change(form: Form, soft: Mask, unit: Vector) -> Vector | None:
    """Return shifts of the `soft` rows' limits with the least Σ |shift| / unit, if any will do."""
    raised, lowered = where(soft & (form.row_upper < HUGE)), where(soft & (form.row_lower > -HUGE))
    rows, sign = np.r_[raised, lowered], np.r_[np.ones(raised.size), -np.ones(lowered.size)]
    shifts = sp.csr_array((sign * unit[rows], (rows, np.arange(rows.size))), (form.rows, rows.size))
    columns = form.columns + rows.size
    elastic = form.changed(
        H=canonical((columns, columns)),
        q=np.r_[np.zeros(form.columns), 1 + _TIE_BREAK * np.linspace(0, 1, rows.size)],
        constant=0.0,
        G=canonical(sp.hstack([form.G, -shifts])),
        lower=np.r_[form.lower, np.zeros(rows.size)],
        upper=np.r_[form.upper, np.full(rows.size, np.inf)],
    )
    result = solve_form(elastic, _SEARCH)
    change: Vector = shifts @ result.x[form.columns :]
    size = np.abs(change) / unit
    if result.status is not Status.OPTIMAL or not size.any():
        return None
    return np.where(size > _NOISE * size.max(), change, 0.0)


def _in_words(reading: Reading, change: Vector) -> str:
    form, rows = reading.form, where(change != 0)
    rows = rows[np.argsort(-np.abs(change[rows]), kind="stable")]
    steps = []
    for i in rows[:_SHOWN].tolist():
        size, is_equation = abs(change[i]), form.row_lower[i] == form.row_upper[i]
        amount = f"{size:.7g}" if is_equation else f"{_rounded_up(size):.4g}"
        steps.append(f"{reading.move(i, change[i])} by {amount}")
    if (rest := rows[_SHOWN:]).size:
        names = {reading.constraints[i] for i in rest}
        total = f" of {names.pop()} by {np.abs(change[rest]).sum():.4g} in all" * (len(names) == 1)
        steps.append(f"and move {counted(rest.size, 'more row')}{total}")
    return ", ".join(steps) + "."


def _rounded_up(size: float) -> float:
    """Keep four digits. Less than the change would cure nothing, but its last digits are noise."""
    step = 10.0 ** (math.floor(math.log10(size)) - 3)
    return math.ceil(size * (1 - 1e-7) / step) * step
