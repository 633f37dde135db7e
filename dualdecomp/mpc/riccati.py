"""The discrete Riccati equation of the stage cost xᵀQx + 2xᵀSu + uᵀRu."""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from dualdecomp.mpc.matrices import STABLE, semidefinite
from dualdecomp.runtime.arrays import Vector

_DOUBLINGS = 40
_RESIDUAL = 1e-12  # beside the diagonal of P, at which doubling is as good as the Schur method


def riccati(A: Vector, B: Vector, Q: Vector, R: Vector, S: Vector) -> tuple[Vector | None, float]:
    """Return the stabilising solution, if there is one, and its slowest mode.

    Doubling is several times as fast, but needs an inverse of R and weights that see every mode.
    """
    for solve in (_by_doubling, _by_schur):
        try:
            with warnings.catch_warnings(action="ignore"):
                P = solve(A, B, Q, R, S)
                pull = B.T @ P @ A + S.T
                K = -np.linalg.solve(R + B.T @ P @ B, pull)
                decay, unit = np.abs(np.linalg.eigvals(A + B @ K)).max(), np.sqrt(abs(P.diagonal()))
                residual = np.abs(A.T @ P @ A + Q + pull.T @ K - P)
        except ValueError:  # LinAlgError is one
            continue
        is_exact = solve is _by_schur or (residual <= _RESIDUAL * unit * unit[:, None]).all()
        if decay < STABLE and is_exact:
            return semidefinite((P + P.T) / 2), decay
    return None, 0.0


def _by_doubling(A: Vector, B: Vector, Q: Vector, R: Vector, S: Vector) -> Vector:
    """After k rounds, P is the cost of 2ᵏ steps (Anderson, 1978)."""
    n, eye = len(A), np.eye(len(A))
    scaled = np.linalg.solve(R, np.hstack([B.T, S.T]))
    A, G, P = A - B @ scaled[:, n:], B @ scaled[:, :n], Q - S @ scaled[:, n:]
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(eye + G @ P)
        ahead = A @ inverse
        more = A.T @ P @ inverse @ A
        A, G, P = ahead @ A, G + ahead @ G @ A.T, P + more
        if not (more.diagonal() > 1e-9 * P.diagonal()).any():  # the next would add its square
            break
    return P


def _by_schur(A: Vector, B: Vector, Q: Vector, R: Vector, S: Vector) -> Vector:
    P: Vector = solve_discrete_are(A, B, Q, R, s=S) if B.size else solve_discrete_lyapunov(A.T, Q)
    return P
