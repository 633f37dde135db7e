"""What holds at the end of the horizon: the user's choice, and the matrices made from it."""

import copy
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
from dualdecomp.mpc.entries import Entries
from dualdecomp.mpc.expression import Comparison, sides
from dualdecomp.mpc.labelled import aligned
from dualdecomp.mpc.matrices import assemble
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Window
from dualdecomp.mpc.terminal_set import Fit, Polyhedron, intersection, invariant_set
from dualdecomp.runtime.arrays import Vector, canonical
from dualdecomp.runtime.lazy import lazy

_COSTS = ("auto", "lqr", "local", "stage")
_AUTO_RICCATI = 200  #: "auto" uses LQR while no more states and inputs than this are linked


@dataclass(frozen=True, kw_only=True, eq=False)
class Terminal:
    """The cost and the set for the last predicted state, both counted from its reference."""

    #: "lqr" for the Riccati cost, "local" for one with a block for each subsystem, "stage" for Q,
    #: or "auto" for what suits the network. Or your own P, whole or as {subsystem: P}.
    cost: Any = "auto"
    #: "invariant" to compute a set. Or (lower, upper), {subsystem: {state: (lower, upper)}}, or a
    #: list of comparisons such as `F @ tank.x <= g`.
    states: Any = None
    #: K, for u = Kx beyond the horizon. By default it is the best one for the cost.
    gain: Any = None


class Ingredients:
    """The terminal cost P, the gain K if there is one, and the terminal set.

    They are made for the model as it will be at the end of the horizon.
    """

    kind: str | None = None  #: how the cost is computed, unless it is the user's own
    is_stage = False  #: whether the last step is weighted like the others
    #: Further steps without limits that stand for a Riccati cost too dense to hold. P follows them.
    tail = 0
    made_for: Vector | None = None  #: for a computed set, the room about the target

    def __init__(self, model: Model, terminal: Terminal, target: Window) -> None:
        if not isinstance(terminal, Terminal):
            raise ModelError(f"terminal must be an mpc.Terminal(...), not {terminal!r}.")
        self._model, self._has_own_gain = model, terminal.gain is not None
        if isinstance(terminal.cost, str):
            self.kind = find(
                terminal.cost, {kind: kind for kind in _COSTS}, "kind of cost", "Terminal"
            )
            self._compute_cost()
        else:
            self.P = _given_cost(model, terminal.cost)
        if self._has_own_gain:
            vars(self)["K"] = _given_gain(model, terminal.gain)
        if isinstance(terminal.states, str):
            find(terminal.states, {"invariant": None}, "kind of set", "Terminal")
            self.set = self._computed_set(model, target)
        else:
            self.set = _given_set(model, terminal.states)

    @lazy
    def K(self) -> csr_array | None:
        return terminal_cost.best_gain(self._model, self.P)

    @property
    def reaches_far(self) -> bool:
        """Tell whether the cost ties many subsystems together, by a tail or by a dense block."""
        return bool(self.tail or self.P.nnz > 100 * self.P.shape[0])

    @lazy
    def stage_cost(self) -> csr_array:
        """The weight on states, and on those outputs that need no input."""
        model = self._model
        late, (rows, columns, _) = model.quantities.has_input, model.weights
        cost = model.weights.where(~(late[rows] | late[columns]))
        for _ in range(2):
            cost = cost.substituted(model.signals.outputs, model.readout).transposed()
        cost = cost.where((cost.rows < model.nx) & (cost.columns < model.nx))
        return cost.matrix(model.nx, model.nx)

    def renewed(self, model: Model, target: Window) -> "Ingredients":
        """Compute anew all that the user did not give."""
        new = copy.copy(self)
        new._model = model
        vars(new).pop("stage_cost", None)
        if not self._has_own_gain:
            vars(new).pop("K", None)
        if self.kind:
            new._compute_cost()
        if self.made_for is not None:
            new.set = new._computed_set(model, target)
        return new

    def _compute_cost(self) -> None:
        model = self._model
        P, self.tail = (None, 0) if self.kind == "stage" else _computed_cost(model, self.kind)
        self.is_stage, self.P = P is None, self.stage_cost if P is None else P

    def allowed(self, model: Model, target: Window) -> Polyhedron:
        """Return the states at which u = Kx keeps every quantity within its final limits."""
        gain = csr_array((model.nu, model.nx)) if self.K is None else self.K
        (below, above), width = room(model, target), model.nx + model.nu
        rows = model.limited.where(model.limited.columns < width).matrix(above.size, width)
        rows = canonical(rows @ sp.vstack([sp.eye_array(model.nx), gain]))
        return Polyhedron(rows, -below, above, model.quantities.labels)

    def shrinkage(self, model: Model, target: Window) -> float:
        """Return the factor that fits a computed set into new limits. It stays invariant."""
        if self.made_for is None:
            return 1.0
        known = np.isfinite(self.made_for)
        return max(float((room(model, target)[known] / self.made_for[known]).min(initial=1)), 0)

    def fit(self, model: Model, target: Window) -> Fit:
        """Describe the set at its present size, for the target to be moved."""
        free = room(model, target)
        if self.made_for is None:
            return Fit(intersection(self.set, self.allowed(model, target).limited()), free, free)
        size, (rows, lower, upper, labels) = self.shrinkage(model, target), self.set
        return Fit(Polyhedron(rows, size * lower, size * upper, labels), size * self.made_for, free)

    def _computed_set(self, model: Model, target: Window) -> Polyhedron:
        self.made_for = room(model, target)
        if not (inside := self.made_for.min(axis=0) > 0).all():
            raise ModelError(
                "An invariant set needs a target strictly inside the limits of "
                f"{model.quantities.labels[inside.argmin()]}. Give the Controller a reference."
            )
        if self.K is not None:
            closed = canonical(model.A + model.B @ self.K)
            if found := invariant_set(closed, self.allowed(model, target)):
                return found
        raise ModelError(
            "No invariant terminal set was found. It needs a terminal gain that stabilises, and a "
            "large network one that keeps some box. Give Terminal another cost, gain or set."
        )


