"""Every use of CVXPY's private names. Check this file when the cap on CVXPY's version is raised.

The rest of the adapter imports only from here, `cvxpy`, `cvxpy.constraints` and `cvxpy.settings`.
"""

import os
from collections.abc import Callable
from fractions import Fraction
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
from cvxpy import Constant, Constraint, Maximize, PowerApprox, Problem, Variable, reshape, transpose
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import solving_chain
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.utilities.power_tools import gm_constrs, is_power2
from scipy.sparse import csc_array

from dualdecomp.runtime.arrays import Vector
from dualdecomp_cvxpy.expressions import is_small

__all__ = ["Leaf", "Solution", "failure_solution"]

REARRANGEMENTS = (index, special_index, reshape, transpose, Hstack, Vstack, Concatenate)
#: Atoms that hold a problem of their own, by class and by the name that users know.
NESTED_ATOMS = {
    "indicator": "indicator",
    "PartialProblem": "partial_optimize",
    "perspective": "perspective",
    "PerspectiveAtom": "perspective",
    "SuppFuncAtom": "suppfunc",
}


class Source(NamedTuple):
    """The user's problem and the reductions that it goes through. CVXPY shows a solver neither."""

    objective: Any
    constraints: list[Constraint]
    variables: list[Variable]
    reductions: list[Any]

    @property
    def is_maximised(self) -> bool:
        return isinstance(self.objective, Maximize)

    def new_ids(self) -> tuple[dict[int, list[int]], dict[int, int]]:
        """Map the ids of variables, and of constraints, to those that stand for them."""
        chain = Chain(reductions=self.reductions)
        return chain.compose_var_id_map(), chain.compose_constr_id_map()


class Solver(ConicSolver):
    """A conic solver that is told its `Source`, and may rewrite atoms before CVXPY expands them."""

    def for_source(self, source: Source) -> "Solver":
        """Return the solver that is to end the chain of this one problem."""
        raise NotImplementedError

    def expand(self, atom: Any, args: list[Any], usual: Callable[..., Any]) -> Any:
        """Return `usual(atom, args)`, an expression with its constraints, or a correction."""
        raise NotImplementedError

    def refuse_semidefinite(self) -> None:
        raise NotImplementedError

    def refuse_integers(self) -> None:
        raise NotImplementedError

    def can_solve(self, problem_form: Any) -> bool:
        if super().can_solve(problem_form):
            return True
        if problem_form.is_mixed_integer():
            self.refuse_integers()
        if any("PSD" in cone.__name__ or "OpRel" in cone.__name__ for cone in problem_form.cones()):
            self.refuse_semidefinite()
        return False

    def formatted(self, compiled: Any) -> Any:
        """Sort the rows cone by cone. From 1.10 on, CVXPY has done so."""
        if compiled.formatted:
            return compiled
        return ConicSolver.format_constraints(compiled, self.EXP_CONE_ORDER)


class _Expansion(Dcp2Cone):
    solver: Solver

    def canonicalize_expr(self, expr: Any, args: Any, affine_above: bool) -> Any:  # type: ignore[override]
        usual: Any = super().canonicalize_expr
        return self.solver.expand(expr, args, lambda *given: usual(*given, affine_above))


def install(solver: Solver) -> None:
    """Make the solver known by name, and adapt the chains that end in it, but no others."""
    SOLVER_MAP_CONIC[solver.name()] = solver
    usual = solving_chain._build_solving_chain

    @wraps(usual)
    def build(problem: Problem, chosen: Any, *rest: Any, **named: Any) -> Any:
        if not isinstance(chosen, Solver) or not problem.variables():
            return usual(problem, chosen, *rest, **named)
        if not (named.get("canon_backend") or os.environ.get("CVXPY_DEFAULT_CANON_BACKEND")):
            named["canon_backend"] = _backend(problem, chosen, named.get("gp", False))
        chain = usual(problem, chosen, *rest, **named)
        _adapt(chain, problem, chosen)
        return chain

    solving_chain._build_solving_chain = build  # type: ignore[assignment]


def _backend(problem: Problem, solver: Solver, gp: bool) -> str:
    """Choose COO, which alone stays linear in the number of blocks, unless the problem is small.

    DIFFENGINE, new in 1.10, then takes half the time, but cannot tell what a Parameter reaches.
    """
    is_eligible = getattr(solving_chain, "_diffengine_eligible", None)
    if is_eligible and not problem.parameters() and is_small(problem):
        return "DIFFENGINE" if is_eligible(problem, gp, solver) else "COO"
    return "COO"


