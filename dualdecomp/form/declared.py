"""How the user declares a function, and the checks that need no call to it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dualdecomp.errors import ModelError
from dualdecomp.runtime.arrays import Index, Vector

ValueAndGradient = Callable[[Vector], tuple[float, ArrayLike]]


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockCost:
    """A term of the objective: `function(x[columns])` returns its value and its gradient.

    The constants must hold on the whole box. The function is never called outside it.
    """

    function: ValueAndGradient
    #: Positions, a slice or a mask; all columns if None.
    columns: ArrayLike | slice | None = None
    #: No eigenvalue of the Hessian is below this.
    convexity: float
    #: No eigenvalue of the Hessian is above this.
    smoothness: float
    name: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Coupling:
    """The constraint h(x[columns]) ≤ upper, where `function` returns a convex h and its gradient.

    The constants must hold on the whole box. The function is never called outside it.
    """

    function: ValueAndGradient
    #: Positions, a slice or a mask; all columns if None.
    columns: ArrayLike | slice | None = None
    upper: float = 0.0
    #: The gradient's Euclidean norm is never above this.
    lipschitz: float
    #: No eigenvalue of the Hessian is above this.
    smoothness: float
    name: str | None = None


class Declared(NamedTuple):
    """A cost or a coupling, checked and with its columns spelled out."""

    name: str
    function: ValueAndGradient
    columns: Index
    convexity: float
    smoothness: float
    lipschitz: float  #: inf for a cost
    upper: float | None  #: None for a cost


def declare(
    costs: Iterable[BlockCost], couplings: Iterable[Coupling], columns: int
) -> tuple[Declared, ...]:
    """Check the user's functions, and list the costs before the couplings."""
    listed = [*_named(costs, BlockCost, "costs"), *_named(couplings, Coupling, "couplings")]
    return tuple(_checked(name, given, columns) for name, given in listed)


def _named(given: Any, kind: type, argument: str) -> list[tuple[str, Any]]:
    items = list(given) if isinstance(given, Iterable) else [given]
    for item in items:
        if not isinstance(item, kind):
            raise ModelError(
                f"{argument} holds a {type(item).__name__}. Wrap each function, with its "
                f"constants, in dualdecomp.{kind.__name__}."
            )
    return [(str(item.name or f"{argument}[{k}]"), item) for k, item in enumerate(items)]


def _checked(name: str, given: BlockCost | Coupling, columns: int) -> Declared:
    def number(field: str, least: float, wanted: str) -> float:
        value = getattr(given, field)
        if not (isinstance(value, Real) and math.isfinite(value) and float(value) >= least):
            raise ModelError(f"{name} has {field}={value!r}. Give a finite number{wanted}.")
        return float(value)

    if not callable(given.function):
        raise ModelError(f"{name} needs a function that returns a value and a gradient.")
    head = name, given.function, _positions(name, given.columns, columns)
    if isinstance(given, BlockCost):
        convexity = number("convexity", 0, " from 0 up")
        smoothness = number("smoothness", convexity, f" no less than its convexity, {convexity:g}")
        return Declared(*head, convexity, smoothness, math.inf, None)
    smoothness, lipschitz = (
        number(field, 0, " from 0 up") for field in ("smoothness", "lipschitz")
    )
    return Declared(*head, 0.0, smoothness, lipschitz, number("upper", -math.inf, ""))


def _positions(name: str, given: Any, columns: int) -> Index:
    if given is None or isinstance(given, slice):
        positions = np.arange(*(given or slice(None)).indices(columns))
    elif (positions := np.atleast_1d(given)).dtype == bool and positions.shape == (columns,):
        positions = np.flatnonzero(positions)
    whole = positions.ndim == 1 and positions.size and positions.dtype.kind in "iu"
    if not whole or positions.min() < -columns or positions.max() >= columns:
        raise ModelError(
            f"The columns of {name} must be one or more positions from 0 to {columns - 1}."
        )
    positions = positions.astype(np.intp) % columns
    if np.unique(positions).size < positions.size:
        raise ModelError(f"The columns of {name} name a variable twice. List each one once.")
    return positions.astype(np.int32)
