"""Choose the linking rows. The blocks are what stays connected once those are set aside."""

import math
from collections.abc import Iterator

import numpy as np

from dualdecomp.form import Form
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.compiled import helper, kernel
from dualdecomp.structure.decomposition import Decomposition

LINKING = -1
_LONG = 2**14  # rows of this length and beyond form one class


def find_split(form: Form, given: Index | None = None, is_sparse: bool = False) -> Decomposition:
    """Split a form; `given` has the user's label for each column, or -1 where it is left open.

    Rows are made local class by class, and the best moment to stop is kept. A class depends on
    the rows' kinds and lengths, never on their order, so shuffling cannot change the split.
    A block that `is_sparse` will be factorised, which makes a large one less costly.
    """
    units = _units(form)
    forest = _cost_forest(form)
    if given is None:
        _join_rows(units, _best_local_rows(form, units, forest, is_sparse), forest)
    else:
        order, _ = _by_class(form, np.minimum(_lengths(units), _LONG))
        first = np.full(given.max(initial=0) + 1, -1, np.int32)
        _join_labelled(units, order, given, first, forest, np.zeros(given.size, np.bool_))
    column_block, unit_block = np.empty_like(forest), np.empty(units.indptr.size - 1, np.int32)
    blocks = _label(units, forest, column_block, unit_block)
    cone_blocks = unit_block[form.linear_rows :].repeat(np.diff(form.cones.start))
    row_block = np.concatenate([unit_block[: form.linear_rows], cone_blocks])
    row_block[form.shared] = LINKING
    return Decomposition(blocks, column_block, row_block)


def components(form: Form, rows: Index | None = None) -> Index:
    """Number the sets of columns that H and these rows tie together."""
    component, nothing = np.empty(form.columns, np.int32), np.zeros(0, np.int32)
    forest = _cost_forest(form)
    if rows is not None:
        _join_rows(unsigned(form.G), rows, forest)
    _label(unsigned(form.H), forest, component, nothing)
    return component


def _cost_forest(form: Form) -> Index:
    forest = np.arange(form.columns, dtype=np.int32)
    _join_rows(unsigned(form.H), where(_lengths(unsigned(form.H)) > 1), forest)
    return forest


def _units(form: Form) -> Csr:
    """View G with the rows of each cone run together, since a cone cannot be split."""
    G, linear = unsigned(form.G), form.linear_rows
    return G._replace(indptr=np.append(G.indptr[:linear], G.indptr[linear + form.cones.start]))


def _lengths(matrix: Csr) -> Index:
    return np.diff(matrix.indptr).view(np.int32)


def _best_local_rows(form: Form, units: Csr, forest: Index, is_sparse: bool) -> Index:
    """Minimise the sum of the squared row counts of the blocks and of the coupling.

    That stands for the work of solving each block and then finding the multipliers.
    """
    count = units.indptr.size - 1
    best, least = np.zeros(0, np.int32), float(count) ** 2
    most = (count / 2) ** 1.5 / 2 if is_sparse else least  # one large block is no split
    for key in _orderings(form, units):
        order, ends = _by_class(form, key)
        work = np.full(ends.size, np.inf)
        _work_by_class(
            units, order, ends, forest.copy(), np.zeros(forest.size), is_sparse, most, work
        )
        if work.size and work.min() < least:
            best, least = order[: ends[work.argmin()]], work.min()
        if least < (
            most / 3 if is_sparse else most / 50
        ):  # a clear split: no other ordering is worth its pass
            break
    return best


def _orderings(form: Form, units: Csr) -> Iterator[Index]:
    """Yield keys under which local rows tend to come first."""
    lengths = np.minimum(_lengths(units), _LONG)
    yield lengths
    equality = np.zeros(lengths.size, np.bool_)
    equality[: form.linear_rows] = (form.row_lower == form.row_upper)[: form.linear_rows]
    if equality.any() and not equality.all():
        yield np.where(equality, lengths, lengths + _LONG)  # dynamics, under shared limits
        yield np.where(equality, lengths + _LONG, lengths)  # own limits, under shared balances


