"""Turn a Pyomo model into the core's form, reusing all that has not changed since the last time."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import Vector
from dualdecomp_pyomo.assembly import Entries, Keys, Stack
from dualdecomp_pyomo.components import Parts, active_parts, check_model, read_bounds
from dualdecomp_pyomo.errors import TermError
from dualdecomp_pyomo.inputs import FREE
from dualdecomp_pyomo.labels import PyomoLabels
from dualdecomp_pyomo.lifting import Lifted, Lifter
from dualdecomp_pyomo.ranges import Ranges
from dualdecomp_pyomo.reader import Piece, Reader, blaming, refusal
from dualdecomp_pyomo.sums import ROUNDING


@dataclass(frozen=True, eq=False)
class Translation:
    form: Form
    labels: PyomoLabels
    parts: Parts
    sense: int  #: the form minimises the user's objective times this
    #: The largest violation among the constraints without a free variable that were let pass.
    violation: float


def extract(model: Any) -> tuple[Form, PyomoLabels]:
    """Return the form of a model as minimised, and its names, without solving or changing it."""
    translation = Translator().translate(model)
    return translation.form, translation.labels


class Translator:
    """Translates one model, again and again. It is of no use after an exception."""

    def __init__(self) -> None:
        self._reader = Reader()
        self._inputs_when_new = 0
        self._shapes: tuple[int, list[float], list[float]] | None = None
        self._matrices: dict[str, tuple[Entries, csr_array]] = {}

    def translate(self, model: Any, tol: float = 1e-6, deadline: float = math.inf) -> Translation:
        with _collector_paused():
            check_model(model)
            parts = active_parts(model)
            self._read(parts, deadline)
            return self._translate(parts, tol, deadline)

    def _read(self, parts: Parts, deadline: float) -> None:
        # A rolling horizon keeps replacing its variables; starting anew lets the old ones go.
        if len(self._reader.inputs.keys) > 2 * self._inputs_when_new + 100:
            self._reader, self._inputs_when_new = Reader(), 0
        self._reader.read(parts, deadline)
        self._inputs_when_new = self._inputs_when_new or len(self._reader.inputs.keys)

    def _translate(self, parts: Parts, tol: float, deadline: float) -> Translation:
        reader = self._reader
        objective, pieces = parts.objective, reader.constraints
        sense = 1 if objective is None else int(objective.sense)
        keys = self._free_keys()
        variables = [reader.inputs.variables[key] for key in keys.tolist()]
        lower, upper = read_bounds(variables)
        cost, rows = self._lift(sense, keys, lower, upper, deadline)
        column_of = np.zeros(len(reader.inputs.variables) + 1, np.int64)
        column_of[keys] = np.arange(keys.size)
        stack = Stack(cost, rows, column_of, keys.size)
        row_lower, row_upper, violation = _limits(pieces, rows, tol)
        added_lower, added_upper = stack.added_limits()
        endless = np.full(len(stack.terms), np.inf)
        form = Form(
            H=self._matrix("H", stack.hessian(sense)),
            q=sense * (stack.vector(cost.body) + stack.vector(reader.prices.body)),
            constant=sense * (cost.body.constant + reader.prices.body.constant),
            G=self._matrix("G", stack.matrix()),
            row_lower=np.concatenate([row_lower, added_lower]),
            row_upper=np.concatenate([row_upper, added_upper]),
            lower=np.concatenate([lower, -endless]),
            upper=np.concatenate([upper, endless]),
            cones=stack.cones(),
            defines=stack.defines(),
        )
        constraints = parts.constraints
        terms = [(term, constraints[at - 1] if at else objective) for at, term in stack.terms]
        labels = PyomoLabels(variables, constraints, terms, stack.row_terms())
        return Translation(form, labels, parts, sense, violation)

    def _free_keys(self) -> Keys:
        """Return the keys of the variables that are free and occur in an active expression."""
        reader = self._reader
        pieces = (reader.objective, reader.prices, *reader.constraints)
        reads = np.fromiter(chain.from_iterable([piece.reads for piece in pieces]), np.int64)
        occurs = np.zeros(len(reader.inputs.held), bool)
        occurs[reads[reads >= 0]] = True
        return np.flatnonzero(
            occurs & np.array([held is FREE for held in reader.inputs.held], bool)
        )

    def _lift(
        self, sense: int, keys: Keys, lower: Vector, upper: Vector, deadline: float
    ) -> tuple[Lifted, list[Lifted]]:
        reader = self._reader
        cost, pieces, variables = reader.objective, reader.constraints, reader.inputs.variables
        nonlinear = [piece for piece in pieces if not piece.body.is_affine]
        needs_box = nonlinear or not cost.body.is_quadratic
        ranges = self._ranges(keys, lower, upper) if needs_box else Ranges([], [])
        # Convexity and the cones' scales rest on the sense and the bounds.
        shapes, self._shapes = self._shapes, (sense, ranges.lower, ranges.upper)
        is_stale = shapes != self._shapes
        if is_stale or cost.lifted is None:
            with blaming(cost.component):
                cost.lifted = Lifter(ranges, variables, deadline).objective(cost.body, sense)
        for piece in nonlinear:
            if is_stale or piece.lifted is None:
                with blaming(piece.component):
                    lifter = Lifter(ranges, variables, deadline)
                    piece.lifted = lifter.constraint(piece.body, piece.lower, piece.upper)
        for piece in pieces:
            if piece.lifted is None:
                piece.lifted = Lifted(piece.body)
        return cost.lifted, [piece.lifted for piece in pieces if piece.lifted]

    def _ranges(self, keys: Keys, lower: Vector, upper: Vector) -> Ranges:
        """Gather the bounds by key, counting those that are written as constraints."""
        box = np.full((2, len(self._reader.inputs.variables)), [[-np.inf], [np.inf]])
        box[:, keys] = lower, upper
        least, most = box.tolist()
        for piece in self._reader.constraints:
            if len(piece.body.linear) == 1 and piece.body.is_affine:
                ((key, a),) = piece.body.linear.items()
                if a:
                    ends = [(end - piece.body.constant) / a for end in (piece.lower, piece.upper)]
                    low, high = ends if a > 0 else reversed(ends)
                    least[key], most[key] = max(least[key], low), min(most[key], high)
        return Ranges(least, most)

    def _matrix(self, name: str, entries: Entries) -> csr_array:
        """Return the very same object as last time if nothing changed, which the core looks for."""
        if name not in self._matrices or not entries.equals(self._matrices[name][0]):
            self._matrices[name] = entries, entries.build()
        return self._matrices[name][1]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Spare many scans of the whole model. Pyomo's own `PauseGC` fails under threads."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _limits(pieces: list[Piece], rows: list[Lifted], tol: float) -> tuple[Vector, Vector, float]:
    """Move each body's constant into its limits, and let constant rows pass that hold within tol.

    The core sees only the difference, and cannot tell whether that is small for the row.
    """
    constant = np.array([row.body.constant for row in rows], float)
    if not (finite := np.isfinite(constant)).all():
        i = int(finite.argmin())
        fault = f"is {'NaN' if np.isnan(constant[i]) else constant[i]}. Make it a finite number."
        raise refusal(pieces[i].component, TermError("the constant term", fault))
    size = np.array([row.body.size for row in rows], float)
    limits = np.array([[piece.lower for piece in pieces], [piece.upper for piece in pieces]], float)
    limits -= constant
    limits[abs(limits) <= ROUNDING * size] = 0.0
    lower, upper = limits
    excess = np.maximum(lower, -upper)
    passes = [
        i for i in np.flatnonzero((excess > 0) & (excess <= tol * size)) if not rows[i].body.linear
    ]
    lower[passes], upper[passes] = -np.inf, np.inf
    return lower, upper, float(excess[passes].max(initial=0.0))
