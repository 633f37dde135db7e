"""Keep each constraint's normal form between solves, and read again only what has changed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.errors import InvalidConstraintError
from pyomo.core.base.constraint import ConstraintData, ScalarConstraint

from dualdecomp_pyomo.components import Parts
from dualdecomp_pyomo.errors import TermError, UnsupportedModelError
from dualdecomp_pyomo.host import expand_template
from dualdecomp_pyomo.inputs import Inputs
from dualdecomp_pyomo.lifting import Lifted
from dualdecomp_pyomo.sums import Sum
from dualdecomp_pyomo.walker import Walker

#: Matrix and kernel constraints keep no one expression that shows a change, so they are read anew.
_PLAIN = ConstraintData, ScalarConstraint


class Piece:
    """A constraint, lower ≤ body ≤ upper, or the objective, as last read."""

    __slots__ = ("body", "component", "lifted", "limit_reads", "lower", "reads", "source", "upper")

    def __init__(self, component: Any, source: Any, body: Sum, reads: list[int]) -> None:
        self.component = component
        self.source = source  #: the Pyomo expression, whose identity shows if it was replaced
        self.body = body
        self.reads = reads  #: the inputs of the body
        self.lower, self.upper = -math.inf, math.inf
        self.limit_reads: list[int] = []
        self.lifted: Lifted | None = None


def refusal(component: Any, error: Exception) -> UnsupportedModelError:
    kind = "objective" if hasattr(component, "sense") else "constraint"
    return UnsupportedModelError(f"In the {kind} {component.name}: {error}")


@contextmanager
def blaming(component: Any) -> Iterator[None]:
    """Turn the fault of a term into a refusal that names its constraint or objective."""
    try:
        yield
    except TermError as error:
        raise refusal(component, error) from None


class Reader:
    """Reads one model, again and again. It is of no use after an exception."""

    def __init__(self) -> None:
        self.inputs = Inputs()
        self.objective = Piece(None, None, Sum(), [])
        self.prices = self.objective  #: the objective's linear terms with a mutable factor
        self.constraints: list[Piece] = []

    def read(self, parts: Parts, deadline: float) -> None:
        changed = self.inputs.refresh()
        walker = Walker(self.inputs, deadline)
        self._read_objective(parts.objective, walker, changed)
        known = {id(piece.component): piece for piece in self.constraints}
        self.constraints = []
        for constraint in parts.constraints:
            piece = known.get(id(constraint))
            try:
                if (
                    piece is None
                    or type(constraint) not in _PLAIN
                    or piece.source is not constraint.expr
                    or not changed.isdisjoint(piece.reads)
                ):
                    piece = _read_constraint(constraint, walker)
                elif piece.limit_reads and not changed.isdisjoint(piece.limit_reads):
                    lower, _, upper = constraint.to_bounded_expression()
                    _read_limits(piece, lower, upper, walker)
            except (TermError, InvalidConstraintError) as error:
                raise refusal(constraint, error) from None
            self.constraints.append(piece)

    def _read_objective(self, objective: Any, walker: Walker, changed: set[int]) -> None:
        if objective is None:
            self.objective = self.prices = Piece(None, None, Sum(), [])
            return
        piece, source = self.objective, objective.expr
        is_same = piece.component is objective and piece.source is source
        with blaming(objective):
            if source is None:
                raise TermError("it", "has no expression. Give it one.")
            if not (is_same and changed.isdisjoint(piece.reads)):
                body, reads, prices = walker.read_without_prices(source)
                self.objective = Piece(objective, source, body, reads)
            elif not changed.isdisjoint(self.prices.reads):
                prices = self.prices.source
            else:
                return
            self.prices = Piece(objective, prices, *walker.read_prices(prices))


def _read_constraint(constraint: Any, walker: Walker) -> Piece:
    expand_template(constraint)
    lower, body, upper = constraint.to_bounded_expression()
    if body is None:
        raise TermError("it", "has no expression. Give it one, or deactivate it.")
    source = constraint.expr if type(constraint) in _PLAIN else None
    piece = Piece(constraint, source, *walker.read(body))
    _read_limits(piece, lower, upper, walker)
    return piece


def _read_limits(piece: Piece, lower: Any, upper: Any, walker: Walker) -> None:
    piece.limit_reads, piece.lifted = [], None
    piece.lower = -math.inf if lower is None else _read_limit(piece, lower, walker)
    if upper is None:
        piece.upper = math.inf
    else:
        piece.upper = piece.lower if upper is lower else _read_limit(piece, upper, walker)


def _read_limit(piece: Piece, limit: Any, walker: Walker) -> float:
    if type(limit) is float or type(limit) is int:
        return float(limit)
    total, reads = walker.read(limit)
    if not total.is_constant:
        raise TermError(limit, "is a limit, and must not vary. Write two constraints.")
    piece.limit_reads += reads
    return total.constant
