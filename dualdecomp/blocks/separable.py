"""Blocks of one column: a quadratic on an interval, with or without a scalar term."""

import math

import numpy as np

from dualdecomp.blocks.columns import Columns, solve_separable
from dualdecomp.blocks.solver import BlockResult, BlockSolver
from dualdecomp.form.term_calculus import (
    ABS,
    EXP,
    HUBER,
    LOGISTIC,
    NEG_LOG,
    TINY,
    derivatives,
    value_of,
)
from dualdecomp.form.terms import Terms
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.compiled import inlined, kernel
from dualdecomp.structure.decomposition import Shapes


class Separable(BlockSolver):
    @staticmethod
    def cost(shapes: Shapes) -> Vector:
        has_terms = shapes.has_smooth_terms | shapes.has_breakpoints
        return np.where(has_terms, np.inf, WithTerms.cost(shapes) / 3)

    def solve(self, accuracy: float) -> BlockResult:
        return BlockResult(solve_separable(self.start, self.stop, self.blocks.columns))


class WithTerms(BlockSolver):
    @staticmethod
    def cost(shapes: Shapes) -> Vector:
        return np.where((shapes.columns == 1) & (shapes.rows == 0), 6.0, np.inf)

    def solve(self, accuracy: float) -> BlockResult:
        columns, terms = self.blocks.columns, self.blocks.terms
        assert terms is not None
        return BlockResult(_solve_terms(self.start, self.stop, columns, terms))


@kernel
def _solve_terms(start: int, stop: int, columns: Columns, terms: Terms) -> float:
    """Like `solve_separable`, with each column solved in its term's own argument u."""
    value = 0.0
    for j in range(start, stop):
        kind, weight, p = terms.kind[j], terms.weight[j], terms.parameter[j]
        scale, shift = terms.scale[j], terms.shift[j]
        lower, upper = columns.lower[j], columns.upper[j]
        per_scale = 1 / scale
        h = columns.hessian[j] * per_scale**2
        c = columns.gradient[j] * per_scale - h * shift
        if kind == ABS:
            u = (max(-c - weight, 0.0) + min(weight - c, 0.0)) / h
        elif kind == HUBER:
            u = -(c + 2 * weight * min(max(-c / (h + 2 * weight), -p), p)) / h
        elif kind == NEG_LOG:
            root = math.sqrt(c * c + 4 * h * weight)
            u = 2 * weight / (c + root) if c > 0 else (root - c) / (2 * h) if h > 0 else np.inf
        else:
            a, b = scale * lower + shift, scale * upper + shift
            guess = scale * columns.x[j] + shift
            u = _find_root(kind, p, h / weight, c / weight, min(a, b), max(a, b), guess)
        x = min(max((u - shift) * per_scale, lower), upper)
        columns.x[j] = x
        value += x * (columns.hessian[j] * x / 2 + columns.gradient[j])
        value += weight * value_of(kind, p, scale * x + shift)
    return value


@kernel
def add_term_derivatives(terms: Terms, x: Vector, gradient: Vector, hessian: Vector) -> None:
    """Add the terms' derivatives. At a breakpoint, take the subgradient that leaves least."""
    for j in range(x.size):
        kind, p, scale = terms.kind[j], terms.parameter[j], terms.scale[j]
        if kind == 0:
            continue
        u, weight = scale * x[j] + terms.shift[j], terms.weight[j] * scale
        if kind == ABS:
            at_breakpoint = abs(u) <= 1e-15 * abs(terms.shift[j])
            first, second = (
                min(max(-gradient[j] / weight, -1.0), 1.0) if at_breakpoint else np.sign(u),
                0.0,
            )
        elif kind == HUBER:
            first, second = 2 * min(max(u, -p), p), 2.0
        else:
            first, second = derivatives(kind, p, u if kind in (EXP, LOGISTIC) else max(u, TINY))
            # Near an inflexion or in a flat tail, what the term does a little way off counts more.
            second = max(second, 1e-3 * abs(gradient[j] / weight) / (abs(u) + 1))
        gradient[j] += weight * first
        hessian[j] += weight * scale * second


@kernel
def _find_root(kind: int, p: float, h: float, c: float, low: float, high: float, u: float) -> float:
    """Minimise φ(u) + ½hu² + cu by Newton steps, which a shrinking bracket keeps safe."""
    if kind not in (EXP, LOGISTIC):
        low = max(low, TINY)
    u, last_step, bottom, top = min(max(u, low), high), np.inf, low, high
    for _ in range(200):
        first, hessian = derivatives(kind, p, u)
        first += h * u + c
        low, high = (low, u) if first > 0 else (u, high)
        if first == 0 or not high - low > 1e-15 * abs(u):
            break
        step = first / (hessian + h)
        if low < u - step < high and abs(step) < last_step / 2:
            u, last_step = u - step, abs(step)
            if last_step <= 1e-9 * abs(u):
                break
        elif -np.inf < low == bottom > u - step:  # the answer is often an end of the box
            u, bottom = low, np.nan
        elif np.inf > high == top < u - step:
            u, top = high, np.nan
        else:
            u, last_step = _between(low, high), np.inf
    return u


@inlined
def _between(low: float, high: float) -> float:
    if high == np.inf:
        return low + max(1.0, 3 * abs(low))
    if low == -np.inf:
        return high - max(1.0, 3 * abs(high))
    return math.sqrt(low) * math.sqrt(high) if 0 < 1e3 * low < high else low / 2 + high / 2
