"""The block solvers and the dual methods, with no interior-point finish to cover for them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dualdecomp import DUALDECOMP
from dualdecomp.blocks import banded
from dualdecomp.blocks.banded import Banded
from dualdecomp.blocks.coordinates import CoordinateDescent
from dualdecomp.blocks.knapsack import Knapsack
from dualdecomp.blocks.layout import Layout
from dualdecomp.blocks.small_dense import SmallDense
from dualdecomp.form.labels import ListedLabels
from dualdecomp.form.terms import Term, Terms
from dualdecomp.methods.dual import tiled_steps
from dualdecomp.methods.dual.accelerated import Accelerated
from dualdecomp.methods.dual.block_dual import BlockDual
from dualdecomp.methods.dual.lbfgs import Lbfgs
from dualdecomp.methods.dual.method import DualAscent
from dualdecomp.runtime.arrays import canonical
from dualdecomp.runtime.threads import using_threads
from dualdecomp.solver.plan import Plan
from dualdecomp.solver.policy import DEFAULT, Policy
from dualdecomp.solver.schedule import _dual_ascent
from dualdecomp.structure.split import find_split
from dualdecomp_cvxpy.solver import read_problem
from reference import make_form, objective, solve_with_clarabel


def laid_out(form, labels=None, policy=DEFAULT):
    return Layout(form, policy.decompose(form, find_split(form, labels)), policy.max_lbfgs_rows)


def solvers(layout):
    return {batch.solver for batch in layout.batches}


def started(form, layout, method=tiled_steps.TiledSteps):
    return DualAscent(form, layout, np.zeros(form.columns, bool), form.origin(), method)


def banded_block(rng, rows, width):
    columns = rows + 3
    G = np.zeros((rows, columns))
    for r in range(rows):
        span = columns if rows == 1 else min(width + 1, columns - r)
        G[r, r : r + span] = rng.choice([-1, 1], span) * rng.uniform(0.5, 2, span)
    return G


def blocks_form(rng, shapes, shared=0):
    G = sp.block_diag([banded_block(rng, *shape) for shape in shapes]).toarray()
    G = np.vstack([G, rng.uniform(0, 1, (shared, G.shape[1]))])
    x = rng.normal(size=G.shape[1])
    room = rng.choice([0.1, 1, np.inf], (2, len(G))) * rng.uniform(1, 2, len(G))
    room[:, rng.random(len(G)) < 0.3] = 0
    box = rng.choice([0.1, 1, np.inf], (2, x.size))
    H = np.diag(10 ** rng.uniform(-1, 1, x.size))
    return make_form(
        5 * rng.normal(size=x.size), H, G, G @ x - room[0], G @ x + room[1], x - box[0], x + box[1]
    )


@settings(max_examples=300)
@given(st.integers(0, 10**6), st.integers(1, 15), st.integers(1, 4), st.booleans(), st.booleans())
def test_one_pass_solves_blocks_with_their_own_rows_exactly(seed, rows, width, warm, dense):
    rng = np.random.default_rng(seed)
    form = blocks_form(rng, [(rows, width), (1, 0), (2, 1)])
    labels = np.repeat(np.arange(3, dtype=np.int32), [rows + 3, 4, 5])
    if dense:
        root = sp.block_diag([rng.normal(size=(size, size)) for size in (rows + 3, 4, 5)])
        form = form.changed(H=canonical(form.H + root @ root.T))
    layout = laid_out(form, labels, Policy(solvers=(SmallDense,) if dense else (Knapsack, Banded)))
    assert (layout.dualised.size, layout.batches[-1].solver) == (0, SmallDense if dense else Banded)
    start = form.origin()
    if warm:
        start = solve_with_clarabel(form.changed(q=form.q + rng.normal(size=form.columns)))[1]
    dual = BlockDual(form, layout, start)
    dual.set_hessian(layout.diagonal)
    found = dual.evaluate(np.zeros(0), 0.01)
    x, y, z = dual.point(np.zeros(0))
    best = solve_with_clarabel(form, 1e-12)[1].x
    assert found.local_residual == 0
    assert x == pytest.approx(best, abs=1e-4)
    assert found.value == pytest.approx(objective(form, best), rel=1e-7, abs=1e-7)
    assert form.H @ x + form.q + form.G.T @ y + z == pytest.approx(0, abs=1e-8)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(0, 3), st.booleans())
def test_one_pass_solves_blocks_with_totals_and_kinks_exactly(seed, rows, totals, kinked):
    rng = np.random.default_rng(seed)
    form = blocks_form(rng, [(rows, 1), (1, 0), (20, 1)])
    labels = np.repeat(np.arange(3, dtype=np.int32), [rows + 3, 4, 23])
    sums = np.vstack([rng.uniform(0.5, 2, (totals, labels.size)) * (labels == k) for k in (0, 2)])
    at, order = sums @ solve_with_clarabel(form)[1].x, rng.permutation(form.rows + 2 * totals)
    G = sp.vstack([form.G, sums]).tocsr()[order]
    lower, upper = np.r_[form.row_lower, at - 0.1][order], np.r_[form.row_upper, at + 0.1][order]
    form = make_form(
        5 * rng.normal(size=labels.size), form.H, G, lower, upper, form.lower, form.upper
    )
    scale, shift = rng.choice([-2.0, 0.5], labels.size), rng.normal(size=labels.size)
    weight = rng.choice([0.0, 1.0, 8.0], labels.size) * kinked
    if kinked:
        kind = np.where(weight > 0, Term.ABS, Term.NONE).astype(np.uint8)
        form = form.changed(terms=Terms(kind, weight, scale, shift, np.ones(labels.size)))
    layout = laid_out(form, labels)
    assert layout.dualised.size == 0
    dual = BlockDual(form, layout, form.origin())
    dual.set_hessian(layout.diagonal)
    found, x = (
        dual.evaluate(np.zeros(0), 0.01),
        cp.Variable(labels.size, bounds=[form.lower, form.upper]),
    )
    kinks = weight @ cp.abs(cp.multiply(scale, x) + shift)
    limits = [G @ x >= np.maximum(lower, -1e4), G @ x <= np.minimum(upper, 1e4)]
    cost = form.H.diagonal() @ cp.square(x) / 2 + form.q @ x + kinks
    best = cp.Problem(cp.Minimize(cost), limits).solve("CLARABEL")
    assert found.local_residual == 0
    assert found.value == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert dual.point(np.zeros(0)).x == pytest.approx(x.value, abs=3e-3)


def test_rows_written_far_apart_still_form_a_narrow_band():
    form = blocks_form(np.random.default_rng(0), [(60, 1)] * 3)
    order = np.random.default_rng(1).permutation(form.rows)
    form = make_form(form.q, form.H, form.G[order], form.row_lower[order], form.row_upper[order])
    layout = laid_out(form, np.repeat(np.arange(3, dtype=np.int32), 63))
    assert solvers(layout) == {Banded}


def ascend(form, threads=1):
    plan = Plan(form, ListedLabels(), None)
    with using_threads(threads):
        method, steps = _dual_ascent(plan, None), 0
        while method.error > 1e-8 and not method.stalled and steps < 20_000:
            steps += method.advance(1000, 1e-8)
    assert method.error <= 1e-8
    return method, plan, plan.presolved.postsolve(method.point())


@pytest.mark.parametrize(("blocks", "name"), [(4, "idfg"), (300, "lbfgs")])
def test_ascents_find_the_prices(blocks, name):
    form = blocks_form(np.random.default_rng(2), [(1, 0), (4, 1)] * blocks, shared=3)
    method, _, point = ascend(form)
    best = solve_with_clarabel(form, 1e-12)[1]
    assert method.name == name
    assert point.x == pytest.approx(best.x, abs=1e-4)
    assert point.y[-3:] == pytest.approx(best.y[-3:], abs=1e-5)


@pytest.mark.parametrize("blocks", [2, 30])
def test_coordinate_descent_copes_with_a_cost_far_from_diagonal(blocks):
    rng = np.random.default_rng(3)
    H = sp.block_diag([np.ones((64, 64)) + 2 * np.eye(64)] * blocks)
    G = rng.normal(size=(5, 64 * blocks))
    form = make_form(rng.normal(size=64 * blocks), H, G, row_upper=-1, lower=-1, upper=1)
    _, plan, point = ascend(form)
    assert solvers(plan.layout) == {CoordinateDescent}
    assert point.x == pytest.approx(solve_with_clarabel(form)[1].x, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_large_full_blocks_reach_full_accuracy_in_any_units(unit):
    rng, sizes = np.random.default_rng(4), (160, 70, 170, 193)
    roots = [rng.normal(size=(size, size)) * 10 ** rng.uniform(-2, 2, size) for size in sizes]
    H = sp.block_diag([R.T @ R + 0.05 * np.diag((R * R).sum(axis=0)) for R in roots])
    size = unit / np.sqrt(H.diagonal())
    best, side = size * rng.normal(size=sum(sizes)), rng.choice([-1, 0, 0, 1], sum(sizes))
    G, y = rng.normal(size=(3, sum(sizes))) / size, unit**2 * rng.normal(size=3)
    box = best - size * (side >= 0), best + size * (side <= 0)
    q = -H @ best - G.T @ y - side * unit**2 / size
    form = make_form(q, H, G, G @ best, G @ best, *box)
    layout = laid_out(form)
    method = started(form, layout, Lbfgs)
    while method.error > 1e-11 and not method.stalled:
        method.advance(100, 1e-11)
    assert solvers(layout) == {CoordinateDescent}
    assert np.abs((method.point().x - best) / size).max() < 1e-8


def test_threads_price_one_very_large_block_to_the_same_bits():
    rng, n = np.random.default_rng(5), 700
    root, G = rng.normal(size=(n, n)), rng.normal(size=(2000, n))
    H, best, y = root.T @ root + n * np.eye(n), rng.normal(size=n), np.arange(2000) % 20 == 0
    form, points = make_form(-H @ best - G.T @ y, H, G, row_upper=G @ best + ~y), []
    for threads in (1, 3):
        _, plan, point = ascend(form, threads)
        points.append(point.x)
    assert len(plan.layout.pieces[0].strips) > 1
    assert np.array_equal(*points)
    assert np.abs(point.x - best).max() < 1e-5


COSTS = {
    "log": lambda x, a: -cp.log(2 * x + 0.1),
    "exp": lambda x, a: cp.exp(a - 3 * x),
    "entropy": lambda x, a: -cp.entr(x),
    "logistic": lambda x, a: cp.logistic(a - 4 * x),
    "sqrt": lambda x, a: -cp.sqrt(x),
    "inverse": lambda x, a: cp.inv_pos(x),
    "cube": lambda x, a: cp.power(x, 3) - 2 * x,
    "abs": lambda x, a: cp.abs(x - a) + 0.1 * cp.square(x),
    "huber": lambda x, a: cp.huber(x - 2 * a, 0.4),
    "flat hinge": lambda x, a: cp.pos(a - x),
    "linear": lambda x, a: -cp.multiply(a, x),
}


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("top", [3, None])
def test_terms_and_flat_columns_are_solved_inside_their_blocks(name, top):
    rng = np.random.default_rng(4)
    x = cp.Variable(12, bounds=[0, top])
    cost = rng.uniform(1, 2, 12) @ COSTS[name](x, rng.uniform(0.5, 1.5, 12))
    problem = cp.Problem(cp.Minimize(cost), [rng.uniform(0.2, 1, (3, 12)) @ x <= 2])
    form, layout = read_problem(problem)
    _, plan, point = ascend(form)
    assert plan.presolved.form.rows == 3
    x.value = np.maximum(point.x[layout.columns_of(x)[0]], 0)
    assert problem.objective.value == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)


def test_the_thread_count_changes_no_bit():
    rng = np.random.default_rng(5)
    blocks, width = 20_000, 6
    G = sp.vstack(
        [
            sp.kron(sp.eye_array(blocks), np.ones((1, width))),
            sp.kron(rng.uniform(0.5, 1.5, (1, blocks)), sp.eye_array(width)),
        ]
    )
    upper = np.r_[np.ones(blocks), np.full(width, blocks / 10)]
    H = sp.eye_array(blocks * width)
    form = make_form(-rng.random(blocks * width), H, G, row_upper=upper, lower=0)
    (_, plan, one), (_, _, three) = ascend(form, 1), ascend(form, 3)
    assert len(plan.layout.pieces) > 1
    assert all(np.array_equal(a, b) for a, b in zip(one, three, strict=True))


def large_mesh(side=420):
    rng = np.random.default_rng(6)
    path = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    G = sp.vstack([sp.kron(path, sp.eye_array(side)), sp.kron(sp.eye_array(side), path)]).tocsr()
    G.data *= rng.uniform(0.8, 1.2, G.nnz)
    best = rng.normal(size=side**2)
    prices = rng.normal(size=G.shape[0]) * (rng.random(G.shape[0]) < 0.1)
    at = G @ best
    lower, upper = np.where(prices < 0, at, at - 1), np.where(prices > 0, at, at + 1)
    return make_form(-best - G.T @ prices, sp.eye_array(side**2), G, lower, upper), best


def test_ctrl_c_within_a_step_on_a_mesh_leaves_the_minimiser_at_the_prices(monkeypatch):
    def interrupt(*arguments):
        apply(*arguments)
        raise KeyboardInterrupt

    (form, _), apply = large_mesh(), tiled_steps._apply
    layout = laid_out(form)
    method = started(form, layout)
    monkeypatch.setattr(tiled_steps, "_apply", interrupt)
    with pytest.raises(KeyboardInterrupt):
        method.advance(20, 1e-8)
    x, y, _ = method.point()
    assert np.abs(x + form.q + form.G.T @ y).max() < 1e-12


def test_a_thread_that_leaves_a_mesh_comes_back(monkeypatch):
    def leave_at_first(*arguments):
        calls.append(None)
        return take_part(*arguments) if len(calls) % 2 == 0 else 0.0

    def prices():
        method = started(form, layout)
        method.advance(20, 1e-8)
        return method.point().y

    (form, _), take_part, calls = large_mesh(side=90), tiled_steps._take_part, []
    layout = laid_out(form)
    expected = prices()
    monkeypatch.setattr(tiled_steps, "_take_part", leave_at_first)
    assert np.array_equal(prices(), expected)
    assert calls


def test_a_large_mesh_is_solved_to_the_same_bits_on_any_number_of_threads():
    (form, best), points = large_mesh(), []
    for threads in (1, 3):
        _, plan, point = ascend(form, threads)
        points.append(point)
    assert plan.layout.by_rows is not None
    assert np.abs(point.x - best).max() < 1e-5
    assert all(map(np.array_equal, *points))


@pytest.mark.parametrize("size", [1e-60, 1.0, 1e60])
def test_steps_on_a_mesh_in_single_precision_follow_those_in_double(size):
    rng, n = np.random.default_rng(1), 9000
    G = sp.diags_array(rng.normal(size=(2, n)), offsets=[0, 7], shape=(n - 7, n))
    G = G + sp.random_array(G.shape, density=1 / n, rng=rng)
    G = sp.diags_array(10.0 ** rng.uniform(-30, 30, n - 7)) @ G
    x = size * rng.normal(size=n)
    room = rng.choice([0.1, np.inf], (2, n - 7)) * (abs(G) @ abs(x))
    room[:, ::3], box = 0, size * rng.choice([0.5, np.inf], (2, n))
    limits = G @ x - room[0], G @ x + room[1], x - box[0], x + box[1]
    form = make_form(size * rng.normal(size=n), sp.diags_array(rng.uniform(1, 9, n)), G, *limits)

    def prices(on_mesh):
        layout = laid_out(form, np.arange(n, dtype=np.int32))
        assert layout.by_rows is not None
        layout.by_rows = layout.by_rows if on_mesh else None
        method = started(form, layout, tiled_steps.TiledSteps if on_mesh else Accelerated)
        assert method.advance(150, 0.0) == 150
        return method.point().y * (abs(G) @ np.ones(n)) / size

    single, double = prices(True), prices(False)
    assert np.abs(single - double).max() < 1e-5 * np.abs(double).max()
    assert np.mean(np.sign(single) == np.sign(double)) > 0.999
    assert 0.1 < np.mean(double == 0) < 0.6


def test_single_precision_does_not_limit_the_accuracy_on_a_mesh():
    form, best = large_mesh(side=90)
    method = started(form, laid_out(form))
    for _ in range(40):
        method.advance(100, 0.0)
    assert np.abs(method.point().x - best).max() < 1e-12


def test_steady_progress_earns_more_work_than_was_allowed():
    form, _ = large_mesh()
    layout = laid_out(form)

    def run(allowance):
        method = started(form, layout)
        method.allowance = allowance
        while method.error > 1e-6 and not method.stalled:
            method.advance(1000, 1e-6)
        return method

    needed = run(np.inf).work
    assert run(0.45 * needed).error <= 1e-6
    assert run(0.03 * needed).work < 0.2 * needed


def test_a_chain_with_very_soft_states_stops_at_its_rounding():
    rng, steps = np.random.default_rng(0), 40
    storage = np.hstack([np.eye(steps) - np.eye(steps, k=-1), -np.eye(steps)])
    G = sp.block_diag([storage] * 20).toarray()
    q = np.tile(np.r_[np.zeros(steps), 30 + 20 * np.sin(np.arange(steps) / 4)], 20)
    H = np.diag(np.tile(np.repeat([1e-5, 1.0], steps), 20))
    form = make_form(q, H, G, 0, 0, -rng.uniform(3, 9, q.size), rng.uniform(3, 9, q.size))
    layout = laid_out(form, np.arange(20, dtype=np.int32).repeat(2 * steps))
    dual = BlockDual(form, layout, form.origin())
    hessian = np.empty(form.columns)
    for least in np.geomspace(1, 1e-5, 18):  # as a proximal loop would lower it
        dual.set_hessian(np.maximum(layout.diagonal, least, out=hessian))
        _, value, miss = dual.evaluate(np.zeros(0), 0.01)
        assert miss == 0
    assert value == pytest.approx(objective(form, solve_with_clarabel(form)[1].x), rel=1e-7)


def test_a_peak_far_above_every_box_is_found_by_prices():
    rng, cars, slots = np.random.default_rng(1), 600, 24
    power, need = cp.Variable((cars, slots), bounds=[0, 7]), rng.uniform(20, 40, cars)
    base = cars * (1 + np.cos(np.arange(slots) * 2 * np.pi / slots)) + 0.1
    cost = 10 * cp.max(base + cp.sum(power, axis=0)) + 0.01 * cp.sum_squares(power)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(power, axis=1) == need])
    truth = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(solver=DUALDECOMP) == pytest.approx(truth, rel=1e-6)
    assert list(problem.solver_stats.extra_stats.iterations) == ["lbfgs"]


def test_a_chain_whose_numbers_are_lost_reports_a_residual():
    form = blocks_form(np.random.default_rng(0), [(60, 1)] * 2)
    form = form.changed(q=np.where(np.arange(form.columns) == 3, np.nan, form.q))
    layout = laid_out(form, np.repeat(np.arange(2, dtype=np.int32), 63))
    assert solvers(layout) == {Banded}
    dual = BlockDual(form, layout, form.origin())
    dual.set_hessian(layout.diagonal)
    assert dual.evaluate(np.zeros(0), 0.01).local_residual >= 1


def test_the_newton_step_of_a_chain_stays_finite_where_its_hessian_is_singular():
    rng, height = np.random.default_rng(0), 144
    for _ in range(10):
        A = sum(np.eye(height, k=-k) * rng.normal(size=height) for k in range(5))
        hessian = (A * (rng.random(height) < 0.8)) @ A.T
        space = banded.Workspace.for_blocks(height, height, 4, 0)
        banded._lay_out_band(height, space)
        rows, columns = np.nonzero(np.tril(hessian))
        space.band[space.row_start[rows] + columns] = hessian[rows, columns]
        space.moving[:], space.residual[:] = True, rng.normal(size=height)
        banded._newton_step(banded.Block(0, height, 0, height), (A * A).sum(axis=1), space)
        assert 0 < space.step @ space.residual < 1e20
