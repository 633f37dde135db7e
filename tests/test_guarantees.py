"""`guarantee` keeps its promises, and says which assumption fails where it can make none."""

import numpy as np
import pytest

from dualdecomp import Interrupted, ModelError, OptionError, Problem, guarantee
from dualdecomp.methods.paper.pcd import Pcd
from reference import objective, solve_with_clarabel


def random_problem(seed):
    rng = np.random.default_rng(seed)
    root, radius = rng.normal(size=(4, 4)), np.inf if seed % 3 == 0 else 2.0
    return Problem(
        H=root.T @ root + np.eye(4) if seed % 2 else np.full(4, 2.0),
        q=3 * rng.normal(size=4),
        G=np.r_[rng.normal(size=(2, 4)), [[1, 0, 0, 0]], np.zeros((1, 4))],
        row_lower=[-0.5, -np.inf, -np.inf, 0],
        row_upper=[0.5, 0.3, 0.2, 0],
        lower=-radius,
        upper=radius,
    )


@pytest.mark.parametrize("algorithm, eps", [("idg", 0.2), ("idfg", 1e-3)])
@pytest.mark.parametrize("feasible", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_run_keeps_the_promise(algorithm, eps, feasible, seed):
    problem, seen = random_problem(seed), []
    form, best = problem._form, solve_with_clarabel(problem._form)[1]
    promise = guarantee(problem, eps, algorithm=algorithm, feasible=feasible)
    result, optimum = (
        promise.run(seen.append if algorithm == "idfg" else None),
        objective(form, best.x),
    )
    rows = (form.G @ result.x)[:3]
    excess = np.maximum(rows - form.row_upper[:3], form.row_lower[:3] - rows)
    assert result.total_iterations == promise.outer_iterations
    assert algorithm == "idg" or len(seen) == promise.outer_iterations
    assert abs(best.y[:3]).sum() <= promise.multiplier_bound + 1e-7
    assert -promise.undercut - 1e-8 <= result.objective - optimum <= promise.gap + 1e-8
    assert promise.gap <= eps and result.certificate.lower_bound <= optimum + 1e-8
    assert np.linalg.norm(excess.clip(0)) <= promise.violation
    assert not feasible or (excess.max() < 0 and result.certificate.feasible)


def test_the_numbers_of_a_problem_that_can_be_worked_by_hand():
    # F = x²/2 - x with x ≤ 1/2. From 0: slack 1/2, F(0) - d(0) = 1/2, so R = 1; L = 1.
    problem = Problem(H=[1], q=[-1], G=[[1]], row_upper=0.5)
    idg, idfg = (guarantee(problem, 0.03, algorithm=a, slater=[0]) for a in ("idg", "idfg"))
    assert (idg.lipschitz, idg.slack, idg.multiplier_bound) == pytest.approx((1, 0.5, 1))
    assert (idg.outer_iterations, idfg.outer_iterations, idg.inner_iterations) == (134, 12, 0)
    assert (idg.eps_in, idfg.eps_in) == pytest.approx((0.03, 0.03 / 12))
    assert guarantee(problem, 0.03, feasible=True, slater=[0]).tightening == pytest.approx(0.015)


def test_no_inner_solve_passes_its_count(monkeypatch):
    promise = guarantee(random_problem(1), 1e-2, feasible=True, blocks=[[0, 1], [2, 3]])
    counts, descend = [0], Pcd.descend

    def counting(*arguments):
        done, gap = descend(*arguments)
        counts[-1] += done
        return done, gap

    monkeypatch.setattr(Pcd, "descend", counting)
    assert promise.run(lambda _: counts.append(0)).structure.blocks == 2
    assert promise.inner_iterations / 50 < max(counts) <= promise.inner_iterations


def test_a_finished_run_advises_a_smaller_eps():
    result = guarantee(Problem(H=[1], q=[-1], G=[[1]], row_upper=0.5), 0.03, slater=[0]).run()
    assert result.status == "iteration_limit"
    assert "smaller eps" in repr(result) and "max_iters" not in str(result)


def test_an_interior_optimum_needs_no_iteration():
    promise = guarantee(Problem(H=[2, 2], q=[-2, 0], G=[[1, 1]], row_upper=5), 1e-6, feasible=True)
    assert promise.outer_iterations == 0 and promise.run().x == pytest.approx([1, 0])


def test_without_rows_one_inner_solve_is_all():
    promise = guarantee(Problem(H=[[2, 1], [1, 2]], q=[-3, -9], upper=2), 1e-8, blocks=[[0], [1]])
    assert promise.outer_iterations == 1 and promise.inner_iterations > 0
    assert promise.run().objective == pytest.approx(-14.25, abs=1e-8)


def test_runs_repeat_exactly_and_ctrl_c_carries_a_result():
    promise = guarantee(random_problem(1), 1e-2)
    first = promise.run()

    def stop(iterate):
        if iterate.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        promise.run(stop)
    assert caught.value.result.total_iterations == 3
    assert np.array_equal(promise.run().x, first.x)


@pytest.mark.parametrize(
    "changes, slater, message",
    [
        ({"H": [1, 0]}, None, "strongly convex.*coal"),
        ({"row_upper": 1}, None, "Slater.*demand is an equality"),
        ({"upper": 0.5}, None, "Slater.*none was found"),
        ({"upper": 0.2}, None, "Slater.*none was found"),
        ({}, [0.5, 0.5], "leaves demand a slack of 0"),
        ({"upper": 1}, [2, 0], "wind = 2, outside its bounds"),
        ({}, [1, 1, 1], "slater has the shape"),
    ],
)
def test_a_failed_assumption_is_named(changes, slater, message):
    data = {"H": [1, 1], "G": [[1, 1]], "row_lower": 1, "names": ["wind", "coal"]} | changes
    with pytest.raises(ModelError, match=message):
        guarantee(Problem(**data, row_names=["demand"]), 1e-3, slater=slater)


@pytest.mark.parametrize(
    "eps, algorithm", [(0, "idg"), (np.nan, "idg"), (1e-300, "idg"), (1, "auto")]
)
def test_bad_arguments_are_refused(eps, algorithm):
    with pytest.raises(OptionError):
        guarantee(random_problem(1), eps, algorithm=algorithm, slater=np.zeros(4))


def test_a_counted_run_has_its_certified_point_in_its_history():
    result = guarantee(Problem(H=1, q=[-4, -4], G=[[1, 1]], row_upper=3), 0.1).run()
    (line,) = result.history
    assert (line.iteration, line.gap) == (result.total_iterations, result.certificate.gap)
