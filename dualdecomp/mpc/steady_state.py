"""Complete a set point to a state and input at which the network rests."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import numbers
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule


def steady_state(model: Model, schedule: Schedule, given: Any) -> dict[str, dict[str, float]]:
    """Solve x = Ax + Bu + Ed at the final forecast, for the least signals that are not given."""
    signals, width = model.signals, model.nx + model.nu
    z = np.concatenate([np.zeros(width), schedule.split(schedule.final[None]).forecast[0]])
    free = np.arange(z.size) < width
    for k, value in signals.walk(given, signals.planned, "state or input", "The set point"):
        what = f"The set point of {signals.label(k)}"
        if (number := numbers(value, what)).ndim:
            raise ModelError(f"{what} must be one number.")
        z[k], free[k] = number, False
    drift = sp.csr_array(model.dynamics - sp.eye_array(*model.dynamics.shape))
    M = drift[:, free]
    # A little regularisation admits dependent equations, and repetition takes its effect away.
    ridge = 1e-12 * (M * M).sum(axis=1)
    normal = splu(sp.csc_array(M @ M.T + sp.diags_array(np.where(ridge > 0, ridge, 1))))
    for _ in range(10):
        z[free] -= M.T @ normal.solve(drift @ z)
    z[free & (np.abs(z) < 1e-15 * np.abs(z).max())] = 0
    if (miss := np.abs(drift @ z)).max() > 1e-9 * (abs(drift) @ np.abs(z)).max():
        raise ModelError(
            f"No steady state has these values: {signals.label(miss.argmax())} would move. "
            "Leave more signals free."
        )
    return {
        name: {signal: float(z[k]) for signal, k in signals.of(name, signals.planned).items()}
        for name in signals.index
    }
