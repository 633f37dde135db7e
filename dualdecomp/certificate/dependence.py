"""Prove that some columns, costs included, are exact combinations of others.

So it is round a loop of lossless lines, or among angles without a reference. Whatever levels the
others then levels these too. Floats are integers times powers of two, and an integer determinant is
zero if it is zero modulo primes whose product exceeds Hadamard's bound on it.
"""

import numpy as np
from numpy.typing import NDArray

from dualdecomp.form import Form
from dualdecomp.linalg.sparse import row_lengths, submatrix
from dualdecomp.runtime.arrays import Index, Vector, where
from dualdecomp.runtime.compiled import kernel

Integers = NDArray[np.int64]

_PRIME_BITS = 30  # each prime has more, and the product of two remainders fits 63 bits
_NEGLIGIBLE = 1e-11  # of the first pivot in a QR factorisation


def dependent_columns(
    form: Form, rows: Index, columns: Index, scale: Vector, most_work: float
) -> Index:
    """Return some `columns` that the others span exactly within `rows` and the cost, or none.

    That holds only if the others prove to be independent. They are chosen to be clearly so in the
    rows' `scale`. The columns must have no curvature.
    """
    from scipy.linalg import qr

    block = submatrix(form.G, rows, columns)
    used = where(row_lengths(block) > 0)
    if not used.size or 10.0 * used.size * columns.size * (columns.size + 10) > most_work:
        return columns[:0]
    matrix = submatrix(block, used).toarray()
    scaled = matrix * scale[rows[used], None]
    scaled /= np.maximum(np.abs(scaled).max(axis=0), 1e-300)
    triangle, order = qr(scaled, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(pivots > _NEGLIGIBLE * pivots[0]))
    if rank == columns.size or not has_rank_at_most(
        np.vstack([matrix, form.q[columns]]), rank, most_work
    ):
        return columns[:0]
    dependent: Index = columns[order[rank:]]
    return dependent


def has_rank_at_most(matrix: Vector, rank: int, most_work: float) -> bool:
    """Prove that every minor of a higher order vanishes, unless that takes too many nanoseconds."""
    if rank >= min(matrix.shape):
        return True
    fraction, exponent = np.frexp(matrix)
    odd = (fraction * 2.0**53).astype(np.int64)
    lowest_bit = np.where(odd != 0, odd & -odd, 1)
    odd, shift = odd // lowest_bit, exponent + np.frexp(lowest_bit)[1].astype(np.int64)
    for axis in 0, 1:  # scale the columns, and then the rows, to the smallest integers
        shift -= np.where(odd != 0, shift, 1 << 20).min(axis=axis, keepdims=True)
    shift[odd == 0] = 0
    squares = np.ldexp(odd.astype(np.float64), shift) ** 2
    lengths = (np.sort(np.log2(np.maximum(squares.sum(axis=axis), 1.0))) / 2 for axis in (0, 1))
    primes = (min(bits[-rank - 1 :].sum() for bits in lengths) + 1) // _PRIME_BITS + 1
    if not primes < np.inf:
        return False
    scratch = np.empty(odd.shape, np.int64), np.empty(shift.max() + 1, np.int64)
    return _ranks_are_low(odd, shift, rank, int(primes), most_work, *scratch)


@kernel
def _ranks_are_low(
    odd: Integers,
    shift: Integers,
    rank: int,
    primes: int,
    most_work: float,
    rest: Integers,
    powers: Integers,
) -> bool:
    prime = (1 << 31) + 1
    for _ in range(primes):
        prime = _prime_below(prime)
        for k in range(powers.size):
            powers[k] = 2 * powers[k - 1] % prime if k else 1
        for i in range(odd.shape[0]):
            for j in range(odd.shape[1]):
                rest[i, j] = odd[i, j] % prime * powers[shift[i, j]] % prime if odd[i, j] else 0
        found, operations = _eliminate(rest, prime)
        if found > rank or primes * (5.0 * operations + rest.size + 1e5) > most_work:
            return False
    return True


@kernel
def _prime_below(odd_number: int) -> int:
    candidate, divisor = odd_number - 2, 3
    while divisor * divisor <= candidate:
        if candidate % divisor:
            divisor += 2
        else:
            candidate, divisor = candidate - 2, 3
    return candidate


@kernel
def _eliminate(matrix: Integers, prime: int) -> tuple[int, int]:
    """Return the rank modulo a prime, and the number of entries that were updated."""
    (height, width), rank, operations = matrix.shape, 0, 0
    for i in range(height):
        j = 0
        while j < width and not matrix[i, j]:
            j += 1
        if j == width:
            continue
        rank += 1
        for below in range(i + 1, height):
            factor = prime - matrix[below, j]
            if factor < prime:
                operations += width
                for k in range(width):
                    if matrix[i, k] or matrix[below, k]:
                        entry = matrix[below, k] * matrix[i, j] + factor * matrix[i, k]
                        matrix[below, k] = entry % prime
    return rank, operations
