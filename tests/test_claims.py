"""Fields of a result that no other test would miss if their sign or their condition were wrong."""

import cvxpy as cp
import numpy as np
import pytest

from cvxpy_atoms import quietly
from dualdecomp import BlockCost, Coupling, Problem, guarantee, solve
from dualdecomp.certificate.certifier import Certifier
from dualdecomp.form import Point
from dualdecomp_cvxpy.solver import read_problem

SQUARE = BlockCost(function=lambda x: (x @ x / 2, x), convexity=1, smoothness=1)


def test_a_point_outside_a_domain_is_not_feasible():
    x = cp.Variable(bounds=[-2, -1])
    form, _ = quietly(read_problem, cp.Problem(cp.Minimize(-cp.log(x))))
    zeros = np.zeros(form.columns)
    found = Certifier(form, zeros).assess(Point(zeros - 1, np.zeros(form.rows), zeros))
    assert not found.certificate.feasible


@pytest.mark.parametrize("algorithm", ["auto", "idfg"])
def test_own_functions_price_an_upper_bound_positive_and_a_lower_one_negative(algorithm):
    result = solve(Problem(q=[-3, 5], lower=-1, upper=1, costs=[SQUARE]), algorithm=algorithm)
    assert result.bound_multipliers == pytest.approx([2, -4])


def test_the_bounds_multipliers_cancel_those_of_a_coupling_in_conflict():
    total = Coupling(function=lambda x: (x.sum(), [1, 1]), upper=1, lipschitz=2, smoothness=0)
    result = solve(Problem(q=[0, 0], lower=1, upper=2, costs=[SQUARE], couplings=[total]))
    assert result.status == "infeasible" and result.multipliers[0] > 0
    assert result.bound_multipliers == pytest.approx([-result.multipliers[0]] * 2)


def test_a_counted_run_keeps_its_gap_true_when_its_first_bound_is_the_best():
    problem = Problem(H=[[2, 1.9], [1.9, 2]], q=[-4, -4], G=[[1, 0]], row_upper=2.5)
    result, optimum = guarantee(problem, 5.0, slater=[0, 0]).run(), -16 / 3.9
    assert result.total_iterations == 0
    assert result.certificate.lower_bound <= optimum
    assert result.certificate.gap >= result.objective - optimum > 1
