import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxpy_atoms import BACKENDS, MIX, quietly
from dualdecomp import DUALDECOMP, ModelError, OptionError, Result, Status
from dualdecomp_cvxpy.blocks import column_blocks
from dualdecomp_cvxpy.solver import read_problem


def assert_agrees_with_clarabel(problem, duals=True, **options):
    def answer():
        prices = [c.dual_value for c in problem.constraints if duals]
        values = [v.value for v in problem.variables()]
        return np.hstack([np.ravel(sp.coo_array(v).toarray() if sp.issparse(v) else v)
                          for v in (problem.value, *values, *prices)])  # fmt: skip

    quietly(problem.solve, solver=DUALDECOMP, **options)
    assert problem.status == cp.OPTIMAL
    ours = answer()
    quietly(problem.solve, solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, **options)
    assert ours == pytest.approx(answer(), abs=2e-3, rel=1e-3)


def test_importing_the_core_does_not_load_cvxpy():
    code = "import sys, dualdecomp; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("sense", [cp.Minimize, lambda cost: cp.Maximize(-cost)])
def test_values_duals_and_statistics(sense):
    x = cp.Variable((2, 2), bounds=[-5, 1.5])
    rows = [cp.sum(x, axis=0) == [1, 2], x[0, 0] >= 0.9, cp.norm1(x[:, 1]) <= 9]
    problem = cp.Problem(sense(cp.sum_squares(x - np.array([[1, 2], [3, 7]])) + 4), rows)
    problem.solve(solver=DUALDECOMP)
    stats, result = problem.solver_stats, problem.solver_stats.extra_stats
    assert isinstance(result, Result) and stats.num_iters == result.total_iterations
    assert result.objective == pytest.approx(abs(problem.value))
    before = result.x.copy()
    x.value[:] = 0
    assert np.array_equal(result.x, before)
    assert_agrees_with_clarabel(problem)


@pytest.mark.parametrize(
    "attributes",
    [{"symmetric": True}, {"diag": True}, {"sparsity": ([0, 2], [1, 0])}, {"nonneg": True}],
    ids=str,
)
def test_entries_are_found_under_each_attribute(attributes):
    x = cp.Variable((3, 3), name="m", **attributes)
    target = np.arange(1.0, 10).reshape(3, 3) ** 1.5
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))
    quietly(problem.solve, solver=DUALDECOMP)
    form, layout = read_problem(problem)
    value = quietly(lambda: sp.coo_array(x.value).toarray())
    found = {j: layout.variable_at(j) for j in range(form.columns) if layout.variable_at(j)}
    assert len(found) == np.unique(value[value != 0]).size
    for j, (variable, entry) in found.items():
        assert variable is x and layout.column(j) == f"m{list(entry)}"
        assert problem.solver_stats.extra_stats.x[j] == pytest.approx(value[entry])


def test_rows_lead_back_to_the_users_constraints():
    x = cp.Variable((2, 3))
    rows = [(x <= 1).set_label("cap"), cp.norm1(x[0] - 1) <= 2, cp.sum(x) == 3]
    form, layout = read_problem(cp.Problem(cp.Minimize(cp.max(x[1])), rows))
    names = [layout.row(i) for i in range(form.rows)]
    assert names == [
        "constraints[2]",
        *["a term of the objective"] * 3,
        *(f"cap[{i}, {j}]" for j in range(3) for i in range(2)),
        *["a term of constraints[1]"] * 6,
        "constraints[1]",
    ]
    assert layout.constraint_at(1) is None
    assert all(layout.constraint_at(i).constraint is rows[1] for i in range(10, 17))


def test_bad_data_is_named_and_values_stay():
    x = cp.Variable((2, 2), name="power", value=np.ones((2, 2)))
    bad = np.array([[1, np.nan], [1, 1]])
    for cost, rows, message in [
        (cp.sum(cp.multiply(bad, x)), [x >= 0], r"objective.*power\[0, 1\].*NaN"),
        (cp.sum(x), [x >= 0, x <= bad], r"constraints\[1\]\[0, 1\].*NaN"),
        (cp.sum(x), [cp.sum(cp.multiply(bad, x)) == 1], r"power\[0, 1\] in constraints\[0\]"),
        (cp.sum_squares(x - bad), [], r"a term of the objective.*NaN"),
        (cp.sum_squares(x) + np.inf, [], r"constant is inf"),
    ]:
        with pytest.raises(ModelError, match=message):
            cp.Problem(cp.Minimize(cost), rows).solve(solver=DUALDECOMP)
    with pytest.raises(OptionError, match="Did you mean 'max_iters'"):
        cp.Problem(cp.Minimize(cp.sum_squares(x))).solve(solver=DUALDECOMP, max_iter=3)
    assert np.array_equal(x.value, np.ones((2, 2)))


