"""What libraries do with a solver's name, object and options."""

import copy
import json
import pickle
import subprocess
import sys

import cvxpy as cp
import pyomo.environ as pyo
import pytest
from pyomo.opt import OptSolver

from dualdecomp import DUALDECOMP, OptionError


@pytest.mark.parametrize(
    "imports", ["cvxpy, pyomo.environ, dualdecomp", "dualdecomp, cvxpy, pyomo.environ"]
)
def test_the_names_work_in_any_order_of_imports(imports):
    code = f"""import {imports}
assert "DUALDECOMP" in cvxpy.installed_solvers()
assert "dualdecomp" in pyomo.environ.SolverFactory
assert type(cvxpy.__loader__).__name__ == "SourceFileLoader"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_object_passes_wherever_the_name_does():
    assert DUALDECOMP in cp.installed_solvers() and {"DUALDECOMP": 1}[DUALDECOMP]
    assert json.dumps(DUALDECOMP.lower()) == '"dualdecomp"' and f"{DUALDECOMP}" == "DUALDECOMP"
    assert copy.deepcopy(DUALDECOMP) is pickle.loads(pickle.dumps(DUALDECOMP)) is DUALDECOMP
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver_path=[DUALDECOMP]) == pytest.approx(1)


def test_the_pyomo_solver_is_an_optsolver_that_tells_what_it_can_do():
    solver = pyo.SolverFactory("dualdecomp")
    assert isinstance(solver, OptSolver) and solver and solver.name == solver.type == "dualdecomp"
    assert solver.has_capability("quadratic_objective") and not solver.has_capability("integer")


@pytest.mark.parametrize("name", ["mipgap", "MIPGap", "mip_rel_gap", "Crossover", "ratioGap"])
def test_an_option_that_means_nothing_here_gets_a_warning(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x)
    with pytest.warns(UserWarning, match=f"{name} means nothing"):
        pyo.SolverFactory("dualdecomp").solve(m, options={name: 0.01})
    assert m.x.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "ours"), [("eps_abs", "tol"), ("TimeLimit", "time_limit"), ("max_iter", "max_iters")]
)
def test_an_option_that_would_matter_is_never_ignored(name, ours):
    with pytest.raises(OptionError, match=f"Did you mean '{ours}'"):
        cp.Problem(cp.Minimize(cp.Variable(nonneg=True))).solve(solver=DUALDECOMP, **{name: 1})
