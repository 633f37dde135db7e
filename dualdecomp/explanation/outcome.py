"""Tell what the last solve found, and what to change."""

from collections.abc import Iterator, Sequence

import numpy as np

from dualdecomp.certificate.diagnosis import diagnose
from dualdecomp.explanation.cure import cures
from dualdecomp.explanation.reading import Reading, families
from dualdecomp.form import Point
from dualdecomp.linalg.sparse import row_lengths
from dualdecomp.result import Result, Status, counted, listed
from dualdecomp.runtime.arrays import Vector, where
from dualdecomp.solver.plan import Plan

_SHOWN = 6  # names in one list
_ACTIVE = 1e-4  # the share of its terms within which a row is at its limit
_FREE = 1e-6  # a price that pulls less than this share of the cost's gradient is noise


def outcome(reading: Reading, plan: Plan, result: Result) -> Iterator[str]:
    form, labels = plan.form, reading.labels
    if (result.x.size, result.multipliers.size) != (form.columns, form.rows):
        return
    yield from result.given_up
    if result.status is Status.INFEASIBLE:
        # The model may have changed since, so the proof is checked again.
        point = Point(result.x, result.multipliers, result.bound_multipliers)
        found = diagnose(form, plan.convexity, point, None)
        if found and found.status is Status.INFEASIBLE:  # a rank's own part may be unbounded
            rows = reading.own_rows(found.conflict)
            shown = _conflict(reading, rows)
            yield f"Infeasible. With the variables' bounds, these cannot all hold: {shown}."
            yield from cures(reading, rows)
    elif result.ray is not None and result.ray.any():  # it may lie on other ranks
        moving = np.argsort(-np.abs(result.ray), kind="stable")[: np.count_nonzero(result.ray)]
        names = ", ".join(labels.column(j) for j in moving[:_SHOWN])
        more = f" and {moving.size - _SHOWN:,} more" if moving.size > _SHOWN else ""
        yield f"Unbounded. The objective improves without end along {names}{more}."
    else:
        if result.status is Status.OPTIMAL:
            yield from _prices(reading, plan, result)
        if columns := result.certificate.unbounded_columns:
            names = families(reading.variables, np.array(columns, np.int32))
            side = "upper" if result.maximised else "lower"
            yield f"No {side} bound could be proved. Bounds on {names} would give one."


def _conflict(reading: Reading, rows: Sequence[int]) -> str:
    """Name a few rows one by one, and many by constraint, so that no constraint hides another."""
    groups: dict[str, list[int]] = {}
    for row in rows:
        groups.setdefault(reading.constraints[row], []).append(row)
    names: list[str] = []
    for family, members in groups.items():
        first = reading.labels.row(members[0])
        if len(members) <= _SHOWN:
            names += dict.fromkeys(map(reading.labels.row, members))
        else:
            example = "" if first == family else f" such as {first}"
            names.append(f"{family} ({counted(len(members), 'row')}{example})")
    return listed(names, 4 * _SHOWN)


def _prices(reading: Reading, plan: Plan, result: Result) -> Iterator[str]:
    """List the dearest coupling rows, or where the model is one block, the dearest of all."""
    written, y = reading.written_limits(), result.multipliers
    coupling = np.zeros_like(written)
    coupling[plan.structure.coupling_rows] = True
    kind, candidates = "shared limit", written & coupling
    if not candidates.any():
        form = reading.form  # nobody would loosen a row that only says that two copies are equal
        is_tie = (row_lengths(form.G) == 2) & (form.G.sum(axis=1) == 0)
        is_tie &= (form.row_lower == 0) & (form.row_upper == 0)
        kind, candidates = "constraint", written & ~is_tie
    rows = where(candidates & _binds(reading, result.x, y))
    if not rows.size:
        yield from [f"Solved. No {kind} has a price."] * bool(candidates.any())
        return
    yield (
        f"Solved, with a price on {counted(rows.size, kind)}. "
        "For each unit of a small change, the objective improves most if you:"
    )
    for i in rows[np.argsort(-np.abs(y[rows]), kind="stable")[:_SHOWN]].tolist():
        yield f"- {reading.move(i, y[i])}: {abs(y[i]):.4g}"


def _binds(reading: Reading, x: Vector, y: Vector) -> np.ndarray:
    """An interior point leaves a trace of a price on every row."""
    form, G = reading.form, abs(reading.form.G)
    limit = np.where(y > 0, form.row_upper, form.row_lower)
    reach = G @ np.maximum(np.abs(x), _ACTIVE * np.abs(x).max(initial=0.0))
    is_active = np.abs(form.G @ x - limit) <= _ACTIVE * np.maximum(reach, _ACTIVE)
    gradient = np.abs(form.q) + abs(form.H) @ np.abs(x)
    pull = np.abs(y) * (G @ np.ones(form.columns))
    return np.asarray(is_active & (pull > _FREE * gradient.max(initial=0.0)))
