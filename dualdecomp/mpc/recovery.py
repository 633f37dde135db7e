"""The plan that violates the limits least, for a step at which they cannot all be met."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import Form
from dualdecomp.mpc.general import solve_generally
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import Index, Vector, canonical, where
from dualdecomp.solver.budget import Budget

_ROOM = 1e-4  #: the second problem gets this share of the largest violation as an interior


def least_violating(horizon: Horizon, form: Form, budget: Budget) -> Vector:
    """Minimise the sum of squared violations, and then the cost among such plans.

    The terminal set gives way first, then all that involves states, and last the rates and shared
    limits of the inputs. The inputs' own bounds always hold.
    """
    columns, model, first = form.columns, horizon.model, horizon.defining
    on_states = np.zeros(model.quantities.soft.size, np.bool_)
    on_states[model.limited.rows[model.limited.columns < model.nx]] = True
    terminal = columns + np.arange(form.rows, dtype=np.int32)[horizon.terminal_rows]
    is_input = np.isin(horizon.carried, model.signals.inputs)
    mixed, shared = (
        np.append(
            horizon.block_columns(where(kind[horizon.carried] & ~is_input)),
            columns + horizon.stage_rows(first + where(kind[horizon.rowed])),
        )
        for kind in (on_states, ~on_states)
    )
    lower, upper = np.r_[form.lower, form.row_lower], np.r_[form.upper, form.row_upper]

    plan: Vector = np.clip(0.0, form.lower, form.upper)
    for yielding in (terminal, mixed, np.concatenate([mixed, shared])):
        yielding = yielding[np.isfinite(lower[yielding]) | np.isfinite(upper[yielding])]
        if yielding.size:
            nearest = _solve(_violations(form, lower, upper, yielding), budget)
            if nearest.status is not Status.INFEASIBLE:
                plan, excess = nearest.x[:columns], nearest.x[columns:]
                room = (
                    _ROOM * np.abs(excess).max() * (np.abs(excess) > _ROOM * np.abs(excess).max())
                )
                lower[yielding] += np.minimum(excess, 0) - room
                upper[yielding] += np.maximum(excess, 0) + room
                cheapest = _solve(_with_limits(form, lower, upper), budget)
                return cheapest.x if cheapest.status is Status.OPTIMAL else plan
        lower[terminal], upper[terminal] = -np.inf, np.inf
    return plan


def _violations(form: Form, lower: Vector, upper: Vector, yielding: Index) -> Form:
    """Minimise ½‖s‖², where each yielding column or row, less its s, meets its limits."""
    size, rows = yielding.size, sp.vstack([sp.eye_array(form.columns), form.G], format="csr")
    hard_lower, hard_upper = lower.copy(), upper.copy()
    hard_lower[yielding], hard_upper[yielding] = -np.inf, np.inf
    hard, free = _with_limits(form, hard_lower, hard_upper), np.full(size, np.inf)
    return Form(
        H=canonical(sp.diags_array(np.r_[np.zeros(form.columns), np.ones(size)])),
        q=np.zeros(form.columns + size),
        G=canonical(sp.block_array([[form.G, None], [rows[yielding], -sp.eye_array(size)]])),
        row_lower=np.r_[hard.row_lower, lower[yielding]],
        row_upper=np.r_[hard.row_upper, upper[yielding]],
        lower=np.r_[hard.lower, -free],
        upper=np.r_[hard.upper, free],
    )


def _with_limits(form: Form, lower: Vector, upper: Vector) -> Form:
    n = form.columns
    return replace(form, lower=lower[:n], upper=upper[:n], row_lower=lower[n:], row_upper=upper[n:])


def _solve(form: Form, budget: Budget) -> Result:
    result = solve_generally(form, budget.share())
    budget.spent.update(result.iterations)
    return result
