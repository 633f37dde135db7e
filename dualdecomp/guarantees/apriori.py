"""What Necoara and Nedelcu prove before a solve, as functions of plain numbers.

L is the Lipschitz constant of ∇d, R bounds ‖λ* - λ⁰‖, and K counts steps: the paper's k_out + 1.
The manual's page on the theory lists where these formulas depart from the printed ones.
"""

import math
from typing import NamedTuple

#: The tightening is eps / (s R). The paper's s grows with the number of rows, and need not.
TIGHTENING_DIVISOR = {"idg": 1.1, "idfg": 2.0}


class ErrorBounds(NamedTuple):
    """What holds for the averages (û, λ̂)."""

    dual_gap: float  #: F* - d(λ̂) is at most this
    violation: float  #: ‖[h(û)]₊‖ is at most this
    above: float  #: F(û) - F* is at most this
    below: float  #: F* - F(û) is at most this


class Counts(NamedTuple):
    """How to run a method from λ⁰ = 0, with the step 1/(2L)."""

    steps: int
    eps_in: float
    tightening: float  #: solve with h + tightening ≤ 0


def bounds(
    algorithm: str, K: int, L: float, R: float, eps_in: float, start: float = 0.0
) -> ErrorBounds:
    """Return the paper's four bounds after K ≥ 1 steps, where `start` is ‖λ⁰‖."""
    noise = math.sqrt(L * eps_in / K)
    if algorithm == "idg":
        rate, error = L / K, eps_in
        violation = (4 * R + 6 * start) * rate + 2 * noise
    else:
        rate, error = 4 * L / K**2, K * eps_in
        violation = (4 * R + 2 * start) * rate + 4 * noise
    return ErrorBounds(
        rate * R**2 + error, violation, rate * start**2 + error, (R + start) * violation
    )


def multiplier_bound(slater_cost: float, lower_bound: float, slack: float) -> float:
    """Bound ‖λ*‖₁ by (F(ũ) - lower_bound) / slack, where h(ũ) ≤ -slack < 0.

    `lower_bound` must not exceed F*. The Lagrangian at an inexact inner solution may.
    """
    return max(slater_cost - lower_bound, 0.0) / slack


def plan(algorithm: str, L: float, R: float, eps: float) -> Counts:
    """Plan for F(û) - F* ≤ eps, and a violation of at most 2 eps/R (IDG) or 6 eps/R (IDFG)."""
    if algorithm == "idg":
        return Counts(math.floor(4 * L * R**2 / eps) + 1, eps, 0.0)
    K = math.floor(2 * R * math.sqrt(L / eps)) + 1
    return Counts(K, eps / K, 0.0)


def largest_tightened_eps(algorithm: str, R: float, slack: float, s: float | None = None) -> float:
    """Return the eps at which the tightening takes half of the Slater point's slack."""
    return (s or TIGHTENING_DIVISOR[algorithm]) * R * slack / 2


def tightened_plan(
    algorithm: str, L: float, R: float, slack: float, eps: float, s: float | None = None
) -> Counts:
    """Plan for h(û) < 0 and F(û) - F* ≤ eps, lowering eps if the slack demands it.

    R > 0 must be the `multiplier_bound` of the Slater point that has this slack: a smaller bound
    on ‖λ*‖ does not cover the multipliers of the tightened problem.
    """
    s = s or TIGHTENING_DIVISOR[algorithm]
    eps = min(eps, largest_tightened_eps(algorithm, R, slack, s))
    if algorithm == "idg":
        return Counts(math.floor(10 * s * L * R**2 / eps) + 1, eps / (20 * s), eps / (s * R))
    K = math.floor(8 * math.sqrt(s * L * R**2 / eps)) + 1
    return Counts(K, eps / (math.sqrt(2) * s * K), eps / (s * R))


def printed_divisor(algorithm: str, rows: int) -> float:
    """Return the paper's own s for `tightened_plan`."""
    return 2 * math.sqrt(rows) + (0.1 if algorithm == "idg" else 1.0)


def multiplier_radius(algorithm: str, K: int, L: float, R: float, eps_in: float) -> float:
    """Bound ‖λᵏ - λ*‖ for every k ≤ K. Only the inner errors can carry λᵏ farther out than R."""
    weight = K if algorithm == "idg" else K + K * (K + 1) * (K + 2) / 12
    return math.sqrt(R**2 + weight * eps_in / L)


def warm_start_gap(L: float, radius: float, eps_in: float) -> float:
    """Bound the error with which an inner solve starts, if it starts from the one before.

    That error is at most L ‖λᵏ⁺¹ - λᵏ‖² + eps_in, and both lie within `radius` of λ*.
    """
    return 4 * L * radius**2 + eps_in
