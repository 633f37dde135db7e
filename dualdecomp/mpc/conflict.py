"""Which limits of an infeasible step cannot hold together."""

import numpy as np

from dualdecomp.certificate.diagnosis import Diagnosis
from dualdecomp.form import Form
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.result import Result
from dualdecomp.runtime.arrays import Vector

_NOISE = 1e-9  #: a limit's multiplier below this share of the largest is taken to be zero


def limits_in(horizon: Horizon, proof: Result | Diagnosis) -> tuple[str, ...]:
    """Name the limits in a proof of infeasibility. The dynamics always take part."""
    z = proof.bound_multipliers
    rows = np.setdiff1d(np.array(proof.conflict, int), horizon.equalities)
    columns = np.flatnonzero(np.abs(z) > 1e-6 * np.abs(z).max())
    columns = columns[columns >= horizon.width]
    limits = [(horizon.row(i), proof.multipliers[i]) for i in rows]
    limits += [(horizon.column(int(j)), z[j]) for j in columns]
    return tuple(f"{label} ({'upper' if price > 0 else 'lower'} limit)" for label, price in limits)


def cancelling_free_states(horizon: Horizon, form: Form, diverging: Vector) -> Vector:
    """Mend multipliers, from the last stage back, so that none leans on a missing state bound.

    A conflict fades along the links until it is lost in noise. Yet a proof needs it to cancel from
    every free state, however far away.
    """
    size, held = np.abs(diverging), horizon.held_columns.size
    y: Vector = np.where(size > _NOISE * size.max(), diverging, 0.0)
    y[horizon.stage_rows(horizon.defining + np.searchsorted(horizon.rowed, horizon.soft))] = 0.0
    transpose, nx = form.G.T.tocsr(), horizon.model.nx
    stages = np.array([horizon.defined[held:], horizon.dynamics]).reshape(2, horizon.steps, -1)
    for t in reversed(range(horizon.steps)):
        for columns, rows in (stages[:, t, nx:], stages[:, t, :nx]):  # outputs lean on the states
            own, y[rows] = y[rows], 0.0
            rest = transpose[columns] @ y
            bound = np.where(own + rest > 0, form.lower[columns], form.upper[columns])
            y[rows] = np.where(np.isinf(bound), -rest, own)
    return y
