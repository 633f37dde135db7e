import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dualdecomp


def plants(units=30, hours=6):
    """Ramp rows inside each unit, and one demand row for each hour."""
    ramps = sp.kron(sp.eye_array(units), np.diff(np.eye(hours), axis=0))
    demand = sp.kron(np.ones((1, units)), sp.eye_array(hours))
    lower = np.r_[np.full(ramps.shape[0], -0.2), units * np.linspace(1, 1.5, hours)]
    upper = np.r_[np.full(ramps.shape[0], 0.2), lower[-hours:]]
    return sp.vstack([ramps, demand], format="csr"), lower, upper


def structure_of(G, lower, upper, H=1.0, **options):
    q = np.zeros(G.shape[1])
    problem = dualdecomp.Problem(H=H, q=q, G=G, row_lower=lower, row_upper=upper)
    return dualdecomp.solve(problem, max_iters=1, **options).structure


def partition(labels):
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)}


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_shuffle_does_not_change_the_split(seed):
    G, lower, upper = plants()
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(G.shape[0]), rng.permutation(G.shape[1])
    found = structure_of(G[rows][:, columns], lower[rows], upper[rows])
    assert partition(found.column_block) == partition(columns // 6)
    assert sorted(rows[found.coupling_rows]) == list(range(150, 156))


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_any_sparse_matrix_splits_alike_when_shuffled_and_the_split_is_valid(seed):
    rng = np.random.default_rng(seed)
    G = np.zeros((25, 40))
    for row in G:
        row[rng.choice(40, rng.choice([3, 3, 4, 15]), replace=False)] = rng.uniform(1, 2)
    G *= rng.uniform(1, 2, G.shape)
    lower, upper = np.where(rng.random(25) < 0.3, 1.0, -1.0), np.ones(25)
    rows, columns = rng.permutation(25), rng.permutation(40)
    found = structure_of(G, lower, upper)
    shuffled = structure_of(G[rows][:, columns], lower[rows], upper[rows])
    assert partition(shuffled.column_block) == partition(found.column_block[columns])
    for row, block in zip(G, found.row_block, strict=True):
        touched = set(found.column_block[row != 0])
        assert touched == {block} if block >= 0 else len(touched) > 1


def test_long_dynamics_stay_local_under_a_short_shared_limit():
    rng = np.random.default_rng(0)
    dynamics = sp.block_diag([rng.normal(size=(8, 12)) for _ in range(3)])
    limit = sp.kron(np.ones((1, 3)), sp.eye_array(4, 12))
    found = structure_of(sp.vstack([dynamics, limit]), np.r_[np.ones(24), np.zeros(4)], 1.0)
    assert (found.blocks, found.coupling_rows.tolist()) == (3, [24, 25, 26, 27])


def test_a_shared_cost_holds_a_block_together():
    H = sp.block_diag([np.eye(3) + 1] * 4)
    found = structure_of(np.ones((1, 12)), 1.0, 1.0, H)
    assert partition(found.column_block) == partition(np.arange(12) // 3)


def test_the_users_blocks_override_the_detected_ones():
    G, lower, upper = plants()
    found = structure_of(G, lower, upper, blocks=[range(hour, 180, 6) for hour in range(6)])
    assert partition(found.column_block) == partition(np.arange(180) % 6)
    assert found.coupling_rows.tolist() == list(range(150))


def test_columns_left_out_of_the_users_blocks_follow_their_rows():
    G, lower, upper = plants()
    found = structure_of(G, lower, upper, blocks=[[6 * unit] for unit in range(30)])
    assert partition(found.column_block) == partition(np.arange(180) // 6)


@pytest.mark.parametrize("blocks", [3, [[0, 1], [1]], [[180]], [["a"]]])
def test_bad_blocks_are_refused(blocks):
    with pytest.raises(dualdecomp.OptionError, match="blocks"):
        structure_of(*plants(), blocks=blocks)
