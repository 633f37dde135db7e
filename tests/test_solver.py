"""Stopping, limits, re-solves and the process around a solve."""

import gc
import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dualdecomp
from dualdecomp import DUALDECOMP, Problem, Status, solve
from dualdecomp.form import Form
from dualdecomp.options import Options
from dualdecomp.solver import Memory, schedule, solve_form
from dualdecomp_cvxpy import from_mpc
from dualdecomp_models import power_grid
from reference import make_form, objective, solve_with_clarabel


def random_data(seed=0, columns=12, rows=8):
    rng = np.random.default_rng(seed)
    return {
        "H": np.diag(rng.uniform(1, 3, columns)),
        "q": 3 * rng.normal(size=columns),
        "G": rng.normal(size=(rows, columns)),
        "row_upper": rng.uniform(0.1, 1, rows),
        "lower": -np.ones(columns),
        "upper": np.ones(columns),
    }


def optimum(data):
    form = make_form(**data)
    return objective(form, solve_with_clarabel(form)[1].x)


def fleet(cars=6000, slots=24, wear=1.0):
    rng = np.random.default_rng(0)
    own = sp.kron(sp.eye_array(cars), np.ones((1, slots)))
    shared = sp.kron(np.ones((1, cars)), sp.eye_array(slots))
    need = rng.uniform(2, 10, cars)
    return Problem(
        H=wear,
        q=np.tile(np.linspace(0, 2, slots), cars) + 0.1 * rng.random(cars * slots),
        G=sp.vstack([own, shared]),
        row_lower=np.r_[need, np.full(slots, -np.inf)],
        row_upper=np.r_[need, np.full(slots, 8 * cars / slots)],
        lower=0,
        upper=1,
    )


@pytest.mark.parametrize("steps", [1, 2, 7])
@pytest.mark.parametrize("curvature", [0, 1])
def test_an_iteration_limit_is_kept_and_the_certificate_holds(steps, curvature):
    data = random_data()
    data["H"] = curvature * data["H"]
    result = solve(Problem(**data), max_iters=steps, tol=1e-12)
    best, certificate = optimum(data), result.certificate
    assert (result.status, result.total_iterations) == (Status.ITERATION_LIMIT, steps)
    assert -np.inf < certificate.lower_bound <= best + 1e-9
    assert result.objective - best <= certificate.gap + 1e-9
    assert np.max(data["G"] @ result.x - data["row_upper"]) <= certificate.violation
    assert "max_iters" in str(result)


def test_a_spent_time_limit_still_returns_a_certified_point():
    data = random_data()
    result = solve(Problem(**data), time_limit=0)
    assert result.status is Status.TIME_LIMIT
    assert result.certificate.lower_bound <= optimum(data)


def test_set_up_is_cut_short_when_it_would_overrun(use_policy):
    use_policy(min_interruptible=0)
    data = random_data()
    result = solve(Problem(**data), time_limit=0)
    assert (result.status, result.structure.blocks) == (Status.TIME_LIMIT, 1)
    assert -np.inf < result.certificate.lower_bound <= optimum(data)


def test_no_proof_of_convexity_is_begun_that_would_overrun(monkeypatch):
    monkeypatch.setattr("dualdecomp.certificate.convexity._MOST_WORK", 0)
    data = random_data() | {"H": np.ones((12, 12)) + np.eye(12)}
    result = solve(Problem(**data), time_limit=0)
    assert (result.status, result.iterations) == (Status.TIME_LIMIT, {})
    assert result.certificate.lower_bound <= optimum(data)


def test_ctrl_c_carries_the_best_point():
    def interrupt(iterate):
        if iterate.iteration == 3:
            raise KeyboardInterrupt

    data = random_data()
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(Problem(**data), callback=interrupt)
    result = caught.value.result
    assert (result.status, result.total_iterations) == (Status.INTERRUPTED, 3)
    assert result.certificate.lower_bound <= optimum(data)


