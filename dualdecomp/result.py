"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from dualdecomp.arrays import Index, Vector


class Status(StrEnum):
    """How a solve ended."""

    OPTIMAL = "optimal"  #: The point passed every test on the user's own problem.
    INFEASIBLE = "infeasible"  #: `multipliers` prove that no point meets the constraints.
    UNBOUNDED = "unbounded"  #: The objective falls without end along `ray`.
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"  #: Rounding stopped all progress before `tol` was reached.


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """What is proved about the returned point, however the solve ended."""

    #: The optimum of the problem as minimised is at least this; -inf if nothing can be proved.
    lower_bound: float
    #: The returned objective is at most this much worse than the optimum.
    gap: float
    #: No row is violated by more than this, in the row's own units.
    violation: float
    #: No row is violated at all, so the optimum is bracketed from both sides.
    feasible: bool
    #: The columns whose missing bound makes `lower_bound` infinite.
    unbounded_columns: tuple[int, ...] = ()
    #: What the proof takes on trust, if anything.
    assumptions: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure:
    """How the problem splits, in terms of its own columns and rows."""

    blocks: int  #: how many there are
    column_block: Index  #: the block of each column; -1 if presolve took it
    row_block: Index  #: the block of each local row; -1 for a coupling row, -2 if presolve took it
    coupling_rows: Index
    presolve: Mapping[str, int]  #: how often each reduction was applied


class Iterate(NamedTuple):
    """What a `callback` is shown after each step."""

    iteration: int
    x: Vector
    multipliers: Vector


class Progress(NamedTuple):
    """One line of a solve's history."""

    iteration: int
    method: str
    objective: float
    gap: float
    violation: float
    seconds: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of a solve, for the problem as minimised."""

    status: Status
    x: Vector  #: the best point found
    objective: float  #: at `x`; inf if infeasible, -inf if unbounded
    multipliers: Vector  #: positive at a row's upper limit, negative at its lower limit
    bound_multipliers: Vector  #: the same for the variables' bounds
    certificate: Certificate
    structure: Structure
    iterations: Mapping[str, int]  #: by method
    seconds: Mapping[str, float]  #: by phase: "setup", "iterations" and "certificate"
    history: tuple[Progress, ...] = ()
    conflict: tuple[int, ...] = ()  #: if infeasible, rows that cannot hold together
    ray: Vector | None = None  #: if unbounded, the direction of descent

    @property
    def total_iterations(self) -> int:
        """The steps of all methods together."""
        return sum(self.iterations.values())

    def plot(self) -> Any:
        """Draw gap and violation against iterations, and return the Matplotlib figure."""
        from dualdecomp.history import plot_history

        return plot_history(self)

    def __str__(self) -> str:
        from dualdecomp.report import summary

        return summary(self)

    __repr__ = __str__


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a solve. `result` holds the best point so far, with its certificate."""

    def __init__(self, result: Result) -> None:
        super().__init__("The solve was interrupted; this exception's `result` has the best point.")
        self.result = result
