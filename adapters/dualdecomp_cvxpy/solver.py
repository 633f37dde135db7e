"""The solver object that CVXPY calls."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

from cvxpy import Problem, SolverError, settings
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, Zero

from dualdecomp.errors import ModelError
from dualdecomp.form import Form
from dualdecomp.form.checks import check_matrices
from dualdecomp.form.sharing import share, together
from dualdecomp.options import parse_options
from dualdecomp.ranks import Ranks
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.threads import using_threads
from dualdecomp.solver import Memory
from dualdecomp.solver.as_written import solve_as_written
from dualdecomp_cvxpy import atoms, host
from dualdecomp_cvxpy.blocks import column_blocks
from dualdecomp_cvxpy.host import Compiled, Solution, Source, failure_solution
from dualdecomp_cvxpy.layout import Layout
from dualdecomp_cvxpy.program import Program
from dualdecomp_cvxpy.sharing import shared_entries

_NAME = "DUALDECOMP"
_PROGRAM, _SNAPSHOT = "dualdecomp_program", "dualdecomp_snapshot"
_NESTED = sorted(set(host.NESTED_ATOMS.values()))
_CITATION = """@misc{necoara_nedelcu,
  author = {Necoara, Ion and Nedelcu, Valentin},
  title = {Rate analysis of inexact dual first order methods:
           Application to distributed MPC for network systems},
}"""


class DualDecomp(host.Solver):
    """Each problem gets a copy to keep its state in, so threads can share `DUALDECOMP`."""

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, ExpCone, PowCone3D]  # type: ignore[list-item]  # noqa: RUF012
    EXP_CONE_ORDER = [0, 1, 2]  # type: ignore[assignment]  # noqa: RUF012
    BOUNDED_VARIABLES = True

    def __init__(self, source: Source | None = None) -> None:
        super().__init__()
        self._source = source
        self._program: Program | None = None

    def for_source(self, source: Source) -> "DualDecomp":
        return DualDecomp(source)

    def __reduce__(self) -> str | tuple[Any, ...]:
        # A second `DUALDECOMP` would make an unpickled problem compile again.
        return _NAME if self._source is None else (DualDecomp, (self._source,))

    def __repr__(self) -> str:
        return _NAME

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """The solver is imported with this module."""

    def cite(self, data: Any) -> str:
        return _CITATION

    def supports_quad_obj(self) -> bool:
        return True

    def expand(self, atom: Any, args: list[Any], usual: Callable[..., Any]) -> Any:
        return atoms.expand(atom, args, usual)

    def refuse_semidefinite(self) -> None:
        """Give the reason, which CVXPY's own message leaves out."""
        raise SolverError(
            "DUALDECOMP does not solve semidefinite programs, and this problem needs a PSD "
            "cone: for a constraint with >>, a PSD variable, or an atom such as lambda_max, "
            "log_det or a matrix norm. Use a solver for those, such as CLARABEL or SCS."
        )

    def refuse_integers(self) -> None:
        raise SolverError(
            "DUALDECOMP solves continuous problems, and this one has integer or Boolean variables. "
            "Relax them, or use a solver for those, such as HIGHS or SCIP."
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Evaluate the Parameters.

        Coefficients go under our own keys, or CVXPY would refuse a NaN without saying where it is.
        """
        program = self._program
        if program is None or program.compiled.program is not problem:
            program = Program(Compiled(self.formatted(problem)), self._source)
            self._program = program if self._source else None
        snapshot = program.evaluate()
        data = {
            settings.PARAM_PROB: program.compiled.program,
            settings.DIMS: program.compiled.dims,
            settings.LOWER_BOUNDS: snapshot.lower,
            settings.UPPER_BOUNDS: snapshot.upper,
            _PROGRAM: program,
            _SNAPSHOT: snapshot,
        }
        return data, {self.VAR_ID: program.compiled.x.id, _PROGRAM: program}

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> Result:
        started = time.perf_counter()
        program: Program = data[_PROGRAM]
        given = {"verbose": verbose, "warm_start": warm_start, **(solver_opts or {})}
        given.pop("use_quad_obj", None)  # meant for CVXPY
        if solver_cache is not None and _NAME not in solver_cache:
            solver_cache[_NAME] = Memory()
        memory = None if solver_cache is None else solver_cache[_NAME]
        with together(given.pop("comm", None)) as ranks:
            layout, shared = program.layout, given.pop("shared", None)
            if given.get("blocks") is not None:
                given["blocks"] = column_blocks(given["blocks"], layout)
            options = parse_options(given)
            with using_threads(options.threads if ranks.size == 1 else 1):
                form = program.form(data[_SNAPSHOT])
            if program.compiled.tensors is None:  # a NaN coefficient has then spoilt b too
                check_matrices(form, layout)
            form = share(form, ranks, shared_entries(shared, form, layout), layout)
            maximised = self._source is not None and self._source.is_maximised
            result = solve_as_written(form, options, layout, memory, started, maximised=maximised)
            return _for_the_user(result, layout, ranks)

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        result, setup = solution, solution.seconds.get("setup", 0.0)
        stats = {
            settings.SETUP_TIME: setup,
            settings.SOLVE_TIME: sum(result.seconds.values()) - setup,
            settings.NUM_ITERS: result.total_iterations,
            settings.EXTRA_STATS: result,
        }
        if result.status is Status.UNBOUNDED:
            return failure_solution(settings.UNBOUNDED, stats)
        # Copies, so that writing to a variable's value cannot change the result.
        duals = _duals(inverse_data[_PROGRAM], result.multipliers.copy())
        if result.status is Status.INFEASIBLE:
            return failure_solution(settings.INFEASIBLE, stats, duals)
        status = settings.OPTIMAL if result.status is Status.OPTIMAL else settings.USER_LIMIT
        values = {inverse_data[self.VAR_ID]: result.x.copy()}
        return Solution(status, result.objective, values, duals, stats)


def _for_the_user(result: Result, layout: Layout, ranks: Ranks) -> Result:
    """Restate the certificate where CVXPY measures the user's model otherwise than its rows."""
    certificate = result.certificate
    if ranks.any(layout.is_complex):  # an equality has a real and an imaginary row
        certificate = replace(certificate, violation=certificate.violation * math.sqrt(2))
    if nested := [name for name in _NESTED if ranks.any(name in layout.nested_atoms)]:
        note = f"The rows within {', '.join(nested)} count as constraints, not as a value."
        certificate = replace(certificate, assumptions=(*certificate.assumptions, note))
    return result if certificate is result.certificate else replace(result, certificate=certificate)


def _duals(program: Program, y: Vector) -> dict[int, Any]:
    layout, unseen = program.layout, program.definitions.constraint_ids
    return {
        constraint.id: float(y[first]) if stop - first == 1 else y[first:stop]
        for constraint, (first, stop) in zip(
            layout.constraints, pairwise(layout.first_row), strict=True
        )
        if constraint.id not in unseen
    }


class _Named(str, DualDecomp):
    """The solver and its name in one, since libraries look names up, compare and store them."""

    __reduce__, __repr__ = DualDecomp.__reduce__, DualDecomp.__repr__

    def __init__(self, name: str) -> None:
        DualDecomp.__init__(self)


DUALDECOMP = _Named(_NAME)
host.install(DUALDECOMP)


def compiled_with(problem: Problem) -> dict[str, Any]:
    """Return the keywords of the last compilation for this solver, or those that one needs."""
    is_geometric = not problem.is_dcp() and problem.is_dgp()
    return host.last_keywords(problem) or {"solver": DUALDECOMP, "gp": is_geometric}


def read_problem(problem: Problem) -> tuple[Form, Layout]:
    """Return the form that a solve would see and its labels, without solving."""
    if not problem.variables():
        raise ModelError("The problem has no variables.")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ModelError(f"The Parameter {parameter.name()} has no value. Give it one.")
    data, _, _ = problem.get_problem_data(**compiled_with(problem))
    program: Program = data[_PROGRAM]
    return program.form(data[_SNAPSHOT]), program.layout