def test_semidefinite_and_integer_problems_are_refused_by_name():
    m, k = cp.Variable((2, 2), symmetric=True), cp.Variable(integer=True)
    for cost, rows, message in [
        (cp.trace(m), [m >> 0], "semidefinite"),
        (cp.lambda_max(m), [], "semidefinite"),
        (cp.trace(cp.Variable((2, 2), PSD=True)), [], "semidefinite"),
        (k, [k >= 0.5], "integer"),
    ]:
        with pytest.raises(cp.SolverError, match=message):
            cp.Problem(cp.Minimize(cost), rows).solve(solver=DUALDECOMP)


def test_a_limit_returns_a_point():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [MIX @ x >= 1, cp.abs(x) <= 2])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=DUALDECOMP, max_iters=1)
    assert problem.status == cp.USER_LIMIT and np.isfinite(x.value).all()
    assert problem.solver_stats.extra_stats.status is Status.ITERATION_LIMIT


def test_no_parameter_goes_stale():
    rng = np.random.default_rng(0)
    parameters = {
        "matrix": cp.Parameter((2, 3)),
        "limit": cp.Parameter(2),
        "gain": cp.Parameter(3),
        "weight": cp.Parameter(nonneg=True),
        "top": cp.Parameter(3),
        "fee": cp.Parameter(),
    }
    matrix, limit, gain, weight, top, fee = parameters.values()
    x, capped = cp.Variable(3), cp.Variable(3, bounds=[-1, top])
    cost = weight * cp.sum_squares(x) - gain @ x + cp.norm1(capped) + fee
    rows = [matrix @ x <= limit]
    for parameter in parameters.values():
        parameter.value = rng.uniform(1, 2, parameter.shape)
    problem = cp.Problem(cp.Minimize(cost), rows)
    last, _ = read_problem(problem)
    for name, parameter in 2 * list(parameters.items()):
        if parameter.shape:  # in place, and with a new pattern of zeros
            parameter.value[...] = rng.uniform(1, 2, parameter.shape) * (
                rng.random(parameter.shape) < 0.7
            )
        else:
            parameter.value = rng.uniform(1, 2)
        form, fresh = read_problem(problem)[0], read_problem(cp.Problem(cp.Minimize(cost), rows))[0]
        for field in ("q", "constant", "row_lower", "row_upper", "lower", "upper", "defines"):
            assert np.array_equal(getattr(form, field), getattr(fresh, field)), (name, field)
        assert (form.G != fresh.G).nnz == (form.H != fresh.H).nnz == 0 and form.G.data.all()
        assert (form.G is last.G and form.H is last.H) == (name not in ("matrix", "weight"))
        last = form


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("size", [1, 3])
def test_a_problem_without_rows_follows_its_parameters(backend, size):
    x, gain, weight = cp.Variable(size), cp.Parameter(size), cp.Parameter(nonneg=True)
    for scale in (1, weight):
        problem = cp.Problem(cp.Minimize(scale * cp.sum_squares(x) - gain @ x))
        for gain.value, weight.value in [
            (np.full(size, g), w) for g, w in [(2, 1), (6, 1), (6, 3)]
        ]:
            quietly(problem.solve, solver=DUALDECOMP, canon_backend=backend)
            assert x.value == pytest.approx(gain.value / (2 * getattr(scale, "value", 1)), rel=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_single_row_follows_its_parameter(backend):
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) >= total])
    for total.value in (2.0, 0.0, 6.0, -np.inf):
        quietly(problem.solve, solver=DUALDECOMP, canon_backend=backend)
        assert x.value == pytest.approx(np.full(2, max(total.value, 0) / 2), abs=1e-4)


def test_a_solved_problem_can_be_pickled_and_solved_again():
    x, total = cp.Variable(3), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 5)), [cp.sum(x) <= total])
    problem.solve(solver=DUALDECOMP)
    copy = pickle.loads(pickle.dumps(problem))
    copy.parameters()[0].value = 6.0
    assert copy.solve(solver=DUALDECOMP) == pytest.approx(27, rel=1e-5)
    assert pickle.loads(pickle.dumps(DUALDECOMP)) is DUALDECOMP


