"""Write a convex quadratic as a sum of squares, as sparsely as it allows."""

import heapq
import math
import sys
from collections import defaultdict

import numpy as np

from dualdecomp.runtime.arrays import EPSILON
from dualdecomp_pyomo.algebra import check_expansion
from dualdecomp_pyomo.sums import Sum, combine

#: Pairs (w, u) with w > 0, which stand for Σ w u².
Squares = list[tuple[float, Sum]]
_Graph = dict[int, dict[int, float]]

#: The key of a variable that is always 1, with which a whole quadratic becomes a quadratic form.
UNIT = sys.maxsize
#: A pivot that has shrunk by more than this waits for the dense step, which chooses the largest.
_SMALL_PIVOT = 0.05
_SPARSE_DEGREE = 16


class IndefiniteError(Exception):
    """The quadratic is no sum of squares, as the term in the variables `keys` shows."""

    def __init__(self, *keys: int) -> None:
        self.keys = [key for key in keys if key != UNIT]


def split_squares(u: Sum, side: int, whole: bool = False) -> tuple[Squares, Sum]:
    """Return squares and an affine rest that add up to `side` times the quadratic part of u.

    With `whole`, the linear part and the constant go into the squares too, and the rest is zero.
    """
    written = [(side * weight, atom) for atom, weight in u.atoms.items() if atom.is_square]
    rest = Sum()
    rest.quadratic = {pair: side * weight for pair, weight in u.quadratic.items()}
    if whole:
        rest.add(side, u.affine_part())
    if all(weight > 0 for weight, _ in written):
        try:
            return [(weight, atom.args[0]) for weight, atom in written] + _factor(
                rest, whole
            ), Sum()
        except IndefiniteError:
            if not written:
                raise
    for weight, atom in written:  # the squares may make up for what the other terms lack
        check_expansion(atom.args[0], atom.args[0], atom.node)
        rest.add_expanded(weight, atom.args[0], atom.args[0])
    return _factor(rest, whole), Sum() if whole else rest.affine_part()


def _factor(u: Sum, whole: bool) -> Squares:
    monomials = u.quadratic
    if whole:
        monomials = monomials | {(i, UNIT): a for i, a in u.linear.items() if a}
        if u.constant:
            monomials[UNIT, UNIT] = u.constant
    diagonal: dict[int, float] = {}
    graph: _Graph = defaultdict(dict)
    for (i, j), a in monomials.items():
        if i != j:
            graph[i][j] = graph[j][i] = a / 2
        elif a > 0:
            diagonal[i] = a
        else:
            raise IndefiniteError(i, i)
    for i, row in graph.items():
        if i not in diagonal:
            raise IndefiniteError(i, next(iter(row)))
    squares = [(a, Sum(0.0, {i: 1.0})) for i, a in diagonal.items() if i not in graph]
    if graph:
        squares += _dominant_squares(diagonal, graph) or _cholesky_squares(diagonal, dict(graph))
    for _, root in squares if whole else ():
        root.add_constant(root.linear.pop(UNIT, 0.0))
    return squares


def _dominant_squares(diagonal: dict[int, float], graph: _Graph) -> Squares:
    """Give each edge of a sparse, diagonally dominant form its own square: a mesh has no fill."""
    if sum(map(len, graph.values())) > _SPARSE_DEGREE * len(graph):
        return []
    squares = []
    for i, row in graph.items():
        spare = diagonal[i] - math.fsum(map(abs, row.values()))
        if abs(spare) > 4 * EPSILON * diagonal[i]:
            if spare < 0:
                return []
            squares.append((spare, Sum(0.0, {i: 1.0})))
        squares += [
            (abs(a), Sum(0.0, {i: 1.0, j: math.copysign(1.0, a)})) for j, a in row.items() if i < j
        ]
    return squares


def _cholesky_squares(diagonal: dict[int, float], graph: _Graph) -> Squares:
    """Eliminate by minimum degree while that is sparse and safe, and the remainder densely."""
    original, squares = dict(diagonal), []
    noise = 32 * EPSILON * len(graph)
    heap = sorted((len(row), i) for i, row in graph.items())
    while heap and heap[0][0] <= max(_SPARSE_DEGREE, len(graph) // 50):
        degree, i = heapq.heappop(heap)
        if i not in graph or degree != len(graph[i]) or diagonal[i] < _SMALL_PIVOT * original[i]:
            continue
        row = graph.pop(i)
        root = {j: a / diagonal[i] for j, a in row.items()}
        for j, a in row.items():
            other = graph[j]
            del other[i]
            diagonal[j] -= a * root[j]
            for k in row:
                if k != j:
                    other[k] = other.get(k, 0.0) - a * root[k]
            heapq.heappush(heap, (len(other), j))
        squares.append((diagonal[i], Sum(0.0, {i: 1.0} | root)))
    for keys in _components(graph):
        place = {key: position for position, key in enumerate(keys)}
        matrix = np.diag([diagonal[i] for i in keys])
        for i in keys:
            matrix[place[i], [place[j] for j in graph[i]]] = list(graph[i].values())
        squares += _dense_squares(keys, matrix, np.sqrt([original[i] for i in keys]), noise)
    return squares


def _components(graph: _Graph) -> list[list[int]]:
    components, seen = [], set()
    for start in graph:
        if start not in seen:
            seen.add(start)
            component = [start]
            for i in component:
                found = [j for j in graph[i] if j not in seen]
                seen.update(found)
                component += found
            components.append(component)
    return components


def _dense_squares(keys: list[int], matrix: np.ndarray, scale: np.ndarray, noise: float) -> Squares:
    """Factor with full pivoting, and believe the factor only if it gives the matrix back."""
    from scipy.linalg.lapack import dpstrf

    from dualdecomp.runtime.serial_blas import serial_blas

    matrix = matrix / np.outer(scale, scale)
    roots, floor = np.zeros((0, len(keys))), EPSILON * len(keys) * 4
    with serial_blas():
        if matrix.diagonal().max() > floor:
            factor, pivots, rank, _ = dpstrf(matrix, tol=floor)
            roots = np.triu(factor[:rank])[:, np.argsort(pivots)]
        error = abs(matrix - roots.T @ roots)
    if not error.max() <= noise:
        i, j = np.unravel_index(error.argmax(), error.shape)
        raise IndefiniteError(*{keys[i], keys[j]})
    return [
        (1.0, Sum(0.0, {key: a for key, a in zip(keys, root, strict=True) if a}))
        for root in (roots * scale).tolist()
    ]


def scaled_roots(squares: Squares, factor: float) -> list[Sum]:
    """Return the vector whose squared norm is `factor` times the sum of the squares."""
    return [combine((math.sqrt(factor * weight), root)) for weight, root in squares]