def test_verbose_shows_structure_progress_and_summary_and_changes_nothing(capsys):
    quiet = solve(Problem(**random_data()))
    assert capsys.readouterr().out == ""
    loud = solve(Problem(**random_data()), verbose=True)
    text = capsys.readouterr().out
    assert 0 <= text.index("structure") < text.index("violation") < text.index("optimal")
    assert np.array_equal(quiet.x, loud.x)


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(-10, 10), st.sampled_from([0, 1]))
def test_units_do_not_matter(seed, cost_power, curvature):
    data, rng = random_data(seed), np.random.default_rng(seed)
    data["H"] = curvature * data["H"]
    column, row, cost = 10 ** rng.uniform(-4, 4, 12), 10 ** rng.uniform(-4, 4, 8), 10.0**cost_power
    scaled = Problem(
        H=cost * data["H"] * np.outer(column, column),
        q=cost * data["q"] * column,
        G=data["G"] * np.outer(row, column),
        row_upper=data["row_upper"] * row,
        lower=-1 / column,
        upper=1 / column,
    )
    result = solve(scaled)
    assert result.status is Status.OPTIMAL
    assert result.objective / cost == pytest.approx(optimum(data), rel=2e-6)


@pytest.mark.parametrize("curvature", [0, 1])
def test_every_change_between_solves_gives_the_cold_answer(curvature):
    data, memory, rng = random_data(), Memory(), np.random.default_rng(1)
    data["H"] = curvature * data["H"]
    data["G"][0, 1:] = 0
    changes = [
        ("q", lambda q: -q),
        ("upper", lambda upper: np.r_[-1, upper[1:]]),  # fixes a column
        ("upper", lambda upper: np.ones(12)),
        ("row_upper", lambda limit: np.r_[limit[:-1], np.inf]),
        ("G", lambda G: G * rng.uniform(0.5, 2, G.shape)),
        ("G", lambda G: np.roll(G, 1, axis=1)),
        ("H", lambda H: H + 0.5),
    ]
    solve_form(make_form(**data), Options(), memory=memory)
    for name, change in changes:
        data[name] = change(data[name])
        result = solve_form(make_form(**data), Options(), memory=memory)
        assert result.objective == pytest.approx(optimum(data), rel=2e-6), name


def test_a_re_solve_keeps_its_plan_and_starts_from_the_last_prices():
    form, memory = fleet(500)._form, Memory()
    cold = solve_form(form, Options(), memory=memory)
    plan = memory.plan
    warm = solve_form(form.changed(q=form.q * (1 + 1e-7)), Options(), memory=memory)
    assert memory.plan is plan
    assert warm.total_iterations < cold.total_iterations / 2
    again = solve_form(form, Options(warm_start=False), memory=memory)
    assert np.array_equal(again.x, cold.x)
    assert pickle.loads(pickle.dumps(memory)).plan is None


def test_a_large_strongly_convex_model_needs_no_newton_step():
    result = solve(fleet())
    assert result.status is Status.OPTIMAL
    assert "newton" not in result.iterations


def test_where_no_factorisation_fits_the_gradient_method_does_the_work(use_policy):
    use_policy(memory=lambda: 0.0)
    data = random_data() | {"H": None}
    result = solve(Problem(**data))
    assert (result.status, "newton" in result.iterations) == (Status.OPTIMAL, False)
    assert result.objective == pytest.approx(optimum(data), rel=2e-6)


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_solve_frees_its_memory_without_the_cycle_collector(curvature):
    def forms():
        return sum(type(thing) is Form for thing in gc.get_objects())

    problem = Problem(**random_data() | {"H": curvature})
    solve(problem)
    gc.collect()
    gc.disable()
    try:
        before = forms()
        solve(problem)
        assert forms() == before
    finally:
        gc.enable()


def threaded_objective(_=None):
    return solve(fleet(), threads=2).objective


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solves_agree_across_python_threads_and_after_a_fork():
    expected = solve(fleet(), threads=1).objective
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(threaded_objective, range(3))) == [expected] * 3
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    child = context.Process(target=lambda: answers.put(threaded_objective()), daemon=True)
    child.start()
    child.join(120)
    assert (child.exitcode, answers.get() if child.exitcode == 0 else None) == (0, expected)