def _by_class(form: Form, key: Index) -> tuple[Index, Index]:
    """Sort the rows that may be local by their key, and tell where each key ends."""
    may_be_local = np.ones(key.size, np.bool_)
    may_be_local[form.shared] = False
    rows = where(may_be_local)
    small_key = key.take(rows).astype(np.uint16)  # NumPy sorts these in linear time
    counts = np.bincount(small_key)
    return rows.take(small_key.argsort(kind="stable")), counts[counts > 0].cumsum(dtype=np.int32)


@kernel
def _root(forest: Index, j: int) -> int:
    while forest[j] != j:
        forest[j] = forest[forest[j]]
        j = forest[j]
    return j


@kernel
def _join(forest: Index, a: int, b: int) -> int:
    """Join two roots under the smaller one, so that a root is its block's first column."""
    forest[max(a, b)] = min(a, b)
    return min(a, b)


@kernel
def _join_rows(matrix: Csr, rows: Index, forest: Index) -> None:
    for i in rows:
        root = int(np.int64(-1))
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            if forest[matrix.indices[p]] != root:
                other = _root(forest, int(np.int64(matrix.indices[p])))
                root = other if root < 0 else _join(forest, root, other)


@helper
def _block_work(rows: float, is_sparse: bool) -> float:
    return rows * (math.sqrt(rows) / 2 if is_sparse else rows)


@kernel
def _work_by_class(
    units: Csr,
    order: Index,
    ends: Index,
    forest: Index,
    rows_in: Vector,
    is_sparse: bool,
    most: float,
    work: Vector,
) -> None:
    local_work, least, done = 0.0, most + 1, 0
    for group in range(ends.size):
        for k in range(done, ends[group]):
            root, rows = int(np.int64(-1)), 1.0
            for p in range(units.indptr[order[k]], units.indptr[order[k] + 1]):
                other = _root(forest, int(np.int64(units.indices[p])))
                if other != root:
                    local_work -= _block_work(rows_in[other], is_sparse)
                    rows += rows_in[other]
                    root = other if root < 0 else _join(forest, root, other)
            if root >= 0:
                rows_in[root] = rows
                local_work += _block_work(rows, is_sparse)
            if local_work > least:  # it only grows
                return
        done = ends[group]
        work[group] = local_work + float(units.indptr.size - 1 - done) ** 2
        least = min(least, work[group])


@kernel
def _join_labelled(
    units: Csr, order: Index, given: Index, first: Index, forest: Index, labelled: Mask
) -> None:
    """Join columns of one label, then let rows attach the open columns where no labels clash."""
    for j in range(given.size):
        if given[j] >= 0:
            if first[given[j]] < 0:
                first[given[j]] = j
            _join(forest, _root(forest, int(np.int64(first[given[j]]))), _root(forest, j))
    for j in range(given.size):
        labelled[_root(forest, j)] |= given[j] >= 0
    for i in order:
        owner, clash = -1, False
        for p in range(units.indptr[i], units.indptr[i + 1]):
            root = _root(forest, int(np.int64(units.indices[p])))
            if labelled[root]:
                clash |= owner >= 0 and root != owner
                owner = root
        if owner >= 0 and not clash:
            for p in range(units.indptr[i], units.indptr[i + 1]):
                owner = _join(forest, owner, _root(forest, int(np.int64(units.indices[p]))))
            labelled[owner] = True


@kernel
def _label(units: Csr, forest: Index, column_block: Index, unit_block: Index) -> int:
    """Number the blocks, and call a row local if it stays inside one."""
    blocks = 0
    for j in range(forest.size):
        if forest[j] == j:
            column_block[j] = blocks
            blocks += 1
        else:
            column_block[j] = column_block[forest[j]]  # a parent always comes first
    for i in range(unit_block.size):
        start, stop = units.indptr[i], units.indptr[i + 1]
        unit_block[i] = column_block[units.indices[start]] if start < stop else LINKING
        for p in range(start, stop):
            if column_block[units.indices[p]] != unit_block[i]:
                unit_block[i] = LINKING
                break
    return blocks