def test_problems_that_cvxpy_rewrites_first():
    z = cp.Variable(2, complex=True)
    cost = cp.sum_squares(z - np.array([1 + 2j, 3 - 1j])) + cp.norm1(z)
    assert_agrees_with_clarabel(cp.Problem(cp.Minimize(cost), [cp.sum(z) == 1j]), duals=False)

    width, height = cp.Variable(pos=True, bounds=[0.5, 1.5]), cp.Variable(pos=True)
    area = cp.Problem(cp.Maximize(width * height), [width + height <= 6])
    assert_agrees_with_clarabel(area, gp=True)

    x = cp.Variable()
    inner = cp.Variable(bounds=[2, 3])
    nested = cp.Problem(cp.Minimize(cp.square(x - inner) + inner), [inner >= x])
    cost = cp.transforms.partial_optimize.partial_optimize(nested, [inner], [x])
    assert cp.Problem(cp.Minimize(cost)).solve(solver=DUALDECOMP) == pytest.approx(2, abs=1e-4)

    y = cp.Variable(pos=True)
    ratio = cp.Problem(cp.Maximize(cp.sqrt(x) / y), [x + 1 <= y])
    assert quietly(ratio.solve, solver=DUALDECOMP, qcp=True) == pytest.approx(0.5, abs=1e-3)


def test_atoms_that_hold_a_problem_are_solved_and_mentioned():
    x, y, s = cp.Variable(2), cp.Variable(2), cp.Variable(nonneg=True)
    support = cp.suppfunc(y, [cp.norm1(y) <= 1, cp.sum(y) == 0.5])
    for name, cost in [
        ("suppfunc", support(x) + cp.sum_squares(x - 3)),
        ("perspective", cp.perspective(cp.sum_squares(x), s) + s + cp.sum_squares(x - 3)),
    ]:
        problem = cp.Problem(cp.Minimize(cost))
        optimum = quietly(problem.solve, solver=cp.CLARABEL)
        assert quietly(problem.solve, solver=DUALDECOMP) == pytest.approx(optimum, rel=1e-5)
        assert problem.status == cp.OPTIMAL
        assert name in problem.solver_stats.extra_stats.certificate.assumptions[-1]


def test_the_name_serves_once_the_adapter_is_imported():
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1) + 2))
    assert problem.solve(solver="dualdecomp") == pytest.approx(2)
    assert problem.solver_stats.solver_name == "DUALDECOMP"


def test_the_violation_covers_the_modulus_of_a_complex_row():
    z = cp.Variable(3, complex=True)
    rows = [cp.abs(z) <= 1, cp.sum(z) == 1 + 1j]
    problem = cp.Problem(cp.Minimize(cp.norm2(z - np.array([1j, 2, 3 + 1j]))), rows)
    for steps in range(1, 5):
        quietly(problem.solve, solver=DUALDECOMP, max_iters=steps)
        claimed = problem.solver_stats.extra_stats.certificate.violation
        assert rows[1].violation() <= claimed + 1e-14


def test_blocks_take_variables_and_slices():
    x, y = cp.Variable((3, 2), name="x"), cp.Variable(3, name="y")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(y)), [cp.sum(x) >= y])
    _, layout = read_problem(problem)
    label = column_blocks([[x[0], y[[0, 2]]], x.T[1, 1:], y[1]], layout)
    assert label[layout.columns_of(x)[0]].tolist() == [[0, 0], [-1, 1], [-1, 1]]
    assert label[layout.columns_of(y)[0]].tolist() == [0, 2, 0]
    problem.solve(solver=DUALDECOMP, blocks=[[x[i], y[i]] for i in range(3)])
    assert problem.solver_stats.extra_stats.structure.blocks == 3
    for blocks, message in [
        ([x, x[1, 0]], r"x\[1, 0\] is in both blocks\[0\] and blocks\[1\]"),
        ([cp.Variable(name="other")], "other, which is not in the problem"),
        ([x + 1], "a slice of one"),
        (x, "list of blocks"),
        (3, "list of blocks"),
    ]:
        with pytest.raises(OptionError, match=message):
            problem.solve(solver=DUALDECOMP, blocks=blocks)


@pytest.mark.parametrize("loss", [cp.pos, cp.abs, cp.huber, cp.norm1, lambda u: -cp.minimum(u, 0)])
def test_variables_may_hold_values_from_another_solve(loss):
    x, signs = cp.Variable(MIX.shape[1]), (-1.0) ** np.arange(MIX.shape[0])
    x.value = np.full(x.size, 5.0)
    margins = 1 - cp.multiply(signs, MIX @ x)
    problem = cp.Problem(cp.Minimize(cp.sum(loss(margins)) + cp.sum_squares(x - 2)))
    assert_agrees_with_clarabel(problem)


@pytest.mark.parametrize("radius", [1e-4, 1e4])
def test_a_ball_of_any_usual_size_over_many_variables_is_solved(radius):
    price, x = np.random.default_rng(0).uniform(1, 2, 1500), cp.Variable(1500)
    problem = cp.Problem(cp.Minimize(price @ x), [cp.sum_squares(x) <= radius**2])
    problem.solve(solver=DUALDECOMP)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(-radius * np.linalg.norm(price), rel=1e-6)