@pytest.mark.parametrize(
    ("data", "x", "value"),
    [
        ({"q": [], "constant": 4}, [], 4),
        ({"q": [0], "lower": 2, "upper": 2, "constant": 1}, [2], 1),
        ({"q": [-6], "H": 2}, [3], -9),
        ({"q": [1], "G": [[2]], "row_lower": 3}, [1.5], 1.5),
    ],
)
def test_the_smallest_problems_solve(data, x, value):
    result = solve(Problem(**data))
    assert result.status is Status.OPTIMAL
    assert [*result.x, result.objective] == pytest.approx([*x, value])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": [1, np.nan]}, "coefficient of gas is NaN"),
        ({"G": [[1, np.inf]]}, "gas in demand is inf"),
        ({"lower": [0, 2], "upper": 1}, "gas fits its bounds"),
        ({"row_lower": np.inf}, "demand fits its bounds"),
        ({"H": [[1, 3], [3, 1]]}, "not convex"),
        ({"H": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"G": [[1, 1, 1]]}, r"needs \(rows, 2\)"),
        ({"G": [1, 1]}, r"needs \(rows, 2\)"),
        ({"upper": [1, None]}, "upper .* np.inf for no limit"),
        ({"q": np.ma.array([1, 2], mask=[0, 1])}, "q .* none missing"),
        ({"upper": "many"}, "real numbers"),
        ({"names": 2}, "list of 2 names"),
    ],
)
def test_bad_data_is_refused_by_name(change, message):
    data = {"q": [1, 2], "H": 1, "G": [[1, 1]], "names": ["coal", "gas"], "row_names": ["demand"]}
    with pytest.raises(dualdecomp.ModelError, match=message):
        solve(Problem(**data | change))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"max_iter": 5}, "Did you mean 'max_iters'"),
        ({"tol": 0}, "between 0 and 1"),
        ({"threads": 1.5}, "whole number"),
        ({"time_limit": float("nan")}, "0 or more"),
        ({"algorithm": "admm"}, "one of"),
        ({"feasible": "yes"}, "True or False"),
        ({"blocks": [[0, [0]]]}, "not a list of whole numbers"),
    ],
)
def test_bad_options_are_refused(option, message):
    with pytest.raises(dualdecomp.OptionError, match=message):
        solve(Problem(q=[1], H=1), **option)


def test_a_kernel_compiles_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file where the folder would go stops even root
    (tmp_path / "twice.py").write_text(
        "from dualdecomp.runtime.compiled import kernel\n"
        "@kernel\n"
        "def twice(x): return 2 * x\n"
        "print(twice(4), twice.stats.cache_path)\n"
    )
    nowhere = str(tmp_path / "twice.py" / "cache")
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), nowhere)
    command = [sys.executable, str(tmp_path / "twice.py")]
    output = subprocess.check_output(command, env=os.environ | places, text=True)
    assert output.split() == ["8", "None"]


def matching_lp(users=3000, offers=6, scarcity=0.5):
    rng = np.random.default_rng(0)
    own = sp.kron(sp.eye_array(users), np.ones((1, offers)))
    spend = sp.kron(np.ones((1, users)), sp.eye_array(offers), format="csr")
    spend.data *= rng.uniform(0.5, 1.5, spend.nnz)
    upper = np.r_[np.ones(users), scarcity * users / offers * rng.uniform(0.5, 1.5, offers)]
    q = -rng.uniform(0.2, 1, users * offers)
    return {"q": q, "G": sp.vstack([own, spend]), "row_upper": upper, "lower": 0}


@pytest.mark.parametrize("rough", [0.02, 0.5])
@pytest.mark.parametrize("scarcity", [0.5, 1.1])
def test_rough_prices_finish_a_block_lp_even_if_they_mislead(rough, scarcity, use_policy):
    use_policy(rough=rough)
    data = matching_lp(scarcity=scarcity)
    result = solve(Problem(**data))
    assert (result.status, list(result.iterations)) == (Status.OPTIMAL, ["lbfgs", "newton"])
    assert result.objective == pytest.approx(optimum(data), rel=1e-6)


