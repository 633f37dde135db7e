"""The direct interface: a problem from arrays, with no modelling language."""

import datetime
import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse, sparray, spmatrix

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.checks import check_matrices, check_vectors
from dualdecomp.form.declared import BlockCost, Coupling, Declared, declare
from dualdecomp.form.labelled import ALONG_COLUMNS, ALONG_ROWS, align
from dualdecomp.form.labels import ListedLabels
from dualdecomp.form.sharing import share, shared_numbers, together
from dualdecomp.options import Options, parse_options
from dualdecomp.result import Interrupted, Result
from dualdecomp.runtime.arrays import Index, Vector, canonical
from dualdecomp.stored import FORMAT, format_of

Matrix: TypeAlias = ArrayLike | sparray | spmatrix
_DESCRIPTION = "H", "q", "constant", "G", "row_lower", "row_upper", "lower", "upper"
#: The `Memory` of a solve that Ctrl-C stopped. After any other, a `Problem` starts afresh.
_INTERRUPTED: "weakref.WeakKeyDictionary[Problem, Any]" = weakref.WeakKeyDictionary()


class Problem:
    """Minimise ½ xᵀHx + qᵀx + constant with row_lower ≤ Gx ≤ row_upper and lower ≤ x ≤ upper.

    The matrices may be dense or sparse, and a vector for H is its diagonal. A limit may be one
    number for all. `names` and `row_names` appear in messages. The data is copied.

    Series and DataFrames are lined up by their labels, which become the names.

    `costs` adds your own functions to the objective, and `couplings` adds convex constraints,
    whose multipliers follow those of the rows.
    """

    _maximised = False  # it was read from a file whose objective is the negative of this one
    _assumptions: tuple[str, ...] = ()  # where it may differ from that file

    def __init__(
        self,
        *,
        q: ArrayLike | None = None,
        H: Matrix | None = None,
        constant: float = 0.0,
        G: Matrix | None = None,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
        costs: Iterable[BlockCost] = (),
        couplings: Iterable[Coupling] = (),
    ) -> None:
        given = {"q": q, "H": H, "G": G, "lower": lower, "upper": upper}
        given |= {"row_lower": row_lower, "row_upper": row_upper}
        labels = align(given, ALONG_COLUMNS, names), align(given, ALONG_ROWS, row_names)
        names = labels[0] if names is None else names
        row_names = labels[1] if row_names is None else row_names
        q, H, G, lower, upper, row_lower, row_upper = cast(Any, given.values())
        columns = _count_columns(q=q, lower=lower, upper=upper, H=H, G=G)
        rows = _matrix("G", (0, columns) if G is None else _numbers("G", G), columns)
        count = rows.shape[0]
        self._labels = ListedLabels(
            _names("names", names, columns), _names("row_names", row_names, count)
        )
        self._form = Form(
            H=_hessian(H, columns),
            q=_vector("q", 0.0 if q is None else q, columns),
            constant=float(_vector("constant", constant, 1)[0]),
            G=rows,
            row_lower=_vector("row_lower", row_lower, count),
            row_upper=_vector("row_upper", row_upper, count),
            lower=_vector("lower", lower, columns),
            upper=_vector("upper", upper, columns),
        )
        check_matrices(self._form, self._labels)
        check_vectors(self._form, self._labels)
        _check_symmetry(self._form.H, self._labels)
        self._functions = declare(costs, couplings, columns)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry of `Result.x`."""
        return tuple(map(self._labels.column, range(self._form.columns)))

    @property
    def row_names(self) -> tuple[str, ...]:
        """The name of each row, in the order of `Result.multipliers`."""
        return tuple(map(self._labels.row, range(self._form.rows)))

    def __getstate__(self) -> dict[str, Any]:
        data = {name: getattr(self._form, name) for name in _DESCRIPTION}
        functions = [function._asdict() for function in self._functions]
        return {
            "format": FORMAT,
            "data": data,
            "names": (self._labels.columns, self._labels.rows),
            "functions": functions,
            "maximised": self._maximised,
            "assumptions": self._assumptions,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if format_of(state) == 1:
            vars(self).update(state)
            state = self.__getstate__()
        self._form, self._labels = Form(**state["data"]), ListedLabels(*state["names"])
        self._functions = tuple(Declared(**function) for function in state["functions"])
        self._maximised = state.get("maximised", False)
        self._assumptions = state.get("assumptions", ())

    def _point(self, name: str, given: ArrayLike) -> Vector:
        return _vector(name, given, self._form.columns)


def solve(problem: Problem, **options: Any) -> Result:
    """Solve a problem. `blocks` is a list with the column numbers of each block."""
    return solve_logged(problem, options, partial(print, flush=True))


def solve_logged(problem: Problem, options: dict[str, Any], log: Callable[[str], None]) -> Result:
    """Like `solve`, where `log` takes what `verbose` prints."""
    with together(options.pop("comm", None)) as ranks:
        from dualdecomp.solver import Memory  # importing dualdecomp stays quick
        from dualdecomp.solver.as_written import solve_as_written

        started, shared = time.perf_counter(), options.pop("shared", None)
        settings, labels = checked_options("solve", problem, options), problem._labels
        form = share(problem._form, ranks, shared_numbers(shared, problem._form, labels), labels)
        if problem._functions and ranks.size > 1:
            raise ModelError(
                "Your own costs and couplings run in one process only. Leave out comm."
            )
        memory = _INTERRUPTED.pop(problem, None) or Memory()
        try:
            if not problem._functions:
                source = problem._maximised, problem._assumptions
                return solve_as_written(form, settings, labels, memory, started, log, *source)
            from dualdecomp.solver.functions import solve_functions

            return solve_functions(form, problem._functions, settings, labels, memory, started)
        except Interrupted:
            _INTERRUPTED[problem] = memory
            raise


def checked_options(caller: str, problem: Problem, options: dict[str, Any]) -> Options:
    """Check the arguments of a function of the direct interface."""
    if not isinstance(problem, Problem):
        kind = f"{type(problem).__module__.partition('.')[0]}.{type(problem).__name__}"
        raise ModelError(f"{caller} takes a dualdecomp.Problem, made from arrays, not a {kind}.")
    if options.get("blocks") is not None:
        options = options | {"blocks": _block_labels(options["blocks"], problem)}
    return parse_options(options)


def _numbers(name: str, given: Any) -> Any:
    has_dates = False
    try:
        values = given if issparse(given) else np.asarray(given)
        if has_dates := _has_dates(values):  # NumPy would count them in a unit of its own
            raise TypeError
        # NumPy would turn None into NaN, and use what lies under a mask.
        has_gaps = np.ma.is_masked(given) or (values.dtype == object and None in values)
        if not (has_gaps or np.iscomplexobj(values)):
            return values if issparse(values) else np.asarray(values, np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    if has_dates:
        raise ModelError(
            f"{name} holds dates or durations. Turn them into numbers in a unit that you choose, "
            "as with (times - start) / np.timedelta64(1, 'h')."
        )
    free = " Use -np.inf or np.inf for no limit." if name.endswith(("lower", "upper")) else ""
    raise ModelError(f"{name} must be an array of real numbers, with none missing.{free}")


def _has_dates(values: Any) -> bool:
    kinds = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
    if values.dtype == object:
        return any(isinstance(value, kinds) for value in values.flat)
    return values.dtype.kind in "mM"


def _count_columns(**arrays: Any) -> int:
    """Take the number of variables from the first array that tells it."""
    for name, given in arrays.items():
        if given is not None and (shape := _numbers(name, given).shape):
            return int(shape[-1] if name == "G" else max(shape))
    if arrays["q"] is None:
        raise ModelError("Nothing tells the number of variables. Give q, such as np.zeros(n).")
    return 1


def _vector(name: str, given: ArrayLike, size: int) -> Vector:
    values = _numbers(name, given)
    if issparse(values) or values.shape not in ((), (size,)):
        raise ModelError(f"{name} has the shape {values.shape}; it needs ({size},) or one number.")
    return np.full(size, values)


def _matrix(name: str, given: Any, columns: int) -> csr_array:
    shape = given if isinstance(given, tuple) else given.shape
    if len(shape) != 2 or shape[1] != columns:
        raise ModelError(f"{name} has the shape {shape}; it needs (rows, {columns}).")
    return canonical(given)


def _hessian(given: Matrix | None, columns: int) -> csr_array:
    H = _numbers("H", 0.0 if given is None else given)
    if H.ndim < 2:
        from dualdecomp.linalg.sparse import diagonal_matrix  # it imports Numba, which is slow

        return diagonal_matrix(_vector("H", H, columns))
    if H.shape != (columns, columns):
        raise ModelError(f"H has the shape {H.shape}; it needs ({columns}, {columns}).")
    return canonical(H)


def _check_symmetry(H: csr_array, labels: ListedLabels) -> None:
    """Refuse one triangle given for the whole, and average away what is only rounding."""
    if H.nnz == np.count_nonzero(H.diagonal()) or not (skew := (H - H.T).tocoo()).nnz:
        return
    size = np.sqrt(np.abs(H.diagonal()))
    if (uneven := np.abs(skew.data) > 1e-10 * size[skew.row] * size[skew.col]).any():
        i, j = skew.row[uneven.argmax()], skew.col[uneven.argmax()]
        raise ModelError(
            f"H is not symmetric: it has {H[i, j]:g} for {labels.column(i)} * {labels.column(j)}, "
            f"but {H[j, i]:g} the other way round. Give both triangles, or (H + H.T) / 2."
        )
    even = canonical((H + H.T) / 2)
    H.indptr, H.indices, H.data = even.indptr, even.indices, even.data


def _names(name: str, given: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ModelError(f"{name} is a {type(given).__name__}; it needs a list of {size} names.")
    if len(names := tuple(map(str, given))) != size:
        raise ModelError(f"{name} has {len(names)} entries; it needs {size}.")
    return names


def _block_labels(blocks: Any, problem: Problem) -> Index:
    columns = problem._form.columns
    advice = f"Give a list of blocks, each a list of column numbers from 0 to {columns - 1}."
    if not isinstance(blocks, Iterable):
        raise OptionError(f"The option blocks is a {type(blocks).__name__}. {advice}")
    label = np.full(columns, -1, np.int32)
    for number, block in enumerate(blocks):
        try:
            members = np.asarray(block)
        except ValueError:  # it is ragged
            members = np.zeros(0)
        if members.ndim != 1 or members.dtype.kind not in "iu" or not members.size:
            raise OptionError(f"blocks[{number}] is not a list of whole numbers. {advice}")
        if members.min() < 0 or members.max() >= columns:
            raise OptionError(f"blocks[{number}] has a column that does not exist. {advice}")
        if (twice := members[label[members] >= 0]).size:
            raise OptionError(
                f"{problem._labels.column(twice[0])} is in both blocks[{label[twice[0]]}] and "
                f"blocks[{number}]. Put each column in one block at most."
            )
        label[members] = number
    return label
