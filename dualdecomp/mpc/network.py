"""What the user declares. Everything is kept with the subsystem that it belongs to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import check_order, find, interval, matrix, numbers, positive, weight
from dualdecomp.mpc.expression import Comparison, Expression
from dualdecomp.runtime.arrays import Vector
from dualdecomp.stored import FORMAT, format_of


class Subsystem:
    """One part of a network, as `Network.add` returns it."""

    def __init__(
        self,
        name: str,
        states: tuple[str, ...],
        inputs: tuple[str, ...],
        disturbances: tuple[str, ...],
        continuous: bool,
    ) -> None:
        self.name, self.states, self.inputs, self.disturbances = name, states, inputs, disturbances
        self._continuous = continuous
        self._index = {signal: k for k, signal in enumerate(states + inputs)}
        #: For itself and each neighbour, how that one's states, inputs and disturbances act on it.
        self._driven_by: dict[str, Vector] = {}
        self._weights: dict[str, Vector] = {}
        self._limits: dict[str, tuple[float, float]] = {}
        self._rate_limits: dict[str, tuple[float, float]] = {}
        self._soft: dict[str, float] = {}

    def __repr__(self) -> str:
        return f"Subsystem({self.name!r}, states={self.states}, inputs={self.inputs})"

    def __getitem__(self, signal: str) -> Expression:
        """Return one state or input, for use in a requirement."""
        k = find(signal, self._index, "state or input", repr(self.name))
        return self._select(slice(k, k + 1))

    @property
    def x(self) -> Expression:
        """All its states, as in `F @ tank.x <= g`."""
        return self._select(slice(len(self.states)))

    @property
    def u(self) -> Expression:
        """All its inputs."""
        return self._select(slice(len(self.states), None))

    def limit(self, /, **limits: tuple[float | None, float | None]) -> None:
        """Keep states or inputs within (lower, upper). None leaves a side free."""
        self._limits |= self._intervals(limits, self.states + self.inputs, "state or input")

    def limit_rate(self, /, **limits: tuple[float | None, float | None]) -> None:
        """Keep the change of inputs from one step to the next within (lower, upper)."""
        self._rate_limits |= self._intervals(limits, self.inputs, "input")

    def soften(self, /, **penalties: float) -> None:
        """Let signals pass their limits. An excess s costs penalty · (s + s²) at each step."""
        for signal in penalties:
            find(signal, self._index, "state or input", repr(self.name))
        self._soft |= {
            signal: positive(penalty, f"The penalty on {self.name}.{signal}")
            for signal, penalty in penalties.items()
        }

    def _select(self, signals: slice) -> Expression:
        rows = np.eye(len(self._index))[signals]
        return Expression({self: rows}, np.zeros(len(rows)))

    def _intervals(
        self, given: dict[str, Any], allowed: tuple[str, ...], kind: str
    ) -> dict[str, tuple[float, float]]:
        intervals = {}
        for signal, pair in given.items():
            find(signal, dict.fromkeys(allowed), kind, repr(self.name))
            what = f"The limit on {self.name}.{signal}"
            lower, upper = interval(pair, what)
            if lower.ndim or upper.ndim:
                raise ModelError(f"{what} takes two numbers. `Controller.update` takes series.")
            check_order(lower, upper, what)
            intervals[signal] = float(lower), float(upper)
        return intervals


class Requirement(NamedTuple):
    comparison: Comparison
    soft: float  #: the penalty, or 0 if it is hard


class Network:
    """Linear subsystems, their links and what they share, sampled every `dt`.

    Continuous-time parts are discretised exactly, which ties each state to all that it can reach.
    With `hold_neighbours`, each subsystem is discretised by itself as if its neighbours' states
    stood still during a step. That is an approximation, and keeps a large network sparse.
    """

    def __init__(self, dt: float = 1.0, *, hold_neighbours: bool = False) -> None:
        self.dt = positive(dt, "The sampling time dt")
        self._hold_neighbours = hold_neighbours
        self._subsystems: dict[str, Subsystem] = {}
        self._requirements: dict[str, Requirement] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if format_of(state) == 1:  # its links held the subsystems themselves
            for part in state["_subsystems"].values():
                part._driven_by = {source.name: block for source, block in part._driven_by.items()}
        vars(self).update(state)

    def __getitem__(self, name: str) -> Subsystem:
        """Return the subsystem of that name."""
        return find(name, self._subsystems, "subsystem")

    def add(
        self,
        name: str,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        E: ArrayLike | None = None,
        system: Any = None,
        continuous: bool = False,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        R_rate: ArrayLike = 0.0,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
    ) -> Subsystem:
        """Add the subsystem x⁺ = Ax + Bu + Ed, or dx/dt = Ax + Bu + Ed if it is `continuous`.

        A python-control `system` stands in for A, B, `continuous` and the names. Each step costs
        xᵀQx + uᵀRu + Δuᵀ R_rate Δu, where x and u count from their references. A weight is a
        number, a diagonal or a matrix.
        """
        self._check_new(name)
        if system is not None:
            if A is not None or B is not None:
                raise ModelError(f"{name!r} has both a system and A or B. Give one or the other.")
            system = self._state_space(name, system)
            A, B, continuous = system.A, system.B, system.dt == 0
            states = system.state_labels if states is None else states
            inputs = system.input_labels if inputs is None else inputs
        if A is None:
            raise ModelError(f"{name!r} has no dynamics. Give A and B, or a system.")
        size = len(np.atleast_1d(numbers(A, f"A of {name!r}")))
        if not size:
            raise ModelError(f"A of {name!r} is empty. A subsystem needs at least one state.")
        a = matrix(A, size, size, f"A of {name!r}")
        b = np.zeros((size, 0)) if B is None else matrix(B, size, None, f"B of {name!r}")
        e = np.zeros((size, 0)) if E is None else matrix(E, size, None, f"E of {name!r}")
        x = _names(states, size, "x", f"A of {name!r} has {size} states")
        u = _names(inputs, b.shape[1], "u", f"B of {name!r} has {b.shape[1]} inputs")
        d = _names(disturbances, e.shape[1], "d", f"E of {name!r} has {e.shape[1]} disturbances")
        if twice := [signal for signal in x + u + d if (x + u + d).count(signal) > 1]:
            raise ModelError(f"{name!r} has two signals named {twice[0]!r}. Rename one.")

        subsystem = Subsystem(name, x, u, d, bool(continuous))
        subsystem._driven_by[name] = np.hstack([a, b, e])
        for key, value, signals in (("Q", Q, x), ("R", R, u), ("R_rate", R_rate, u)):
            subsystem._weights[key] = weight(value, signals, f"{key} of {name!r}")
        self._subsystems[name] = subsystem
        return subsystem

    def couple(
        self,
        *,
        source: Subsystem | str,
        target: Subsystem | str,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
    ) -> None:
        """Add A x + B u of `source` to the dynamics of `target`, in the target's kind of time."""
        source, target = self._member(source), self._member(target)
        link = f"the link from {source.name!r} to {target.name!r}"
        if A is None and B is None:
            raise ModelError(f"Give A or B for {link}.")
        rows, nx, nu = len(target.states), len(source.states), len(source.inputs)
        block = np.zeros((rows, nx + nu + len(source.disturbances)))
        if A is not None:
            block[:, :nx] = matrix(A, rows, nx, f"A of {link}")
        if B is not None:
            block[:, nx : nx + nu] = matrix(B, rows, nu, f"B of {link}")
        target._driven_by[source.name] = target._driven_by.get(source.name, 0) + block

    def require(
        self, comparison: Comparison | bool, *, name: str | None = None, soft: float | None = None
    ) -> None:
        """Keep a linear comparison of signals true at every step: a polyhedron or a shared supply.

        With `soft`, it may be passed, and an excess s costs soft · (s + s²) at each step.
        """
        name = f"requirement{len(self._requirements)}" if name is None else name
        self._check_new(name)
        if not isinstance(comparison, Comparison) or not comparison.limit.size:
            raise ModelError(f'{name!r} must compare signals, as in `a["u"] + b["u"] <= 1`.')
        for subsystem in comparison.expression._terms:
            self._member(subsystem)
        penalty = 0.0 if soft is None else positive(soft, f"The penalty on {name!r}")
        self._requirements[name] = Requirement(comparison, penalty)

    def _check_new(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f"A name must be some text, not {name!r}.")
        if name in self._subsystems or name in self._requirements:
            raise ModelError(f"The network already has something named {name!r}. Rename one.")

    def _member(self, subsystem: Subsystem | str) -> Subsystem:
        if not isinstance(subsystem, Subsystem):
            return self[subsystem]
        if self._subsystems.get(subsystem.name) is not subsystem:
            raise ModelError(f"{subsystem.name!r} belongs to another network.")
        return subsystem

    def _state_space(self, name: str, system: Any) -> Any:
        if not hasattr(system, "to_ss") and not hasattr(system, "state_labels"):
            raise ModelError(f"The system of {name!r} must be a linear one of python-control.")
        if not hasattr(system, "A"):
            if not hasattr(system, "num"):
                raise ModelError(f"The system of {name!r} is not linear. Linearise it first.")
            system = system.to_ss()
        if system.dt is None:
            raise ModelError(f"The system of {name!r} has no time base. Give it dt=0 or a period.")
        if system.dt is not True and system.dt != 0 and abs(system.dt / self.dt - 1) > 1e-9:
            raise ModelError(
                f"The system of {name!r} is sampled every {system.dt:g}, and the network every "
                f"{self.dt:g}. Make them equal, or give the continuous system."
            )
        return system


def _names(given: Sequence[str] | None, size: int, letter: str, fact: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{k}" for k in range(size))
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if len(names) != size or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{fact}, so give {size} names as text, not {given!r}.")
    return tuple(map(str, names))
