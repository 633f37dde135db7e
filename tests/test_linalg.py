import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dualdecomp.linalg.ldl.analysis import analyse
from dualdecomp.linalg.ldl.factor import Ldl
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.pivot_lists import list_low_degree
from dualdecomp.linalg.ldl.quasidefinite import analyse_quasidefinite
from dualdecomp.linalg.ldl.storage import lay_out
from dualdecomp.linalg.runs import as_runs, multiply
from dualdecomp.runtime.arrays import canonical, unsigned
from dualdecomp.runtime.threads import using_threads


def graph_of(matrix):
    return Graph(*unsigned(matrix)[:2])


def saddle(G, H=None):
    m, n = G.shape
    H = sp.csr_array((n, n)) if H is None else H
    return canonical(sp.block_array([[H, G.T], [G, None]])), np.repeat([1.0, -1.0], [n, m])


def factorised(matrix, diagonal, weak=None, shared=()):
    weak = np.zeros(diagonal.size, bool) if weak is None else weak
    analysis = analyse_quasidefinite(graph_of(matrix), diagonal, weak, np.array(shared, np.int32))
    return factor_of(analysis, matrix, diagonal)


def factor_of(analysis, matrix, diagonal):
    layout = lay_out(analysis)
    factor = Ldl(analysis, layout, np.sign(diagonal), list_low_degree(analysis, layout))
    factor.factorise(matrix.data, diagonal)
    return factor


def entries(analysis):
    width = np.diff(analysis.first).astype(float)
    return width @ (analysis.height - (width - 1) / 2)


def assert_solves(matrix, diagonal, **settings):
    factor, x = factorised(matrix, diagonal, **settings), np.cos(np.arange(diagonal.size))
    assert not factor.repaired().any()
    assert factor.solve(matrix @ x + diagonal * x) == pytest.approx(x, abs=1e-8)


