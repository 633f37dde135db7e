"""Dual decomposition for convex models, with a certificate for every answer."""

from importlib import import_module
from typing import Any

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.explanation.explanation import Explanation
from dualdecomp.files.reader import read
from dualdecomp.form.declared import BlockCost, Coupling
from dualdecomp.guarantees.promise import Guarantee, guarantee
from dualdecomp.problem import Problem, solve
from dualdecomp.result import Certificate, Interrupted, Iterate, Progress, Result, Status, Structure
from dualdecomp.runtime.imports import import_after
from dualdecomp.version import __version__ as __version__

__all__ = [
    "DUALDECOMP",
    "BlockCost",
    "Certificate",
    "Coupling",
    "Explanation",
    "Guarantee",
    "Interrupted",
    "Iterate",
    "ModelError",
    "OptionError",
    "Problem",
    "Progress",
    "Result",
    "Status",
    "Structure",
    "explain",
    "guarantee",
    "read",
    "solve",
]


def explain(model: Any, result: Result | None = None) -> Explanation:
    """Tell how a `Problem`, or a model of CVXPY, Pyomo or linopy, splits and will be solved.

    It also reads the last solve of a host's model, or the `result` given: the highest prices, the
    cause of an unbounded objective, or a conflict with the least change that cures it. Finding
    that change takes a few solves of its own.
    """
    from dualdecomp.explanation.findings import findings
    from dualdecomp.explanation.reading import read_arrays
    from dualdecomp.form.checks import check_vectors
    from dualdecomp.solver.plan import Plan

    hosts = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if isinstance(model, Problem):
        if model._functions:
            raise ModelError("explain cannot look inside `costs` and `couplings`.")
        reading = read_arrays(model._form, model._labels)
    elif "cvxpy" in hosts and hasattr(model, "solver_stats"):
        reading = import_module("dualdecomp_cvxpy.explaining").read(model)
    elif "pyomo" in hosts and hasattr(model, "component_data_objects"):
        reading = import_module("dualdecomp_pyomo.explaining").read(model)
    elif "linopy" in hosts and hasattr(model, "assign_result"):
        reading = import_module("dualdecomp_linopy.explaining").read(model)
    else:
        hint = " Pass its `model`." * ("pypsa" in hosts)
        raise ModelError(
            "explain takes a Problem, or a model of CVXPY, Pyomo or linopy, "
            f"not {type(model).__name__}.{hint}"
        )
    check_vectors(reading.form, reading.labels)
    plan, result = Plan(reading.form, reading.labels, None), result or reading.last_result
    found = plan.structure.column_block
    used = result.structure.column_block if result else found
    if used.size == found.size and (used != found).any():  # the user gave the blocks
        plan = Plan(reading.form, reading.labels, used.copy())
    sections = findings(reading, plan, result)
    return Explanation(sections, plan.structure, reading.form.G)


def __getattr__(name: str) -> Any:
    """Load CVXPY only for those who ask for its solver."""
    if name == "DUALDECOMP":
        from dualdecomp_cvxpy import DUALDECOMP

        return DUALDECOMP
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


# Libraries take a solver by its name, which a host knows only once its adapter is imported.
import_after("cvxpy", "dualdecomp_cvxpy")
import_after("pyomo.environ", "dualdecomp_pyomo")
