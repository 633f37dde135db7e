"""What a solve returns, and how it reads in words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.extras import require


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
    column_block: Index  #: the block of each column; -1 if it is linking, or presolve took it
    row_block: Index  #: the block of each local row; -1 for a coupling row, -2 if presolve took it
    coupling_rows: Index
    presolve: Mapping[str, int]  #: how often each reduction was applied
    #: The rows that a dual method relaxes: the coupling rows, and any that no block solver keeps.
    #: It is empty where the interior-point method opens the solve.
    dualised_rows: Index = field(default_factory=lambda: np.zeros(0, np.int32))
    #: The columns that several blocks share, and that belong to none.
    linking_variables: Index = field(default_factory=lambda: np.zeros(0, np.int32))

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = dict.fromkeys(("dualised_rows", "linking_variables"), np.zeros(0, np.int32))
        vars(self).update(added | state)  # format 1 has neither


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
    #: The user's objective is the negative of `objective`. The summary shows the user's.
    maximised: bool = False
    #: Where no bound is proved, how far from the optimum the residuals put `x`. It is no proof.
    estimated_gap: float | None = None
    given_up: tuple[str, ...] = ()  #: a sentence on each method that another one took over from
    _to_bound: str = ""  # the user's names for `certificate.unbounded_columns`

    @property
    def total_iterations(self) -> int:
        """The steps of all methods together."""
        return sum(self.iterations.values())

    def plot(self) -> Any:
        """Draw gap and violation against iterations, and return the Matplotlib figure."""
        figure = require("matplotlib.figure", "plot").Figure((7, 4), layout="constrained")
        panel = figure.subplots()
        steps = [line.iteration for line in self.history]
        for name in "gap", "violation":
            values = np.array([getattr(line, name) for line in self.history])
            panel.plot(
                steps, np.where((values > 0) & (values < np.inf), values, np.nan), "o-", label=name
            )
        panel.set(xlabel="iteration", yscale="log", title=f"Status: {self.status}")
        panel.grid(alpha=0.25)
        panel.legend()
        return figure

    def __str__(self) -> str:
        return summary(self)

    __repr__ = __str__


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a solve. `result` holds the best point so far, with its certificate."""

    def __init__(self, result: Result) -> None:
        super().__init__("The solve was interrupted; this exception's `result` has the best point.")
        self.result = result


PROGRESS_HEADING = f"{'step':>8} {'method':<7}{'objective':>16}{'gap':>10}{'violation':>11}{'s':>8}"

_NEXT_STEP = {
    Status.INFEASIBLE: "No point meets all constraints. Relax one of those in result.conflict; "
    "dualdecomp.explain(model, result) names them, and the least change that cures it.",
    Status.UNBOUNDED: "The objective improves without end. Bound a variable that moves along "
    "result.ray, or check the signs of the costs.",
    Status.ITERATION_LIMIT: "This is the best point so far. Raise max_iters, or use it if its gap "
    "and violation are small enough.",
    Status.TIME_LIMIT: "This is the best point so far. Raise time_limit, or use it if its gap and "
    "violation are small enough.",
    Status.INTERRUPTED: "This is the best point so far. Solve again to go on.",
    Status.STALLED: "Rounding stopped all progress. Loosen tol, or bound the variables and write "
    "the model in units that bring its numbers nearer to each other.",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def printable(text: str) -> str:
    """Spell out the control characters in a name, which a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe_structure(structure: Structure) -> str:
    blocks = counted(structure.blocks, "block")
    local = counted(int((structure.row_block >= 0).sum()), "local row")
    coupling = counted(structure.coupling_rows.size, "coupling row")
    lines = [f"structure    {blocks}, {local}, {coupling}"]
    if structure.linking_variables.size:
        lines[0] += f", {counted(structure.linking_variables.size, 'linking variable')}"
    if structure.presolve:
        steps = ", ".join(f"{name}: {count:,}" for name, count in structure.presolve.items())
        lines.append(f"presolve     {steps}")
    return "\n".join(lines)


def progress_line(line: Progress) -> str:
    return (
        f"{line.iteration:>8} {line.method:<7}{line.objective:>16.8g}{line.gap:>10.1e}"
        f"{line.violation:>11.1e}{line.seconds:>8.2f}"
    )


def summary(result: Result, advice: Mapping[Status, str] = _NEXT_STEP) -> str:
    certificate = result.certificate
    steps = ", ".join(f"{count:,} {name}" for name, count in result.iterations.items() if count)
    lines = [
        f"status       {result.status}",
        f"objective    {_as_written(result, result.objective)}",
        *_certificate_lines(result),
        describe_structure(result.structure),
        f"iterations   {steps or 0}",
        f"seconds      {sum(result.seconds.values()):.3f}",
        *(f"assuming     {assumption}" for assumption in certificate.assumptions),
    ]
    if result.status in advice:
        lines.append(f"next         {advice[result.status]}")
    elif result._to_bound:
        lines.append(
            f"next         For a proven gap, give bounds to {printable(result._to_bound)}."
        )
    return "\n".join(lines)


def _as_written(result: Result, value: float) -> str:
    return f"{0.0 - value if result.maximised else value:.9g}"


def _certificate_lines(result: Result) -> list[str]:
    certificate = result.certificate
    if result.status is Status.INFEASIBLE:
        return [f"conflict     {counted(len(result.conflict), 'row')}"]
    if result.status is Status.UNBOUNDED:
        return []
    bound, gap = _as_written(result, certificate.lower_bound), f"{certificate.gap:.1e}"
    if result.estimated_gap is not None:
        gap = f"{result.estimated_gap:.1e} (estimated, not proved)"
    if math.isinf(certificate.lower_bound) and certificate.unbounded_columns:
        bound += (
            f" (no bound is known for {counted(len(certificate.unbounded_columns), 'variable')})"
        )
    return [
        f"{'upper' if result.maximised else 'lower'} bound  {bound}",
        f"gap          {gap}",
        f"violation    {'none' if certificate.feasible else f'{certificate.violation:.1e}'}",
    ]
