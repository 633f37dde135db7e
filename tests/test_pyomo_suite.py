"""Pyomo's own solver tests and test models, imported from its wheel."""

import importlib
import inspect
import pkgutil
import warnings

import pyomo.environ as pyo
import pyomo.solvers.tests.models as models
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.solvers.tests.models.base import all_models

from dualdecomp import ModelError
from dualdecomp_pyomo import DualDecomp
from dualdecomp_pyomo.legacy import LegacyDualDecomp

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from pyomo.contrib.solver.tests.solvers import test_solvers as suite

LEFT_OUT = {
    "test_domain_with_integers": "has integer variables",
    "test_fixed_binaries": "unfixes a binary variable",
    "test_with_gdp": "has binary variables",
    "test_node_limit": "is about branch and bound",
    "test_sos": "has a special ordered set",
    "test_fixed_vars_4": "has the nonconvex equality x == 2 / y",
    "test_presolve_with_zero_coef": "expects the statuses of Ipopt's presolve",
    "test_external_function": "needs a compiled AMPL library, whose convexity is unknown",
}


class Precise(DualDecomp):
    """The suite compares to seven decimal places, which is more than the default `tol` promises."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.config.solver_options["tol"] = 1e-9


def bodies():
    """Pyomo expands each test over its own solvers at import; a closure still holds the body."""
    found = {}
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for name, method in vars(case).items():
            if name.startswith("test_") and method is not None:
                body = inspect.getclosurevars(method).nonlocals["func"]
                found[f"{case.__name__}.{body.__name__}"] = case, body
    return [
        pytest.param(*test, id=name)
        for name, test in found.items()
        if test[1].__name__ not in LEFT_OUT
    ]


@pytest.mark.parametrize(("case", "body"), bodies())
def test_solver_suite(case, body, monkeypatch):
    monkeypatch.setattr(suite, "dual_solvers", [("dualdecomp", Precise)])
    monkeypatch.setitem(pyo.SolverFactory._cls, "dualdecomp_v2", LegacyDualDecomp)
    arguments = case(), "dualdecomp", Precise, None
    body(*arguments[: body.__code__.co_argcount])


def library():
    for module in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"{models.__name__}.{module.name}")
    return [all_models(name) for name in sorted(all_models())]


def built(model_class):
    test = model_class()
    test.generate_model()
    return test.model


#: HiGHS cannot read this model. Each of its twelve variables is held at 1 or -1.
KNOWN = {"LP_compiled": -4}
#: The first two are discrete. The last writes a cone as x² + y² ≤ z², whose body is not convex.
REFUSED = {"MI": "discrete", "SOS": "SOSConstraint", "QCP": r"qc0: z\*\*2.*sqrt"}


@pytest.mark.parametrize("model_class", library(), ids=lambda model: model.description)
def test_model_library(model_class):
    name, model = model_class.description.removesuffix("_kernel"), built(model_class)
    solver = pyo.SolverFactory("dualdecomp")
    for prefix, message in REFUSED.items():
        if name.startswith(prefix):
            with pytest.raises(ModelError, match=message):
                solver.solve(model)
            return
    ours = solver.solve(model)
    if "infeasible" in name or "unbounded" in name:
        assert str(ours.solver.termination_condition) in name
        return
    assert pyo.check_optimal_termination(ours)
    (cost,) = model.component_data_objects(pyo.Objective, active=True)
    if name in KNOWN:
        optimum = KNOWN[name]
    else:
        optimum = SolverFactory("highs").solve(built(all_models(name))).incumbent_objective
    assert pyo.value(cost) == pytest.approx(optimum, rel=1e-5, abs=1e-6)
