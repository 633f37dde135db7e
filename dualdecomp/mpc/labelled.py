"""pandas objects are read by their labels, or refused. pandas itself is never imported."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from dualdecomp.errors import ModelError


def axes_of(value: Any) -> list[Any]:
    """Return the index of a Series, the index and columns of a DataFrame, or else nothing."""
    return value.axes if hasattr(value, "iloc") else []


def is_named(axis: Any) -> bool:
    """Tell labels from positions, which are rising whole numbers."""
    return not (all(isinstance(label, Integral) for label in axis) and list(axis) == sorted(axis))


def has_names(value: Any) -> bool:
    return any(map(is_named, axes_of(value)))


def aligned(value: Any, what: str, *names: Sequence[Any] | None) -> Any:
    """Put each labelled axis in the order of its `names`. None leaves an axis as it is."""
    if not (axes := axes_of(value)):
        return value
    array = value.to_numpy()
    for number, (axis, wanted) in enumerate(zip(axes, names, strict=False)):
        if wanted is None or not is_named(axis):
            continue
        place = {label: k for k, label in enumerate(axis)}
        if len(axis) != len(wanted) or place.keys() != set(wanted):
            raise ModelError(
                f"{what} has the labels {listed(axis)}, but needs {listed(wanted)}. Rename them, "
                "or pass .to_numpy() to go by position."
            )
        array = array.take([place[label] for label in wanted], number)
    return array


def listed(names: Any, most: int = 8) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)
