"""Refuse data that has no meaning, in the user's own names."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.errors import ModelError
from dualdecomp.form import Form
from dualdecomp.form.labels import Labels
from dualdecomp.runtime.arrays import Mask, Vector
from dualdecomp.runtime.threads import run_slices

_ADVICE = "Replace it by a finite number."


def check_matrices(form: Form, labels: Labels) -> None:
    """Raise `ModelError` for a NaN or an infinity in H or G."""
    if entry := _bad_entry(form.H):
        i, j, value = entry
        raise ModelError(
            f"The objective's coefficient of {labels.column(i)} * {labels.column(j)} is "
            f"{_show(value)}. {_ADVICE}"
        )
    if entry := _bad_entry(form.G):
        i, j, value = entry
        raise ModelError(
            f"The coefficient of {labels.column(j)} in {labels.row(i)} is {_show(value)}. {_ADVICE}"
        )


def check_vectors(form: Form, labels: Labels) -> None:
    """Raise `ModelError` for a NaN, a misplaced infinity, or bounds that cross."""
    if (j := _first_failure(np.isfinite, form.q)) is not None:
        raise ModelError(
            f"The objective's coefficient of {labels.column(j)} is {_show(form.q[j])}. {_ADVICE}"
        )
    if not math.isfinite(form.constant):
        raise ModelError(f"The objective's constant is {_show(form.constant)}. {_ADVICE}")
    for lower, upper, name in (
        (form.lower, form.upper, labels.column),
        (form.row_lower, form.row_upper, labels.row),
    ):
        if (k := _first_failure(_leave_room, lower, upper)) is not None:
            raise ModelError(
                f"No finite value of {name(k)} fits its bounds [{_show(lower[k])}, "
                f"{_show(upper[k])}]. Give numbers with lower <= upper, and use -inf or inf only "
                "for a side that is free."
            )
    if form.cones.rows and not (finite := np.isfinite(form.row_upper[form.linear_rows :])).all():
        i = form.linear_rows + int(finite.argmin())
        raise ModelError(f"A constant in {labels.row(i)} is {_show(form.row_upper[i])}. {_ADVICE}")


def _leave_room(lower: Vector, upper: Vector) -> Mask:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _first_failure(test: Callable[..., Mask], *vectors: Vector) -> int | None:
    passes = all(run_slices(lambda *parts: test(*parts).all(), *vectors))
    return None if passes else int(test(*vectors).argmin())


def _bad_entry(matrix: csr_array) -> tuple[int, int, float] | None:
    if (entry := _first_failure(np.isfinite, matrix.data)) is None:
        return None
    row = np.searchsorted(matrix.indptr, entry, side="right") - 1
    return int(row), int(matrix.indices[entry]), float(matrix.data[entry])


def _show(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:g}"
