"""One step's problem as a sparse form, whose matrices never change."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import add_product
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule, Window
from dualdecomp.mpc.staging import Staging
from dualdecomp.mpc.terminal import Ingredients
from dualdecomp.mpc.vector_map import VectorMap
from dualdecomp.runtime.arrays import Vector, canonical, dot, unsigned


class Outlook(NamedTuple):
    """A schedule's part of the problem: all of it but the measurement."""

    schedule: Schedule
    window: Window
    origin: Vector  #: the references, with a row for each block
    form: Form


class Horizon(Staging):
    def __init__(self, model: Model, terminal: Ingredients, steps: int) -> None:
        super().__init__(model, terminal, steps)
        self.G = self._rows()
        self._rate_hessian = self._rate_cost()
        self.H = canonical(self._signal_cost() + self._rate_hessian)
        self._vectors = unsigned(VectorMap(self).matrix(self.G))

    def _rows(self) -> csr_array:
        model, limited, nx = self.model, self.model.quantities, self.model.nx
        rows = limited.rows[self.rowed]
        on_state = sp.diags_array(1.0 * (np.arange(self.planned) < nx))
        older = sp.diags_array(1.0 * limited.has_input[self.rowed]) @ rows @ on_state
        slack = canonical(sp.eye_array(limited.soft.size))[self.rowed][:, self.soft]
        newer = sp.block_array(
            [[sp.hstack([sp.eye_array(nx), -model.B]), None, None], [rows - older, -slack, slack]]
        )
        older = sp.vstack(
            [-model.A @ sp.eye_array(nx, self.planned), older + limited.earlier[self.rowed]]
        )
        older = older @ sp.eye_array(self.planned, self.width)
        last = self.terminal.set.rows @ self._last_state()
        return canonical(sp.vstack([self._each(older, 0) + self._each(newer, 1), last]))

    def _each(self, block: csr_array, lead: int) -> csr_array:
        """Apply `block` to block t + lead, for each stage t."""
        return sp.kron(sp.eye_array(self.steps, self.steps + 1, k=lead), block, format="csr")

    def _last_state(self) -> csr_array:
        return sp.eye_array(self.model.nx, (self.steps + 1) * self.width, k=self.steps * self.width)

    def _signal_cost(self) -> csr_array:
        model, penalty = self.model, np.tile(self.model.quantities.soft[self.soft], 2)
        states = self._each(sp.eye_array(model.nx, self.width), 0)
        others = self._each(sp.eye_array(self.width - model.nx, self.width, k=model.nx), 1)
        weights = sp.block_diag([model.R, sp.diags_array(penalty)])
        last = self._last_state()
        return (
            self._square(states, model.Q)
            + self._square(others, weights)
            + 2 * last.T @ self.terminal.P @ last
        )

    def _rate_cost(self) -> csr_array:
        inputs = sp.eye_array(self.model.nu, self.width, k=self.model.nx)
        return canonical(
            self._square(self._each(inputs, 1) - self._each(inputs, 0), self.model.R_rate)
        )

    def _square(self, values: csr_array, weight: csr_array) -> csr_array:
        """Return the Hessian of Σ vᵀ weight v, where `values` gives the v of all stages."""
        return 2 * values.T @ sp.kron(sp.eye_array(self.steps), weight, format="csr") @ values

    def outlook(self, schedule: Schedule, shrinkage: float) -> Outlook:
        """Work out the vectors for a schedule, with the terminal set scaled by `shrinkage`."""
        values, (m, n) = schedule.values(self.steps + 1), self.G.shape
        found = np.zeros(4 * n + 2 * m)
        add_product(self._vectors, np.concatenate([values.ravel(), (1.0, shrinkage)]), found)
        origin, q = found[:n], found[n : 2 * n]
        constant = dot(q, origin)
        if self._rate_hessian.nnz:  # rates count from the last input, not from a reference
            gradient = self._rate_hessian @ origin
            q, constant = q + gradient, constant + dot(gradient, origin) / 2
        form = Form(
            H=self.H,
            q=q,
            constant=constant,
            G=self.G,
            lower=found[2 * n : 3 * n],
            upper=found[3 * n : 4 * n],
            row_lower=found[4 * n : 4 * n + m],
            row_upper=found[4 * n + m :],
        )
        return Outlook(schedule, schedule.split(values), origin.reshape(-1, self.width), form)

    def form(self, outlook: Outlook, state: Vector, last_input: Vector) -> Form:
        """Fix block 0."""
        lower, upper = outlook.form.lower.copy(), outlook.form.upper.copy()
        now = np.concatenate([state, last_input]) - outlook.origin[0, : self.planned]
        lower[: self.planned] = upper[: self.planned] = now
        return replace(outlook.form, lower=lower, upper=upper)
