"""The arithmetic of a supernodal LDLᵀ: each panel is factorised and then updates the later ones.

The diagonal of a finished panel holds 1/D. Indices are cast to unsigned in the inner loops, which
lets them be vectorised.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.linalg.ldl.blas import gemm
from dualdecomp.linalg.ldl.dense import NOISE, REPAIR
from dualdecomp.linalg.ldl.storage import Storage
from dualdecomp.runtime.arrays import Mask, Unsigned, Vector
from dualdecomp.runtime.compiled import inlined, vector_helper, vector_kernel

u: Callable[[Any], Any] = np.uint64
signed: Callable[[Any], Any] = np.int64

STRIP = 64  # columns in one matrix product
_BLOCK = 8  # columns that are eliminated without one


class Numbers(NamedTuple):
    values: Vector
    sign: Vector  #: of each pivot
    mass: Vector  #: the size of the terms that were added up in each pivot
    repaired: Mask  #: the pivot was lost to rounding or had the wrong sign
    scaled: Vector  #: room for a strip of L D
    product: Vector  #: room for a strip of an update


class Span(NamedTuple):
    """Consecutive supernodes: a subtree, or a part of the top."""

    begin: int
    end: int
    top: int  #: what it adds to the columns from here on goes to a copy
    to_values: int  #: how much further on that copy lies among the values
    to_nodes: int  #: the same in a vector over the nodes


@vector_kernel
def assemble(
    storage: Storage, numbers: Numbers, span: Span, own: slice, entries: Vector, diagonal: Vector
) -> None:
    """Add the span's `own` entries of the matrix, and its part of the diagonal."""
    first, column_start, owner = storage.first, storage.column_start, storage.owner
    source, target = storage.source, storage.target
    values = numbers.values
    for k in range(u(own.start), u(own.stop)):
        values[u(target[k])] += entries[source[k]]
    for j in range(signed(first[span.begin]), signed(first[span.end])):
        at = u(column_start[j] + j - first[owner[j]])
        values[at] += diagonal[j]
        numbers.mass[j] = max(numbers.mass[j], abs(values[at]))
        numbers.repaired[j] = False


@inlined
def _pivot(value: float, sign: Vector, mass: Vector, repaired: Mask, j: int) -> float:
    if value * sign[u(j)] > NOISE * mass[u(j)]:
        return value
    repaired[j] = True
    return float(sign[j] * max(abs(value), REPAIR * mass[j], 1e-100))


@vector_kernel
def eliminate(storage: Storage, numbers: Numbers, span: Span) -> None:
    """Factorise the supernodes of a span, once all that they depend on has been added."""
    first, row_start, rows, column_start, owner, batched, places = storage[:7]
    values, sign, mass, repaired, _, product = numbers
    for s in range(span.begin, span.end):
        j, cursor = signed(first[u(s)]), storage.place_start[u(s)]
        width, top = first[u(s + 1)] - j, row_start[u(s)]
        height, at = row_start[u(s + 1)] - top, column_start[u(j)]
        if width > 1:
            _factorise_panel(numbers, j, at, width, height)
        else:
            values[u(at)] = 1 / _pivot(values[u(at)], sign, mass, repaired, j)
        later, shift, strip = -1, 0, width
        for c in range(width, height):
            column = rows[u(top + c)]
            if batched[u(s)] and column >= first[-2]:
                break
            if owner[column] != later:
                later, shift = owner[column], cursor - c
                cursor += height - c
            into, node = column_start[column], u(column)
            if column >= span.top:
                into, node = into + span.to_values, node + u(span.to_nodes)
            if width == 1:
                factor = values[u(at + c)] * values[u(at)]
                mass[node] += abs(factor * values[u(at + c)])
                for r in range(c, height):
                    values[u(into + places[u(shift + r)])] -= factor * values[u(at + r)]
                values[u(at + c)] = factor
                continue
            if (c - width) % STRIP == 0:
                strip = c
                _multiply(numbers, at, height, 0, width, c, min(c + STRIP, height), False)
            update = (c - strip) * (height - strip) - strip
            mass[node] += abs(product[u(update + c)])
            for r in range(c, height):
                values[u(into + places[u(shift + r)])] += product[u(update + r)]


@vector_helper
def _factorise_panel(numbers: Numbers, j: int, at: int, width: int, height: int) -> None:
    values, sign, mass, repaired, _, _ = numbers
    for c in range(width):
        column = at + c * height
        for k in range(c - c % _BLOCK, c):
            earlier = at + k * height
            factor = values[u(earlier + c)] / values[u(earlier + k)]
            for r in range(c, height):
                values[u(column + r)] -= factor * values[u(earlier + r)]
        pivot = _pivot(values[u(column + c)], sign, mass, repaired, j + c)
        values[u(column + c)] = reciprocal = 1 / pivot
        for r in range(c + 1, height):
            values[u(column + r)] *= reciprocal
        for r in range(c + 1, width):
            mass[u(j + r)] += abs(pivot) * values[u(column + r)] ** 2
        done = c + 1
        if done % _BLOCK == 0:  # as in a recursive halving, the last 2ᵏ columns update the next 2ᵏ
            span = done & -done
            stop = min(done + span, width)
            for low in range(done, stop, STRIP):
                _multiply(numbers, at, height, done - span, done, low, min(low + STRIP, stop), True)


