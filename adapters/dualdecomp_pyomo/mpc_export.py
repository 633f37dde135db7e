"""A controller's problem, written in Pyomo."""

from typing import Any

import numpy as np
import pyomo.environ as pyo


def from_mpc(controller: Any, x: Any, *, last_input: Any = None) -> Any:
    """Write the problem that `controller.step(x)` would solve. The controller is left as it is.

    The model has `signal[subsystem, name, t]`, in which the states at 0 and the inputs at -1 are
    fixed, and `slack[k, t]` for soft limits. Outputs that have a weight count as states. Its
    constraints are `dynamics[subsystem, state, t]`, `limit[label, t]`, `terminal[k]` and
    `hold[subsystem, input, t]`, and its objective is `cost`.
    """
    import scipy.sparse as sp

    from dualdecomp.mpc.export import exported

    horizon, form, _ = exported(controller, x, last_input)
    m = pyo.ConcreteModel("mpc")
    columns = _add_variables(m, horizon, form)
    _add_constraints(m, horizon, form, columns)
    H = sp.coo_array(sp.triu(form.H, 1) + sp.diags_array(form.H.diagonal() / 2))
    squares = zip(H.data.tolist(), H.row, H.col, strict=True)
    m.cost = pyo.Objective(
        expr=pyo.quicksum(h * columns[i] * columns[j] for h, i, j in squares)
        + pyo.quicksum(float(form.q[j]) * columns[j] for j in np.flatnonzero(form.q))
        + form.constant
    )
    return m


def _add_variables(m: Any, horizon: Any, form: Any) -> list[Any]:
    names, late = horizon.model.signals.names, horizon.model.quantities.has_input
    blocks, slacks = range(horizon.steps + 1), range(horizon.width - horizon.carried.size)
    keys = [[(*names[k], t - int(late[k])) for k in horizon.carried] for t in blocks]
    m.signal = pyo.Var([key for block in keys for key in block])
    m.slack = pyo.Var(slacks, blocks)
    columns = []
    for t in blocks:
        columns += [m.signal[key] for key in keys[t]] + [m.slack[k, t] for k in slacks]
    for j, column in enumerate(columns):
        if j < horizon.width:
            column.fix(float(form.lower[j]))
        else:
            column.bounds = _finite(form.lower[j]), _finite(form.upper[j])
    return columns


def _add_constraints(m: Any, horizon: Any, form: Any, columns: list[Any]) -> None:
    model, G = horizon.model, form.G
    m.dynamics, m.limit, m.terminal, m.hold = (pyo.Constraint(pyo.Any) for _ in range(4))
    names, labels, late = model.signals.names, model.quantities.labels, model.quantities.has_input
    defined = [*model.signals.states, *horizon.lifted]
    places: list[tuple[Any, Any]] = []
    for t in range(1, horizon.steps + 1):
        places += [(m.dynamics, (*names[k], t - int(late[k]))) for k in defined]
        places += [(m.limit, (labels[k], t - int(late[k]))) for k in horizon.rowed]
    places += [(m.terminal, k) for k in range(horizon.terminal.set.lower.size)]
    places += [
        (m.hold, (*names[k], t)) for t in horizon.held.tolist() for k in model.signals.inputs
    ]
    for i, (constraint, key) in enumerate(places):
        entries = range(G.indptr[i], G.indptr[i + 1])
        body = pyo.quicksum(float(G.data[p]) * columns[G.indices[p]] for p in entries)
        lower, upper = _finite(form.row_lower[i]), _finite(form.row_upper[i])
        if lower is not None or upper is not None:
            constraint[key] = (body, upper) if lower == upper else (lower, body, upper)


def _finite(limit: float) -> float | None:
    return float(limit) if np.isfinite(limit) else None
