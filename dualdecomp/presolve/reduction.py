"""What every presolve step provides."""

from typing import Protocol

from dualdecomp.form import Form, Point
from dualdecomp.runtime.arrays import Index


class Reduction(Protocol):
    """A rewriting of a form that keeps its optimal value, beside its inverse.

    Each module has a `find(form)` that does the work on the matrices and returns a reduction, or
    None if there is nothing to do. `reduce` handles only vectors, so a re-solve repeats just that.
    """

    name: str  #: what `count` counts: "rows turned into bounds"
    count: int
    columns: Index  #: for each column that is left, its former position; -1 if it is new
    rows: Index  #: the same for the rows

    def reduce(self, form: Form) -> Form | None:
        """Rewrite a form with the matrices that `find` saw, or return None if it no longer fits.

        Every call returns the very same matrix objects.
        """

    def postsolve(self, form: Form, point: Point) -> Point:
        """Carry a point of the reduced form back to `form`, multipliers included."""
