"""Turn what the user typed into arrays, or say what is wrong with it in the user's own names."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import issparse

from dualdecomp.errors import ModelError
from dualdecomp.mpc.labelled import aligned, axes_of, has_names, is_named, listed
from dualdecomp.mpc.matrices import semidefinite
from dualdecomp.runtime.arrays import Vector

Item = TypeVar("Item")


def numbers(value: Any, what: str, *, infinite: bool = False) -> Vector:
    """Copy real numbers into an array. NaN is refused, and so is infinity unless it is allowed."""
    if has_names(value):
        labels = listed(next(filter(is_named, axes_of(value))))
        raise ModelError(
            f"{what} has the labels {labels}, which name nothing here. Pass .to_numpy() to go by "
            "position."
        )
    try:
        array = np.asarray(value.toarray() if issparse(value) else value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be real numbers, in rows of equal length.") from None
    if np.isnan(array).any():
        raise ModelError(f"{what} holds NaN or None. Give a number.")
    if not infinite and np.isinf(array).any():
        raise ModelError(f"{what} holds an infinity. Give a finite number.")
    return array


def matrix(value: Any, rows: int, columns: int | None, what: str) -> Vector:
    """Read a matrix. A flat list or a number will do where its shape is beyond doubt."""
    given = array = numbers(value, what)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 else (-1, 1))
    if array.ndim != 2 or array.shape != (rows, array.shape[1] if columns is None else columns):
        wanted = f"{rows} rows" if columns is None else f"shape ({rows}, {columns})"
        raise ModelError(f"{what} has shape {given.shape}, but must have {wanted}.")
    return array


def read_series(value: Any, what: str, infinite: bool = False) -> Vector:
    """Read one number, or one for each step. The index of a Series is taken for the time."""
    series = np.atleast_1d(numbers(aligned(value, what), what, infinite=infinite))
    if series.ndim != 1 or not series.size:
        raise ModelError(f"{what} has shape {series.shape}. Give a number, or one for each step.")
    return series


def weight(value: Any, names: tuple[str, ...], what: str, *, computed: bool = False) -> Vector:
    """Read a number, a diagonal, a matrix or {name: number} as a semidefinite weight on `names`.

    A `computed` matrix, such as a Riccati cost, may carry the rounding of its largest entries.
    """
    if isinstance(value, Mapping) or has_names(value):
        value = _by_name(value, names, what)
    array, size = numbers(value, what), len(names)
    if array.shape in ((), (size,)):
        array = np.eye(size) * array
        if array.min(initial=0) >= 0:
            return array
    if array.shape != (size, size):
        raise ModelError(
            f"{what} has shape {array.shape}. Give one number, one for each of its {size} "
            f"signals, or a {size} by {size} matrix."
        )
    if not array.any():
        return array
    skew = np.abs(array - array.T)
    if skew.max() > 1e-8 * np.abs(array).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ModelError(f"{what} is not symmetric between {names[i]!r} and {names[j]!r}.")
    array = (array + array.T) / 2
    scale = np.sqrt(np.where(array.diagonal() == 0, 1, np.abs(array.diagonal())))
    values, vectors = np.linalg.eigh(array / np.outer(scale, scale))
    if values[0] < -1e-12:
        if computed and np.linalg.eigvalsh(array)[0] >= -1e-13 * np.abs(array).max():
            return semidefinite(array)
        raise ModelError(
            f"{what} is indefinite: it rewards an error in "
            f"{names[np.abs(vectors[:, 0]).argmax()]!r}. Give a positive semidefinite weight."
        )
    return array


def _by_name(value: Any, names: tuple[str, ...], what: str) -> Vector:
    """Lay out a weight whose signals are named. Those that it leaves out weigh nothing."""
    known, whole = {name: k for k, name in enumerate(names)}, np.zeros((len(names), len(names)))
    if len(axes := axes_of(value)) == 2:
        labels = list(dict.fromkeys(next(filter(is_named, axes))))
        at = [find(label, known, "signal", what) for label in labels]
        block = matrix(aligned(value, what, labels, labels), len(at), len(at), what)
        whole[np.ix_(at, at)] = block
        return whole
    for name, number in entries(value, what, "{'signal': weight}"):
        k = find(name, known, "signal", what)
        whole[k, k] = one_number(number, f"{what} for {name!r}")
    return whole


def interval(value: Any, what: str, names: Sequence[Any] | None = None) -> tuple[Vector, Vector]:
    """Read (lower, upper). A side is a number, None if it is free, or an array.

    An array runs over `names`, or else over time.
    """
    if axes := axes_of(value):
        if len(axes) == 2 and not is_named(axes[1]):
            raise ModelError(f"{what} is a table, so name its columns 'lower' and 'upper'.")
        value = aligned(value, what, *[names] * (len(axes) - 1), ("lower", "upper")).T
    try:
        lower, upper = value
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a pair (lower, upper); None frees a side.") from None
    lower, upper = aligned(lower, what, names), aligned(upper, what, names)
    return (
        numbers(-np.inf if lower is None else lower, what, infinite=True),
        numbers(np.inf if upper is None else upper, what, infinite=True),
    )


def check_order(lower: Vector, upper: Vector, what: str) -> None:
    """Refuse limits between which no finite number lies."""
    lower, upper = np.broadcast_arrays(lower, upper)
    if (bad := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ModelError(
            f"{what} is ({lower[bad][0]:g}, {upper[bad][0]:g}), which no value fits. "
            "Give lower <= upper."
        )


def one_number(value: Any, what: str) -> float:
    if (array := numbers(value, what)).ndim:
        raise ModelError(f"{what} must be one number.")
    return float(array)


def positive(value: Any, what: str) -> float:
    """Read one number above zero."""
    array = numbers(value, what)
    if array.ndim or array <= 0:
        raise ModelError(f"{what} is {value!r}. Give one number above 0.")
    return float(array)


def count(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{what} is {value!r}. Give a whole number from {least} up.")
    return int(value)


def entries(value: Any, what: str, example: str) -> Iterable[tuple[Any, Any]]:
    """Read a dictionary, a labelled Series, or the labelled columns of a DataFrame."""
    if (axes := axes_of(value)) and is_named(axes[-1]):
        if axes[-1].has_duplicates:
            raise ModelError(f"{what} has the label {axes[-1][axes[-1].duplicated()][0]!r} twice.")
        return list(value.items())
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must be a dictionary, such as {example}.")
    return value.items()


class UnknownName(ModelError, KeyError):
    """A bad name is a `ModelError` like other bad input, and a `KeyError` to a mapping."""

    def __str__(self) -> str:
        return str(self.args[0])


def find(name: Any, known: Mapping[str, Item], kind: str, owner: str = "The network") -> Item:
    """Look a name up, suggesting the nearest for one that is unknown."""
    if isinstance(name, str) and name in known:
        return known[name]
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"It has {listed(known) or 'none'}."
    raise UnknownName(f"{owner} has no {kind} {name!r}. {hint}")
