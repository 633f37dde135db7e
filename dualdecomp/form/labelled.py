"""Line up pandas objects by their labels, without importing pandas."""

import sys
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError

#: The arguments of `Problem` that run along the variables or the rows, and on which axes.
ALONG_COLUMNS = ("q", 0), ("G", 1), ("H", 0), ("H", 1), ("lower", 0), ("upper", 0)
ALONG_ROWS = ("G", 0), ("row_lower", 0), ("row_upper", 0)


def align(
    arrays: dict[str, Any], axes: tuple[tuple[str, int], ...], names: Any
) -> list[str] | None:
    """Put the pandas objects among `arrays` in one order, and return their labels as text.

    The order is that of `names` if those are the same labels, else that of the first object.
    The index 0, 1, 2, ... beside other labels counts as none.
    """
    if (pandas := sys.modules.get("pandas")) is None:
        return None
    found = [
        (name, axis, arrays[name].axes[axis])
        for name, axis in axes
        if isinstance(arrays[name], pandas.Series | pandas.DataFrame) and axis < arrays[name].ndim
    ]
    labelled = [entry for entry in found if not _is_positions(entry[2])]
    if not labelled:
        return None
    first, _, order = found[0] if _same_labels(found[0][2], labelled[0][2]) else labelled[0]
    if pandas.api.types.is_list_like(names) and hasattr(names, "__len__"):
        order = wanted if _same_labels(wanted := pandas.Index([*names]), order) else order
    for name, axis, index in found:
        if _same_labels(index, order):
            arrays[name] = arrays[name].take(index.get_indexer(order), axis=axis)
        elif not (index.equals(order) or _is_positions(index)):
            raise ModelError(
                f"The labels of {name} do not match those of {first}: {_mismatch(index, order)}. "
                f"Give both the same labels, or pass {name}.to_numpy() to go by position."
            )
    if _is_positions(order):
        return None
    return [", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in order]


def _is_positions(index: Any) -> bool:
    return bool(index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def _same_labels(a: Any, b: Any) -> bool:
    return bool(len(a) == len(b) and a.is_unique and b.is_unique and set(a) == set(b))


def _mismatch(index: Any, order: Any) -> str:
    for one, other, fault in (order, set(index), "is missing"), (index, set(order), "is extra"):
        if odd := [key for key in one if key not in other]:
            return f"{odd[0]!r} {fault}"
    both = order if index.is_unique else index
    return f"{both[both.duplicated()][0]!r} stands twice"