def test_newton_steps_go_on_from_a_dual_method_that_stalls(monkeypatch):
    class Impatient(schedule.DualAscent):
        def advance(self, steps, target):
            taken = super().advance(steps, target)
            self.stalled |= self.error < 0.01
            return taken

    monkeypatch.setattr(schedule, "DualAscent", Impatient)
    rng, units, hours = np.random.default_rng(2), 1500, 12
    top, slope = rng.lognormal(4.5, 0.8, (units, 1)), rng.uniform(10, 60, (units, 1))
    ramp, fee = rng.uniform(0.08, 0.4, (units, 1)) * top, rng.uniform(1, 8, (units, 1))
    demand = top.sum() * (0.55 + 0.25 * np.sin(np.arange(hours) / 2))
    output, reserve = cp.Variable((units, hours)), cp.Variable((units, hours), nonneg=True)
    cost = cp.multiply(slope, output + cp.square(output) / (3 * top)) + cp.multiply(fee, reserve)
    own = [output >= 0, output <= top, reserve <= ramp]
    own += [cp.sum(output + reserve, axis=1) <= 0.8 * hours * top[:, 0]]
    shared = [cp.sum(output, axis=0) == demand, cp.sum(reserve, axis=0) >= demand / 10]
    problem = cp.Problem(cp.Minimize(cp.sum(cost)), own + shared)
    found = problem.solve(solver=DUALDECOMP)
    assert list(problem.solver_stats.extra_stats.iterations) == ["lbfgs", "newton"]
    assert problem.status == "optimal"
    assert found == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)


def test_a_cost_that_is_convex_only_to_its_datas_rounding_says_so():
    def assumptions(error):
        H = np.ones((3, 3)) - error * np.eye(3)
        return solve(Problem(H=H, q=[1, -1, 0], lower=0, upper=1)).certificate.assumptions

    assert assumptions(0) == ()
    assert "slightly nonconvex" in assumptions(1e-6)[0]


def test_the_saddle_of_a_nearly_convex_cost_is_not_optimal():
    result = solve(Problem(H=[[2, -2.00001], [-2.00001, 2]], lower=-1e3, upper=1e3))
    assert result.certificate.lower_bound <= -10  # at (1000, 1000)
    assert result.status is not Status.OPTIMAL or result.objective < -9.99


@pytest.mark.filterwarnings("ignore:overflow")
def test_an_objective_that_overflows_is_not_optimal():
    assert solve(Problem(H=[2.0], lower=1e200, upper=2e200)).status is not Status.OPTIMAL


def open_ended_lp(seed):
    """A planted optimum over x ≥ 0, with mixed signs everywhere so that rows imply no bounds."""
    rng = np.random.default_rng(seed)
    G = sp.block_diag(rng.normal(size=(200, 8, 16)))
    basic = np.arange(3200) % 16 < 8
    x = basic * rng.uniform(1, 2, 3200)
    q = ~basic * rng.uniform(1, 2, 3200) - G.T @ rng.normal(size=1600)
    return Problem(q=q, G=G, row_lower=G @ x, row_upper=G @ x, lower=0), q @ x


@pytest.mark.parametrize("seed", range(3))
def test_an_lp_whose_rows_imply_no_upper_bounds_gets_a_tight_bound(seed):
    problem, best = open_ended_lp(seed)
    bound = solve(problem).certificate.lower_bound
    assert best - 1e-6 * np.abs(problem._form.q).sum() <= bound <= best + 1e-9


def test_a_network_written_in_cvxpy_reaches_the_controllers_method():
    loop = power_grid.build(60)
    controller = dualdecomp.mpc.Controller(loop.network, **loop.settings)
    x = controller.simulate(**loop.scenario | {"steps": 8}, progress=False).x[-1]
    problem = from_mpc(controller, x).problem
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(controller.step(x).cost, rel=1e-5)
    result = problem.solver_stats.extra_stats
    assert list(result.iterations) == ["lbfgs"] and result.total_iterations < 300
    told = " ".join(str(dualdecomp.explain(problem)).split())
    assert f"Preconditioned L-BFGS steps on {result.structure.dualised_rows.size:,} prices" in told


def test_one_zero_in_a_dense_cost_changes_no_method():
    rng, n = np.random.default_rng(0), 400
    root, G = rng.normal(size=(n, n)), rng.normal(size=(n // 2, n))
    H, data = root.T @ root / n + np.eye(n), {"q": rng.normal(size=n), "G": G, "row_upper": 1}
    full = solve(Problem(H=H, **data))
    H[3, 7] = H[7, 3] = 0
    assert list(solve(Problem(H=H, **data)).iterations) == list(full.iterations)
