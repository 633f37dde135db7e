"""The condensed problem with an artificial target, after Limon, Alvarado, Alamo and Camacho (2008).

Beside the inputs U it chooses a steady state Nθ, and the size σ = (1 + s)/2 of the terminal set
around that. The stages' costs count from Nθ, and its distance from the real target has a cost of
its own. The set must fit between Nθ and the limits, which is linear in θ and s. So the shifted plan
stays feasible with the same θ and s, and its cost falls as before.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.form.labels import ListedLabels
from dualdecomp.mpc.condensed_form import Condensing, DenseQp, at_target, sides_scaled
from dualdecomp.mpc.terminal_set import Fit
from dualdecomp.runtime.arrays import Vector, canonical

_OFFSET = 100.0  #: the weight on the distance, over what a plant that starts so far off would pay
_SMALLEST = 1e-3  #: σ
_MARGIN = 1e-8  #: in s; a wider one could make a shifted plan cost more than it has to


class Tracking(Condensing):
    def __init__(self, direct: Condensing, fit: Fit) -> None:
        vars(self).update(vars(direct))
        horizon, sparse, box = self.horizon, self._sparse, direct.at_target
        model, nx, width = horizon.model, horizon.model.nx, horizon.planned
        drift = model.plant.matrix(nx, width).toarray() - np.eye(nx, width)
        unit = np.where(drift.any(axis=0), np.abs(drift).max(axis=0), 1.0)
        self._N = N = np.linalg.qr(null_space(drift / unit) / unit[:, None])[0]
        values = model.limited.matrix(fit.room.shape[1], model.one + 1)[:, :width] @ N
        targets = np.tile(values[horizon.carried], (horizon.steps + 1, 1))
        moved = canonical(sp.hstack([self.Gamma, -targets, np.zeros((sparse.columns, 1))]))

        limits = self._limits.copy()
        limits[:, sparse.columns + horizon.terminal_rows.start :] = np.inf
        stages = self._take_rows(limits)
        last = slice(horizon.steps * horizon.width, horizon.steps * horizon.width + nx)
        F = 2 * sides_scaled(np.array(fit.set[1:3])) @ fit.set.rows
        inside = F @ moved[last] - _in_last_column(np.ones(F.shape[0]), moved.shape[1])
        limited = np.isfinite(fit.room)
        half = fit.taken[limited] / fit.room[limited] / 2
        shares = sides_scaled(fit.room * [[-1], [1]]) @ values
        fits = np.c_[np.zeros((half.size, box.columns)), shares, half] / (1 - half[:, None])
        G = sp.vstack([stages @ sp.eye_array(box.columns, moved.shape[1]), inside, fits])
        self._E = canonical(sp.vstack([self._E, F @ self.Phi[last], np.zeros((half.size, nx))]))
        #: The rows that a larger set relieves, and those that it burdens.
        self._sized = slice(stages.shape[0], None)

        H = (moved.T @ sparse.H @ moved).toarray()
        theta = slice(box.columns, -1)
        offset = N[:nx].T @ (horizon.terminal.P @ N[:nx]) + N[nx:].T @ (model.R @ N[nx:])
        H[theta, theta] += 2 * _OFFSET * offset
        # A change of size costs about as much as a move to the edge of the set.
        reach = (canonical(inside)[:, :-1].power(2) @ (1 / H.diagonal()[:-1])).max(initial=0)
        H[-1, -1] = 1 / (reach or 1.0)
        self._W = canonical(moved.T @ sparse.H @ self.Phi)
        free = np.full(N.shape[1], np.inf)
        lower, upper = np.r_[box.lower, -free, 2 * _SMALLEST - 1], np.r_[box.upper, free, np.inf]
        self.at_target = form = at_target(canonical(H), G, lower, upper)
        self.convexity = prove_convexity(form.H, ListedLabels())
        self.exact = DenseQp.of(form.H, form.G)

    def continued(self, x: Vector, begun: Vector, target: Vector | None = None) -> Vector:
        if target is None:
            return np.append(super().continued(x, begun), np.zeros(self._N.shape[1] + 1))
        theta = self._N.T @ target
        inputs = super().continued(x, begun, self._N @ theta)
        return self.resized(x, np.concatenate([inputs, theta, [0.0]]))

    def resized(self, x: Vector, plan: Vector, margin: float = _MARGIN) -> Vector:
        """Give the set the size that costs least among those that hold the last state, and fit."""
        form, plan = self.at_target, np.append(plan[:-1], 0.0)
        room = (1 - self._E @ x - form.G @ plan)[self._sized]
        slope = (form.G @ (np.arange(plan.size) == plan.size - 1))[self._sized]
        least = (room[slope < 0] / slope[slope < 0]).max(initial=form.lower[-1])
        most = (room[slope > 0] / slope[slope > 0]).min(initial=np.inf)
        margin = min((most - least) / 2, margin)
        plan[-1] = max(min(max(0.0, least + margin), most - margin), form.lower[-1])
        return plan

    def artificial(self, plan: Vector) -> Vector:
        return np.asarray(self._N @ plan[self._inputs.size : -1])


def _in_last_column(values: Vector, width: int) -> sp.csr_array:
    rows = np.arange(values.size)
    return sp.csr_array((values, (rows, np.full(rows.size, width - 1))), (rows.size, width))