def room(model: Model, target: Window) -> Vector:
    """Return how far each quantity at the final target is from its lower and its upper limit."""
    z = model.stacked(target.reference[-1], target.forecast[-1])
    value = model.limited.times(z, target.lower.shape[1])
    value[list(model.quantities.rates.values())] = 0.0
    return np.array([value - target.lower[-1], target.upper[-1] - value])


def _given_cost(model: Model, cost: Any) -> csr_array:
    """The registers of delays weigh nothing, unless a whole matrix covers them too."""
    signals, shape = model.signals, (model.nx, model.nx)
    if not isinstance(cost, Mapping):
        states = signals.states if getattr(cost, "shape", ()) == shape else signals.shown
        labels = tuple(map(signals.label, states))
        P = weight(cost, labels, "The terminal cost", computed=True)
        return assemble([(states, states, P)], shape)
    own = {name: signals.of(name, signals.states) for name in (*cost, *signals.index)}
    if missing := [name for name in own if name not in cost]:
        raise ModelError(f"The terminal cost has no weight for {missing[0]!r}. Give one for each.")
    blocks = []
    for name, at in own.items():
        P = weight(cost[name], tuple(at), f"The terminal cost of {name!r}", computed=True)
        blocks.append((list(at.values()), list(at.values()), P))
    return assemble(blocks, shape)


def _given_gain(model: Model, gain: Any) -> csr_array:
    signals, what = model.signals, "The terminal gain"
    states = signals.states if getattr(gain, "shape", ())[-1:] == (model.nx,) else signals.shown
    gain = aligned(gain, what, *([*map(signals.label, at)] for at in (signals.inputs, states)))
    K = matrix(gain, model.nu, len(states), what)
    return assemble([(range(model.nu), states, K)], (model.nu, model.nx))


def _computed_cost(model: Model, kind: str | None) -> tuple[csr_array | None, int]:
    """Return P, or None where "auto" finds nothing better than Q, and the length of the tail."""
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
        if P is None and kind == "auto":  # the links are too strong for that
            if max(np.count_nonzero(group < model.nx) for group in groups) > DENSE_LIMIT:
                return terminal_cost.own_costs(model)
            P = terminal_cost.riccati_cost(model, groups)
    if P is None and kind != "auto":
        raise ModelError(f'{fault}, or use Terminal(cost="stage").')
    return P, 0


def _given_set(model: Model, given: Any) -> Polyhedron:
    signals = model.signals
    if isinstance(given, Comparison):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(c, Comparison) for c in given):
        return _polyhedron(model, given)
    box = np.array([np.full(model.nx, -np.inf), np.full(model.nx, np.inf)])
    shown = [signals.label(k) for k in signals.shown]
    pairs: list[tuple[Any, Any, str]] = []
    if isinstance(given, Mapping):
        named = signals.walk(given, signals.states, "state", "The terminal set")
        pairs = [(k, pair, f"The terminal limit on {signals.label(k)}") for k, pair in named]
    elif given is not None:
        pairs = [(slice(len(shown)), given, "The terminal box")]
    for at, pair, what in pairs:
        for side, value in zip(box, interval(pair, what, shown), strict=True):
            if value.shape not in ((), side[at].shape):
                raise ModelError(f"{what} has a side of shape {value.shape}. Give one number.")
            side[at] = value
        check_order(box[0, at], box[1, at], what)
    labels = [f"terminal limit on {signals.label(k)}" for k in signals.states]
    return Polyhedron(canonical(sp.eye_array(model.nx)), box[0], box[1], labels).limited()


def _polyhedron(model: Model, comparisons: Any) -> Polyhedron:
    blocks, limits, late = [], [], model.quantities.has_input
    labels: list[str] = []
    for number, comparison in enumerate(comparisons):
        expression, first = comparison.expression, len(labels)
        labels += [f"terminal comparison {number}[{k}]" for k in range(comparison.limit.size)]
        limits.append(sides(comparison.sense, comparison.limit - expression._offset))
        for part, coefficients in expression._terms.items():
            own = model.signals.of(part.name, model.signals.tracked)
            at = list(own.values())
            if tuple(own) != tuple(part._index) or late[at][coefficients.any(axis=0)].any():
                raise ModelError(
                    f"A terminal set may use only the states of {part.name!r}, and outputs that "
                    "need no input."
                )
            blocks.append((range(first, len(labels)), at, coefficients))
    lower, upper = np.concatenate(limits, axis=1)
    rows = Entries.of_blocks(blocks).substituted(model.signals.outputs, model.readout)
    rows = rows.where(rows.columns < model.nx)
    return Polyhedron(rows.matrix(len(labels), model.nx), lower, upper, labels)