@given(st.integers(1, 200), st.integers(0, 200), st.sampled_from([0.003, 0.02, 0.1, 0.9]))
def test_solves_quasi_definite_systems(n, m, density):
    rng = np.random.default_rng([n, m])
    root = sp.random_array((n // 2, n), density=density / 2, rng=rng)
    matrix, sign = saddle(sp.random_array((m, n), density=density, rng=rng), root.T @ root)
    shared = rng.permutation(n + m)[: rng.integers(0, 2) * rng.integers(0, 9)].astype(np.int32)
    weak = rng.random(n + m) < 0.3
    assert_solves(matrix, sign * rng.uniform(0.1, 2, n + m), weak=weak, shared=shared)


def test_a_mesh_fills_far_less_than_its_band():
    side = 100
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    mesh = canonical(sp.kronsum(path, path))
    assert entries(analyse(graph_of(mesh))) < 0.4 * side**3
    assert_solves(mesh, np.ones(side**2))


@pytest.mark.parametrize("is_ring", [False, True])
def test_a_long_band_is_eliminated_from_both_ends_with_no_more_fill(is_ring, monkeypatch):
    def fill(order):
        below = [set(row) for row in sp.triu(matrix[order][:, order], 1).tolil().rows]
        for rows in filter(None, below):
            below[min(rows)] |= rows - {min(rows)}
        return sum(map(len, below))

    n, offsets = 16_000, list(range(1, 9))
    offsets += [n - k for k in offsets] if is_ring else []
    band = sp.diags_array([-1.0] * len(offsets), offsets=offsets, shape=(n, n))
    matrix = canonical(band + band.T + 17 * sp.eye_array(n))
    both_ends = analyse(graph_of(matrix))
    assert both_ends.subtrees.size == 3
    assert both_ends.first[both_ends.subtrees[-1]] > n - 100
    assert_solves(matrix, np.ones(n))
    monkeypatch.setattr("dualdecomp.linalg.ldl.rerooting._SHORTEST", n)
    assert fill(both_ends.order) <= fill(analyse(graph_of(matrix)).order)


@pytest.mark.parametrize("end", [slice(300), slice(-300, None)])
def test_rows_on_one_end_of_a_band_are_not_carried_to_its_middle(end, monkeypatch):
    n = 16_000
    rows = np.zeros((20, n))
    rows[:, end] = 1
    band = sp.diags_array([-1.0, -1.0, 5.0, -1.0, -1.0], offsets=range(-2, 3), shape=(n, n))
    graph = graph_of(saddle(sp.csr_array(rows), band)[0])
    chosen = entries(analyse(graph))
    monkeypatch.setattr("dualdecomp.linalg.ldl.rerooting._SHORTEST", n)
    assert chosen < 1.1 * entries(analyse(graph))


def test_a_wide_band_is_cut_into_panels_that_store_few_zeros():
    n, width = 3000, 200
    band = sp.diags_array([-1.0] * width, offsets=range(1, width + 1), shape=(n, n))
    matrix = canonical(band + band.T + 3 * width * sp.eye_array(n))
    analysis = analyse(graph_of(matrix))
    assert entries(analysis) < 1.2 * n * width
    assert analysis.height.size < n / 20
    assert_solves(matrix, np.ones(n))


def test_coupling_rows_go_last_and_cause_no_other_fill():
    blocks, size = 500, 30
    own = sp.kron(sp.eye_array(blocks), np.ones((1, size)))
    coupling = sp.kron(np.ones((1, blocks)), sp.eye_array(size))
    matrix, sign = saddle(sp.vstack([coupling, own]))
    analysis = analyse(graph_of(matrix))
    assert set(analysis.order[-size:] - blocks * size) == set(range(size))
    assert entries(analysis) < 4.2 * blocks * size
    assert_solves(matrix, sign)


def test_dense_blocks_under_coupling_rows_become_wide_panels():
    blocks, size = 200, 40
    H = sp.block_diag([np.ones((size, size))] * blocks)
    matrix, sign = saddle(sp.kron(np.ones((1, blocks)), sp.eye_array(size)), H)
    analysis = analyse_quasidefinite(
        graph_of(matrix), sign, sign < 0, np.arange(-size, 0, dtype=np.int32) + sign.size
    )
    assert analysis.height.size <= 3 * blocks
    assert_solves(matrix, sign)


def test_many_long_rows_are_ordered_among_themselves():
    rows, length = 1500, 40
    chain = sp.eye_array(rows) + sp.eye_array(rows, k=1)
    G = sp.kron(chain, np.ones((1, length)), format="csr")
    matrix, sign = saddle(G[np.random.default_rng(0).permutation(rows)])
    assert entries(analyse(graph_of(matrix))) < 3.1 * rows * length
    assert_solves(matrix, sign)


def test_equalities_wait_for_the_sources_that_a_separator_took(monkeypatch):
    side, periods = 24, 30
    path = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    lines = sp.vstack([sp.kron(path, sp.eye_array(side)), sp.kron(sp.eye_array(side), path)])
    rng, sources = np.random.default_rng(0), sp.eye_array(side**2, format="csc")[:, ::5]
    law = sp.diags_array(rng.uniform(1, 2, lines.shape[0])) @ lines.tocsc()[:, 1:]
    grid = sp.block_array([[None, sp.eye_array(lines.shape[0]), law], [sources, lines.T, None]])
    is_source = np.arange(grid.shape[1]) < sources.shape[1]
    is_angle = np.arange(grid.shape[1]) >= grid.shape[1] - law.shape[1]
    change = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(periods - 1, periods))
    ramps = sp.kron(change, sp.eye_array(grid.shape[1], format="csr")[is_source])
    matrix, sign = saddle(sp.vstack([sp.kron(sp.eye_array(periods), grid), ramps]))
    weak, late = np.zeros((2, sign.size), bool)
    late[: ramps.shape[1]], weak[: ramps.shape[1]] = np.tile([is_source, is_angle], periods)
    weak[ramps.shape[1] : -ramps.shape[0]] = True
    diagonal, x = np.where(weak, 1e-14, 1.0) * sign, np.cos(np.arange(sign.size))

    def error():
        no_shared = np.zeros(0, np.int32)
        analysis = analyse_quasidefinite(graph_of(matrix), sign, weak, no_shared, late.copy)
        assert late[analysis.order[-sources.shape[1] :]].mean() > 0.9
        factor = factor_of(analysis, matrix, diagonal)
        return np.abs(factor.solve(matrix @ x + diagonal * x) - x).max()

    assert error() < 1e-7
    unchanged = (
        "dualdecomp.linalg.ldl.quasidefinite.put_off_equalities",
        lambda *given: given[-1].order,
    )
    monkeypatch.setattr(*unchanged)
    assert error() > 1e-4


def test_a_dependent_row_is_repaired_and_the_system_still_solved():
    matrix, sign = saddle(sp.csr_array([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0]]))
    diagonal = np.where(sign > 0, 1.0, -1e-30)
    factor = factorised(matrix, diagonal, weak=sign < 0)
    assert factor.repaired().sum() == 1
    assert factor.solve(np.array([0, 0, 0, 14.0, 28.0]))[:3] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("density", [0.0, 0.1, 0.7, 1.0])
def test_runs_multiply_as_the_matrix_does(density):
    rng = np.random.default_rng(0)
    matrix = np.triu(np.tril(rng.normal(size=(60, 75)), 20), -9) * (rng.random((60, 75)) < density)
    x, offset, out = rng.normal(size=75), rng.normal(size=60), np.empty(60)
    multiply(as_runs(unsigned(canonical(matrix))), x, offset, out)
    assert out == pytest.approx(matrix @ x + offset)


@pytest.mark.parametrize("shared", [0, 3])
def test_subtrees_give_the_same_bits_on_any_number_of_threads(shared):
    rng, periods = np.random.default_rng(0), 24
    ramps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(periods - 1, periods))
    own = [ramps] * 1500 + [rng.normal(size=(10, periods))] * 100
    totals = sp.kron(rng.uniform(0.5, 1, (1, len(own))), sp.eye_array(periods))
    matrix, sign = saddle(sp.vstack([sp.block_diag(own), totals]))
    diagonal, x = sign * rng.uniform(0.1, 2, sign.size), np.cos(np.arange(sign.size))
    last = np.arange(sign.size - shared, sign.size, dtype=np.int32)
    assert analyse_quasidefinite(graph_of(matrix), sign, sign < 0, last).subtrees.size > 4
    found = []
    for threads in (1, 3):
        with using_threads(threads):
            factor = factorised(matrix, diagonal, sign < 0, last)
            found.append(factor.solve(matrix @ x + diagonal * x))
    assert found[0] == pytest.approx(x, abs=1e-8)
    assert np.array_equal(*found)
