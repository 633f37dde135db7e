"""What holds at the end of the horizon: the user's choice, and the matrices made from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.linalg.block_diagonal import DENSE_LIMIT
from dualdecomp.mpc import terminal_cost
from dualdecomp.mpc.arguments import check_order, find, interval, matrix, weight
from dualdecomp.mpc.expression import Comparison, sides
from dualdecomp.mpc.matrices import assemble
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule
from dualdecomp.mpc.terminal_set import Polyhedron, invariant_set
from dualdecomp.runtime.arrays import Vector, canonical

_COSTS = ("auto", "lqr", "local", "stage")
_AUTO_RICCATI = 200  #: "auto" uses LQR while no more states and inputs than this are linked


@dataclass(frozen=True, kw_only=True, eq=False)
class Terminal:
    """The cost and the set for the last predicted state, both counted from its reference."""

    #: "lqr" for the Riccati cost, "local" for one with a block for each subsystem, "stage" for Q,
    #: or "auto" for the first of these that suits. Or your own P, whole or as {subsystem: P}.
    cost: Any = "auto"
    #: "invariant" to compute a set. Or (lower, upper), {subsystem: {state: (lower, upper)}}, or a
    #: list of comparisons such as `F @ tank.x <= g`.
    states: Any = None
    #: K, for u = Kx beyond the horizon. By default it is the best one for the cost.
    gain: Any = None


class Ingredients:
    """The terminal cost P, the gain K if there is one, and the terminal set."""

    def __init__(self, model: Model, terminal: Terminal, schedule: Schedule) -> None:
        if not isinstance(terminal, Terminal):
            raise ModelError(f"terminal must be an mpc.Terminal(...), not {terminal!r}.")
        self.P = canonical(_cost(model, terminal.cost))
        self.K: csr_array | None = (
            terminal_cost.best_gain(model, self.P)
            if terminal.gain is None
            else canonical(matrix(terminal.gain, model.nu, model.nx, "The terminal gain"))
        )
        #: For a computed set, the room about the target that it was made for.
        self.made_for: Vector | None = None
        if isinstance(terminal.states, str):
            find(terminal.states, {"invariant": None}, "kind of set", "Terminal")
            self.set = self._computed_set(model, schedule)
        else:
            self.set = _given_set(model, terminal.states)

    def allowed(self, model: Model, schedule: Schedule) -> Polyhedron:
        """Return the states at which u = Kx keeps every quantity within its final limits."""
        gain = csr_array((model.nu, model.nx)) if self.K is None else self.K
        limited, (below, above) = model.quantities, room(model, schedule)
        rows = canonical(limited.rows @ sp.vstack([sp.eye_array(model.nx), gain]))
        return Polyhedron(rows, -below, above, limited.labels)

    def shrinkage(self, model: Model, schedule: Schedule) -> float:
        """Return the factor that fits a computed set into new limits. It stays invariant."""
        if self.made_for is None:
            return 1.0
        known = np.isfinite(self.made_for)
        return max(float((room(model, schedule)[known] / self.made_for[known]).min(initial=1)), 0)

    def _computed_set(self, model: Model, schedule: Schedule) -> Polyhedron:
        self.made_for = room(model, schedule)
        if not (inside := self.made_for.min(axis=0) > 0).all():
            raise ModelError(
                "An invariant set needs a target strictly inside the limits of "
                f"{model.quantities.labels[inside.argmin()]}. Give the Controller a reference."
            )
        if self.K is not None:
            closed = canonical(model.A + model.B @ self.K)
            if found := invariant_set(closed, self.allowed(model, schedule)):
                return found
        raise ModelError(
            "No invariant terminal set was found. It needs a terminal gain that stabilises, and a "
            "large network one that keeps some box. Give Terminal another cost, gain or set."
        )


def room(model: Model, schedule: Schedule) -> Vector:
    """Return how far each quantity at the final target is from its lower and its upper limit."""
    final, limited = schedule.split(schedule.final[None]), model.quantities
    target = final.reference[0]
    value = limited.rows @ target + limited.earlier @ target + limited.offset
    return np.array([value - final.lower[0], final.upper[0] - value])


def _cost(model: Model, cost: Any) -> csr_array:
    if isinstance(cost, str):
        find(cost, dict.fromkeys(_COSTS), "kind of cost", "Terminal")
        return model.Q if cost == "stage" else _computed_cost(model, cost)
    signals = model.signals
    if not isinstance(cost, Mapping):
        labels = tuple(map(signals.label, signals.states))
        return canonical(weight(cost, labels, "The terminal cost", computed=True))
    states = {name: signals.of(name, signals.states) for name in (*cost, *signals.index)}
    if missing := [name for name in states if name not in cost]:
        raise ModelError(f"The terminal cost has no weight for {missing[0]!r}. Give one for each.")
    weights = (
        weight(cost[name], tuple(states[name]), f"The terminal cost of {name!r}", computed=True)
        for name in signals.index
    )
    return sp.block_diag(list(weights))


def _computed_cost(model: Model, kind: str) -> csr_array:
    groups = terminal_cost.linked_groups(model)
    linked = max(map(len, groups))
    if kind == "lqr" and linked > DENSE_LIMIT:
        raise ModelError(
            f'The Riccati cost of {linked} linked signals is too dense. Use Terminal(cost="local").'
        )
    if kind == "lqr" or (kind == "auto" and linked <= _AUTO_RICCATI):
        P = terminal_cost.riccati_cost(model, groups)
        fault = "LQR does not stabilise with these weights. Give every state and input a weight"
    else:
        terminal_cost.check_each_subsystem(model)
        P = terminal_cost.local_cost(model)
        fault = 'No block-diagonal terminal cost was found. Try cost="lqr" on a small network'
    if P is None and kind != "auto":
        raise ModelError(f'{fault}, or use Terminal(cost="stage").')
    return model.Q if P is None else P


def _given_set(model: Model, given: Any) -> Polyhedron:
    signals = model.signals
    if isinstance(given, Comparison):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(c, Comparison) for c in given):
        return _polyhedron(model, given)
    box = np.array([np.full(model.nx, -np.inf), np.full(model.nx, np.inf)])
    pairs: list[tuple[Any, Any, str]] = []
    if isinstance(given, Mapping):
        named = signals.walk(given, signals.states, "state", "The terminal set")
        pairs = [(k, pair, f"The terminal limit on {signals.label(k)}") for k, pair in named]
    elif given is not None:
        pairs = [(slice(None), given, "The terminal box")]
    for at, pair, what in pairs:
        for side, value in zip(box, interval(pair, what), strict=True):
            if value.shape not in ((), side[at].shape):
                raise ModelError(f"{what} has a side of shape {value.shape}. Give one number.")
            side[at] = value
        check_order(box[0, at], box[1, at], what)
    labels = [f"terminal limit on {signals.label(k)}" for k in signals.states]
    return Polyhedron(canonical(sp.eye_array(model.nx)), box[0], box[1], labels).limited()


def _polyhedron(model: Model, comparisons: Any) -> Polyhedron:
    blocks, limits = [], []
    labels: list[str] = []
    for number, comparison in enumerate(comparisons):
        expression, first = comparison.expression, len(labels)
        labels += [f"terminal comparison {number}[{k}]" for k in range(comparison.limit.size)]
        limits.append(sides(comparison.sense, comparison.limit - expression._offset))
        for part, coefficients in expression._terms.items():
            own = model.signals.of(part.name, model.signals.states)
            if tuple(own) != part.states or coefficients[:, len(own) :].any():
                raise ModelError(f"A terminal set may use only the states of {part.name!r}.")
            blocks.append((range(first, len(labels)), list(own.values()), coefficients))
    lower, upper = np.concatenate(limits, axis=1)
    return Polyhedron(assemble(blocks, (len(labels), model.nx)), lower, upper, labels)
