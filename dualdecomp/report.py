"""Results in words."""

import math
from collections.abc import Mapping

from dualdecomp.result import Progress, Result, Status, Structure

PROGRESS_HEADING = f"{'step':>8} {'method':<7}{'objective':>16}{'gap':>10}{'violation':>11}{'s':>8}"

_NEXT_STEP = {
    Status.INFEASIBLE: "No point meets all constraints. Relax one of those in result.conflict; "
    "dualdecomp.explain(model, result) names them.",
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


def describe_structure(structure: Structure) -> str:
    blocks = counted(structure.blocks, "block")
    local = counted(int((structure.row_block >= 0).sum()), "local row")
    coupling = counted(structure.coupling_rows.size, "coupling row")
    lines = [f"structure    {blocks}, {local}, {coupling}"]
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
        f"objective    {result.objective:.9g}",
        *_certificate_lines(result),
        describe_structure(result.structure),
        f"iterations   {steps or 0}",
        f"seconds      {sum(result.seconds.values()):.3f}",
        *(f"assuming     {assumption}" for assumption in certificate.assumptions),
    ]
    if result.status in advice:
        lines.append(f"next         {advice[result.status]}")
    return "\n".join(lines)


def _certificate_lines(result: Result) -> list[str]:
    certificate = result.certificate
    if result.status is Status.INFEASIBLE:
        return [f"conflict     {counted(len(result.conflict), 'row')}"]
    if result.status is Status.UNBOUNDED:
        return []
    bound = f"{certificate.lower_bound:.9g}"
    if math.isinf(certificate.lower_bound) and certificate.unbounded_columns:
        bound += (
            f" (no bound is known for {counted(len(certificate.unbounded_columns), 'variable')})"
        )
    return [
        f"lower bound  {bound}",
        f"gap          {certificate.gap:.1e}",
        f"violation    {'none' if certificate.feasible else f'{certificate.violation:.1e}'}",
    ]