def _adapt(chain: Any, problem: Problem, solver: Solver) -> None:
    # Some bounds that CVXPY derives for its own columns are false, such as zero for that of
    # abs(2 * (A @ x)) with a free x. The rows imply the true ones, and the user's own still pass.
    chain.solver_context.solver_supports_bounds = False
    for k, reduction in enumerate(chain.reductions):
        if isinstance(reduction, Dcp2Cone):
            chain.reductions[k] = _Expansion(None, reduction.quad_obj, chain.solver_context)
            chain.reductions[k].solver = solver
    parts = problem.objective, problem.constraints, problem.variables(), chain.reductions[:-1]
    chain.solver = chain.reductions[-1] = solver.for_source(Source(*parts))


def last_keywords(problem: Problem) -> dict[str, Any] | None:
    """Return the keywords with which `get_problem_data` finds the problem compiled for us."""
    cache: Any = problem._cache
    if cache.solving_chain is None or not isinstance(cache.solving_chain.solver, Solver):
        return None
    solver, gp, ignore_dpp, use_quad_obj, *backend = cache.key
    options = {} if use_quad_obj is None else {"use_quad_obj": use_quad_obj}
    keywords = {"solver": solver, "gp": gp, "ignore_dpp": ignore_dpp, "solver_opts": options}
    return keywords | {"canon_backend": backend[0] if backend else None}


def loses_its_domain(atom: Any) -> bool:
    """Tell whether CVXPY's cones for a power let its argument go negative.

    It writes t ≥ uᵖ as |u| ≤ t^(1/p). That implies u ≥ 0 only if u has to fill a spare place in
    the tower of cones, and none is spare for p = 4/3 or 1.6.
    """
    if not isinstance(atom, PowerApprox) or atom.is_constant() or atom.args[0].is_nonneg():
        return False
    power: Any = atom
    is_fractional = power.p_used > 1 and not float(power.p.value).is_integer()
    return bool(is_fractional and is_power2(Fraction(power.p_used).numerator))


def power_with_domain(power: Any, u: Any) -> tuple[Variable, Any]:
    """Bound |u| by the geometric mean of t^(1/p) and u itself, which cannot then be negative."""
    t, ones = Variable(power.shape), Constant(np.ones(power.shape))
    weights = (*(weight / 2 for weight in power.w), Fraction(1, 2))
    return t, gm_constrs(u, [t, ones, u], weights)


class Tensors(NamedTuple):
    """Each has a row for each entry of its matrix, and a column for each entry of θ."""

    P: csc_array | None
    q: csc_array  #: with the constant last
    A: csc_array  #: with b last
    lower: csc_array | None
    upper: csc_array | None


class Compiled:
    """CVXPY's cone program: minimise ½ xᵀPx + qᵀx + constant with Ax + b in the cones."""

    def __init__(self, program: Any) -> None:
        self.program = program
        self.variables: list[Variable] = list(program.variables)
        self.constraints: list[Constraint] = list(program.constraints)
        self.first_column: dict[int, int] = program.var_id_to_col
        self.x: Variable = program.x
        self.dims = program.cone_dims
        #: The DIFFENGINE backend has none; it evaluates the expressions anew.
        self.tensors = None
        if hasattr(program, "lb_tensor"):
            bounds = program.lb_tensor, program.ub_tensor
            self.tensors = Tensors(program.P, program.q, program.A, *bounds)
        elif not program.parameters:
            program.extractor = None  # it has done its work, and could not be pickled

    def theta(self) -> Vector:
        """Stack the Parameters' values into θ, which ends with a 1 for the constants."""
        program = self.program
        theta = np.ones(program.total_param_size + 1)
        for parameter in program.parameters:
            first = program.param_id_to_col[parameter.id]
            theta[first : first + parameter.size] = np.ravel(parameter.value, order="F")
        return theta

    def evaluate(self) -> tuple[Any, ...]:
        """Return P or None, q, the constant, A, b, and each side's bounds or None."""
        program = self.program
        is_quadratic = program.has_quad_obj if self.tensors is None else program.P is not None
        *P, q, constant, A, b = program.apply_parameters(quad_obj=is_quadratic)
        return P[0] if P else None, q, constant, A, b, program.lower_bounds, program.upper_bounds

    def stored_layout(self) -> Any:
        """Return the layout that the first release left in a problem, if it has been unpickled."""
        return getattr(getattr(self.program, "dualdecomp_program", None), "layout", None)
