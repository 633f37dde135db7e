from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dualdecomp import ModelError
from dualdecomp.certificate.convexity import prove_convexity
from dualdecomp.form.labels import ListedLabels
from dualdecomp.runtime.arrays import canonical


def prove(H, names=None):
    return prove_convexity(canonical(H), ListedLabels(names))


def is_semidefinite(H, m):
    """Eliminate in exact arithmetic."""
    A = np.vectorize(Fraction)(H) - np.diag([Fraction(entry) for entry in m])
    while A.size:
        if A[0, 0] < 0 or (A[0, 0] == 0 and A[0].any()):
            return False
        A = A[1:, 1:] - np.outer(A[0, 1:], A[0, 1:]) / (A[0, 0] or 1)
    return True


@given(st.integers(1, 9), st.integers(1, 12), st.sampled_from([0.2, 1.0]), st.integers(0, 6))
def test_the_claim_holds_in_exact_arithmetic(n, rank, density, spread):
    rng = np.random.default_rng([n, rank, spread])
    root = rng.normal(size=(rank, n)) * (rng.random((rank, n)) < density)
    root *= 10 ** rng.uniform(-spread, spread, n)
    H = root.T @ root
    m = prove(H)
    assert is_semidefinite(H, m)
    assert np.all(m >= -1e-12 * np.diag(H))


def test_a_diagonal_is_its_own_curvature():
    assert prove(np.diag([3.0, 1e-9])).tolist() == [3.0, 1e-9]
    assert prove(np.diag([3.0, 0.0, 2.0])).tolist() == [3.0, 0.0, 2.0]


def test_a_laplacian_gets_exactly_zero():
    difference = np.diff(np.eye(30), axis=0)
    assert not prove(difference.T @ difference).any()


@pytest.mark.parametrize("density", [0.03, 1.0])
def test_each_component_gets_a_fair_share_of_its_least_eigenvalue(density):
    rng = np.random.default_rng(1)
    roots = [rng.normal(size=(90, 90)) * (rng.random((90, 90)) < density) for _ in range(3)]
    blocks = [R.T @ R + ridge * np.eye(90) for R, ridge in zip(roots, [1e-4, 0.1, 3], strict=True)]
    for block, m in zip(blocks, np.split(prove(sp.block_diag(blocks)), 3), strict=True):
        scale = np.diag(block) ** -0.5
        assert np.linalg.eigvalsh(block - np.diag(m))[0] >= -1e-12
        assert (m * scale**2).min() >= 0.3 * np.linalg.eigvalsh(block * np.outer(scale, scale))[0]


def test_many_dense_blocks():
    root = np.random.default_rng(2).normal(size=(200, 60))
    block = root.T @ root
    for m in np.split(prove(sp.block_diag([block] * 400)), 400)[::57]:
        assert np.linalg.eigvalsh(block - np.diag(m))[0] >= 0
        assert np.all(m > 0.1 * np.diag(block))


def test_a_factor_that_would_not_fit_is_not_attempted(monkeypatch):
    monkeypatch.setattr("dualdecomp.certificate.convexity.usable_memory", lambda: 100)
    assert prove([[1.0, 0.875], [0.875, 1.0]]).tolist() == [0.125, 0.125]
    with pytest.raises(MemoryError, match="sum of squares"):
        prove(np.ones((3, 3)) + 0.1 * np.eye(3))


def test_rounding_in_the_data_is_forgiven():
    loading = np.array([1.0, 2.0, 0.0, 5.0])
    H = np.outer(loading, loading) - 1e-12 * np.eye(4)
    m = prove(H)
    assert is_semidefinite(H, m)
    assert m.min() > -1e-9


@pytest.mark.parametrize("part", [[[2, 3], [3, 2]], [[0, 1], [1, 0]], [[1, 0], [0, -1e-3]]])
def test_an_indefinite_part_is_refused_by_name(part):
    H = sp.block_diag([[[2.0, 1.9], [1.9, 2.0]], part])
    with pytest.raises(ModelError, match=r"not convex.*speed") as refusal:
        prove(H, ["apple", "pear", "mass", "speed"])
    assert "apple" not in str(refusal.value)
