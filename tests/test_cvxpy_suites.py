"""CVXPY's own tests for solvers, imported from its wheel."""

import pytest
from cvxpy.tests import solver_test_helpers as helpers
from cvxpy.tests import test_qp_solvers

from cvxpy_atoms import quietly
from dualdecomp import DUALDECOMP

SUITES = ("LPs", "QPs", "SOCPs", "ECPs", "MixedCPs", "PCPs", "InfeasibleProblems")
STANDARD = {
    name: getattr(suite, name)
    for suite in (getattr(helpers, f"StandardTest{kind}") for kind in SUITES)
    for name in vars(suite)
    if name.startswith("test_")
}
QUADRATIC = [
    *("abs", "affine_problem", "control", "equivalent_forms_1", "equivalent_forms_2"),
    *("equivalent_forms_3", "huber", "huber_small", "maximize_problem"),
    *("power", "power_matrix", "quad_form", "quad_form_bound", "quad_over_lin"),
    *("regression_1", "regression_2", "rep_quad_form", "smooth_ridge", "sparse_system"),
    "square_affine",
]
#: On a curved cone the point is only as accurate as the root of the gap, and this wants 3e-5.
OPTIONS = {"test_pcp_1": {"tol": 1e-8}}
LEFT_OUT = {
    **{name: "has integer variables" for name in STANDARD if name.startswith("test_mi_")},
    "test_lp_7": "needs the package sdpap",
    "test_qp_bound_attr": "reads a key that only a QpSolver's data has",
    "test_sdp_pcp_1": "has a PSD cone",
    "test_psd_cone": "has a PSD cone",
}


@pytest.mark.parametrize("name", [name for name in STANDARD if name not in LEFT_OUT])
def test_standard_problem(name):
    quietly(STANDARD[name], solver=DUALDECOMP, **OPTIONS.get(name, {}))


@pytest.mark.parametrize("name", QUADRATIC)
def test_quadratic_problem(name):
    if not hasattr(test_qp_solvers, "QPTestBase"):  # they are functions from 1.10 on
        return quietly(getattr(test_qp_solvers, f"test_{name}"), "DUALDECOMP", use_quad_obj=True)
    problems = test_qp_solvers.QPTestBase()
    problems.solve_QP = lambda problem, solver: problem.solve(solver=solver)
    problems.setUp()
    if name == "huber":  # its expected value rests on the random state that this one leaves
        problems.smooth_ridge(DUALDECOMP)
    quietly(getattr(problems, name), DUALDECOMP)
