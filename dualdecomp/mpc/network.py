"""What the user declares. Everything is kept with the subsystem that it belongs to."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import check_order, find, interval, positive
from dualdecomp.mpc.declaration import declared
from dualdecomp.mpc.expression import Comparison, Expression
from dualdecomp.mpc.part import Part, read_delay, read_link
from dualdecomp.stored import FORMAT, format_of

Weight = ArrayLike | Mapping[str, float]


class Subsystem:
    """One part of a network, as `Network.add` returns it."""

    def __init__(self, part: Part) -> None:
        self.name, self.states, self.inputs = part.name, part.states, part.inputs
        self.outputs, self.disturbances = part.outputs, part.disturbances
        self._part = part
        self._index = {s: k for k, s in enumerate(part.states + part.inputs + part.outputs)}
        self._limits: dict[str, tuple[float, float]] = {}
        self._rate_limits: dict[str, tuple[float, float]] = {}
        self._soft: dict[str, float] = {}

    def __repr__(self) -> str:
        outputs = f", outputs={self.outputs}" if self.outputs else ""
        return f"Subsystem({self.name!r}, states={self.states}, inputs={self.inputs}{outputs})"

    def __getitem__(self, signal: str) -> Expression:
        """Return one state, input or output, for use in a requirement."""
        find(signal, self._index, self._kinds, repr(self.name))
        return self._select((signal,))

    @property
    def x(self) -> Expression:
        """All its states, as in `F @ tank.x <= g`."""
        return self._select(self.states)

    @property
    def u(self) -> Expression:
        """All its inputs."""
        return self._select(self.inputs)

    @property
    def y(self) -> Expression:
        """All its outputs."""
        return self._select(self.outputs)

    @property
    def _kinds(self) -> str:
        return "state, input or output" if self.outputs else "state or input"

    def limit(self, /, **limits: tuple[float | None, float | None]) -> None:
        """Keep states, inputs or outputs within (lower, upper). None leaves a side free."""
        self._limits |= self._intervals(limits, tuple(self._index), self._kinds)

    def limit_rate(self, /, **limits: tuple[float | None, float | None]) -> None:
        """Keep the change of inputs from one step to the next within (lower, upper)."""
        self._rate_limits |= self._intervals(limits, self.inputs, "input")

    def soften(self, /, **penalties: float) -> None:
        """Let signals pass their limits. An excess s costs penalty · (s + s²) at each step."""
        for signal in penalties:
            find(signal, self._index, self._kinds, repr(self.name))
        self._soft |= {
            signal: positive(penalty, f"The penalty on {self.name}.{signal}")
            for signal, penalty in penalties.items()
        }

    def _select(self, signals: tuple[str, ...]) -> Expression:
        rows = np.eye(len(self._index))[[self._index[signal] for signal in signals]]
        return Expression({self: rows}, np.zeros(len(rows)), signals)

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
        if format_of(state) == 1:
            for subsystem in state["_subsystems"].values():
                _upgrade(subsystem)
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
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        system: Any = None,
        continuous: bool = False,
        delay: int | Sequence[int] | Mapping[str, int] = 0,
        about: Mapping[str, float] | None = None,
        drift: ArrayLike | None = None,
        Q: Weight = 1.0,
        R: Weight = 1.0,
        R_rate: Weight = 0.0,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
    ) -> Subsystem:
        """Add x⁺ = Ax + Bu + Ed + drift, or dx/dt if it is `continuous`, with outputs y = Cx + Du.

        A `system` of python-control or SciPy stands in for A to D, `continuous` and the names.
        Inputs act on it `delay` steps late. The matrices act on deviations from `about`, which is
        {signal: value}. Each step costs xᵀQx + uᵀRu + Δuᵀ R_rate Δu, where x and u count from their
        references. A weight is a number, a diagonal, a matrix or {signal: number}; in that last
        form Q takes outputs too.
        """
        self._check_new(name)
        given = _present(A=A, B=B, E=E, C=C, D=D, system=system, about=about, drift=drift)
        names = _present(states=states, inputs=inputs, outputs=outputs, disturbances=disturbances)
        given |= {"Q": Q, "R": R, "R_rate": R_rate}
        subsystem = Subsystem(declared(name, self.dt, given, names, continuous, delay))
        self._subsystems[name] = subsystem
        return subsystem

    def couple(
        self,
        *,
        source: Subsystem | str,
        target: Subsystem | str,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        delay: int = 0,
    ) -> None:
        """Add A x + B u of `source` to the dynamics of `target`, in the target's kind of time.

        They arrive `delay` steps late, whatever delay the source's inputs have at home.
        """
        source, target = self._member(source), self._member(target)
        link, part = f"the link from {source.name!r} to {target.name!r}", target._part
        if A is None and B is None:
            raise ModelError(f"Give A or B for {link}.")
        key = source.name, read_delay(delay, link)
        block = part.links.get(key, 0) + read_link(source._part, part, _present(A=A, B=B), None)
        target._part = part._replace(links={**part.links, key: block})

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


def _present(**given: Any) -> dict[str, Any]:
    return {key: value for key, value in given.items() if value is not None}


def _upgrade(subsystem: Subsystem) -> None:
    """Format 1 kept the weights, and one block for the subsystem itself and each neighbour."""
    old, nx, nu = vars(subsystem), len(subsystem.states), len(subsystem.inputs)
    blocks = old.pop("_driven_by")
    arrays = dict(zip("ABE", np.hsplit(blocks.pop(subsystem), [nx, nx + nu]), strict=True))
    arrays = {key: array[None] for key, array in (arrays | old.pop("_weights")).items()}
    links = {(s.name, 0): block[None, :, : len(s._index)] for s, block in blocks.items()}
    names = subsystem.name, subsystem.states, subsystem.inputs, (), subsystem.disturbances
    old.update(outputs=(), _part=Part(*names, old.pop("_continuous"), arrays, links, (0,) * nu))