@vector_helper
def _multiply(
    numbers: Numbers, at: int, height: int, begin: int, end: int, low: int, high: int, inside: bool
) -> None:
    """Form columns low:high of -L D Lᵀ over columns begin:end, in the panel or in `product`."""
    values, scaled, count = numbers.values, numbers.scaled, high - low
    for k in range(begin, end):
        column = at + k * height
        pivot = 1 / values[u(column + k)]
        for r in range(count):
            scaled[u((k - begin) * count + r)] = pivot * values[u(column + low + r)]
    shape, left = (height - low, count, end - begin), (values, at + begin * height + low, height)
    if inside:
        gemm(shape, left, (scaled, 0, count), 1.0, (values, at + low * height + low, height))
    else:
        gemm(shape, left, (scaled, 0, count), 0.0, (numbers.product, 0, height - low))


@vector_kernel
def update_schur(storage: Storage, numbers: Numbers, span: Span, supernodes: Unsigned) -> None:
    """Scale the batched columns' part of the Schur complement; subtract its outer products."""
    first, row_start, rows, column_start = storage[:4]
    values, _, mass, _, scaled, plain = numbers
    schur = signed(first[-2])
    size = first[-1] - schur
    for low in range(0, supernodes.size, STRIP):
        count = min(STRIP, supernodes.size - low)
        for k in range(count * size):
            plain[k] = scaled[k] = 0.0
        for k in range(count):
            s = supernodes[low + k]
            top, at = row_start[s], column_start[first[s]]
            for r in range(1, row_start[s + 1] - top):
                row, entry = rows[u(top + r)], values[u(at + r)]
                if row < schur:
                    continue
                values[u(at + r)] = factor = entry * values[u(at)]
                plain[u(k * size + row - schur)], scaled[u(k * size + row - schur)] = factor, entry
                mass[u(row + span.to_nodes)] += abs(factor * entry)
        for c in range(0, size, STRIP):
            corner = (values, column_start[schur] + span.to_values + c * size + c, size)
            shape = (size - c, min(STRIP, size - c), count)
            gemm(shape, (plain, c, size), (scaled, c, size), 1.0, corner)


@vector_kernel
def forward(storage: Storage, values: Vector, x: Vector, room: Vector, span: Span) -> None:
    """Apply (L D)⁻¹ for a span."""
    first, row_start, rows, column_start = storage[:4]
    for s in range(span.begin, span.end):
        j = signed(first[u(s)])
        width, top = first[u(s + 1)] - j, row_start[u(s)]
        height, at = row_start[u(s + 1)] - top, column_start[u(j)]
        if width == 1:
            known = x[u(j)]
            x[u(j)] = known * values[u(at)]
            for r in range(1, height):
                x[detour(rows[u(top + r)], span)] -= known * values[u(at + r)]
            continue
        for r in range(height):
            room[r] = x[detour(rows[u(top + r)], span)]
        for c in range(width):
            known, column = room[c], at + c * height
            room[c] = known * values[u(column + c)]
            for r in range(c + 1, height):
                room[u(r)] -= known * values[u(column + r)]
        for r in range(height):
            x[detour(rows[u(top + r)], span)] = room[r]


@inlined
def detour(node: int, span: Span) -> Any:
    return u(node + span.to_nodes * (node >= span.top))


@vector_kernel
def backward(storage: Storage, values: Vector, x: Vector, room: Vector, span: Span) -> None:
    """Apply L⁻ᵀ for a span."""
    first, row_start, rows, column_start = storage[:4]
    for s in range(span.end - 1, span.begin - 1, -1):
        j = signed(first[u(s)])
        width, top = first[u(s + 1)] - j, row_start[u(s)]
        height, at = row_start[u(s + 1)] - top, column_start[u(j)]
        if width == 1:
            total = 0.0
            for r in range(1, height):
                total += values[u(at + r)] * x[rows[u(top + r)]]
            x[u(j)] -= total
            continue
        for r in range(height):
            room[r] = x[rows[u(top + r)]]
        for c in range(width - 1, -1, -1):
            total, column = 0.0, at + c * height
            for r in range(c + 1, height):
                total += values[u(column + r)] * room[u(r)]
            room[u(c)] -= total
            x[u(j + c)] = room[u(c)]
