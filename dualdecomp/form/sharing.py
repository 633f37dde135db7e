"""Join each rank's own form to the others', once they are seen to fit together."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.checks import check_vectors
from dualdecomp.form.labels import Labels, ListedLabels
from dualdecomp.form.ties import intersect, with_ties
from dualdecomp.options import Options
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.ranks.team import Team
from dualdecomp.result import listed as listed_names
from dualdecomp.runtime.arrays import Index, Vector, everything
from dualdecomp.runtime.machine import default_threads, machine_cores

_COMMON_OPTIONS = ("tol", "algorithm", "feasible", "time_limit", "max_iters", "warm_start")
_ROUNDING = 1e-12  # limits that the ranks worked out in different orders still count as the same


class SharedRows(NamedTuple):
    """A constraint in the option `shared`."""

    rows: Index
    lower: Vector  #: the common limits, without the constants that the form has folded into them
    upper: Vector
    shape: str  #: in words; the ranks must agree on it


class SharedColumns(NamedTuple):
    """A variable in the option `shared`."""

    columns: Index
    shape: str
    names: list[str]  #: ranks need not use the same, but if they do, then in the same order


Shared: TypeAlias = SharedRows | SharedColumns


def team_for(comm: Any) -> Team | None:
    """Return the team behind the option `comm`, or None if this process is alone."""
    if comm is None or isinstance(comm, Team):
        return comm if comm and comm.size > 1 else None
    MPI = sys.modules.get("mpi4py.MPI")  # importing it would start MPI
    if MPI is None or not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise OptionError(
            f"The option comm={comm!r} must be a communicator of mpi4py, such as MPI.COMM_WORLD."
        )
    from dualdecomp.ranks.mpi import team_of

    return team_of(comm) if comm.size > 1 else None


def together(comm: Any) -> AbstractContextManager[Ranks]:
    """Run a block on all ranks of `comm`. If it fails on one, it raises the same error on each."""
    team = team_for(comm)
    return nullcontext(ALONE) if team is None else team.together()


def listed(shared: Any, advice: str) -> list[Any]:
    """Return the entries of the option `shared`."""
    if isinstance(shared, str) or not isinstance(shared, Iterable):
        raise OptionError(f"The option shared is a {type(shared).__name__}. {advice}")
    return list(shared)


def shared_numbers(given: Any, form: Form, labels: ListedLabels) -> list[Shared] | None:
    """Read the option `shared` of the direct interface: rows, or a dict of rows and columns."""
    if given is None:
        return None
    kinds = given if isinstance(given, Mapping) else {"rows": given}
    if unknown := [key for key in kinds if key not in ("rows", "columns")]:
        raise OptionError(f'The option shared has the key {unknown[0]!r}. Use "rows" or "columns".')
    rows = _numbers(kinds.get("rows", ()), "row", form.rows)
    columns = _numbers(kinds.get("columns", ()), "column", form.columns)
    # Without the user's names, each rank may keep the shared columns in any order.
    names = [labels.column(j) for j in columns.tolist()] if labels.columns else []
    return [
        SharedRows(rows, form.row_lower[rows], form.row_upper[rows], f"{rows.size} row(s)"),
        SharedColumns(columns, f"{columns.size} column(s)", names),
    ]


def _numbers(given: Any, kind: str, count: int) -> Index:
    advice = f"Give a list of {kind} numbers from 0 to {count - 1}."
    if kind == "row":
        advice += ' To share variables, write shared={"columns": [0, 1], "rows": []}.'
    found = np.ravel([each if np.ndim(each) == 0 else None for each in listed(given, advice)])
    if found.size and (found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= count):
        raise OptionError(f"The option shared holds something that is no {kind}'s number. {advice}")
    return found.astype(np.int32)


def share(form: Form, ranks: Ranks, shared: Sequence[Shared] | None, labels: Labels) -> Form:
    """Mark the shared rows, and tie the shared columns."""
    if shared is None and ranks.size > 1:
        raise OptionError(
            "The option comm needs the option shared, which lists the variables and constraints "
            "that the ranks have in common. Give shared=[] if there are none."
        )
    if ranks.size == 1 or shared is None:
        return form
    _compare_shapes(ranks, shared)
    form = _share_rows(form, ranks, [e for e in shared if isinstance(e, SharedRows)], labels)
    return _share_columns(form, [e for e in shared if isinstance(e, SharedColumns)], labels)


def _share_rows(form: Form, ranks: Ranks, shared: list[SharedRows], labels: Labels) -> Form:
    """Rank 0 keeps the rows' limits, and the others only their own constants."""
    rows = _joined([entry.rows for entry in shared], labels.row)
    common = np.hstack([np.zeros((2, 0)), *([entry.lower, entry.upper] for entry in shared)])
    _compare_limits(ranks, common, rows, labels)
    limits = np.array([form.row_lower, form.row_upper])
    if ranks.rank:
        limits[:, rows] -= np.where(np.isfinite(common), common, 0.0)
    return form.changed(row_lower=limits[0], row_upper=limits[1], shared=rows, ranks=ranks)


def _share_columns(form: Form, shared: list[SharedColumns], labels: Labels) -> Form:
    columns = _joined([entry.columns for entry in shared], labels.column)
    if not columns.size:
        return form
    _compare_order(form.ranks, [name for entry in shared for name in entry.names])
    check_vectors(form, labels)  # before a bad bound spreads to the other ranks
    tied = with_ties(form, columns)
    lower, upper = intersect(tied, form.lower, form.upper)
    if (crossed := columns[lower[columns] > upper[columns]]).size:
        j, ranks = int(crossed[0]), form.ranks
        is_tightest = np.array([form.lower[j] == lower[j], form.upper[j] == upper[j]])
        low, high = ranks.min(np.where(is_tightest, ranks.rank, np.inf)).astype(int).tolist()
        if ranks.rank == max(low, high):  # the others hear of it at their next sum
            raise ModelError(
                f"The shared {labels.column(j)} must be at least {lower[j]:.15g} on rank {low}, "
                f"but at most {upper[j]:.15g} on rank {high}. Give it bounds with a common point."
            )
    return tied.changed(lower=lower, upper=upper)


def _joined(parts: list[Index], name: Callable[[int], str]) -> Index:
    whole: Index = np.concatenate([everything(0), *parts], dtype=np.int32)
    if (twice := np.flatnonzero(np.bincount(whole) > 1)).size:
        raise OptionError(f"The option shared lists {name(int(twice[0]))} twice.")
    return whole


def agree_on(ranks: Ranks, own: Mapping[str, Any]) -> None:
    """Raise unless every rank has these options as rank 0 has them."""
    plain = {name: np.asarray(value).tolist() for name, value in own.items()}
    for (name, value), first in zip(plain.items(), ranks.first([*plain.values()]), strict=True):
        if value != first:
            raise OptionError(
                f"The option {name} is {value!r}, but on rank 0 it is {first!r}. Give every rank "
                "the same."
            )


def agreed(options: Options, ranks: Ranks) -> Options:
    """Check the options that must be common, and even out those that change what is summed."""
    agree_on(ranks, {name: getattr(options, name) for name in _COMMON_OPTIONS})
    if options.algorithm != "auto":
        raise OptionError(
            f'algorithm="{options.algorithm}" runs in one process only. With comm, use "auto".'
        )
    verbose, watched = ranks.max(np.array([options.verbose, options.callback is not None], float))
    callback = options.callback or (_ignore if watched else None)
    threads = options.threads or share_of_cores(ranks)
    return replace(options, verbose=bool(verbose), callback=callback, threads=threads)


def share_of_cores(ranks: Ranks) -> int:
    """Count the cores that a rank can use without crowding the others on its machine."""
    return max(min(default_threads(), machine_cores() // ranks.on_machine), 1)


def _ignore(iterate: object) -> None:
    """Stand in for a callback that only other ranks have."""


def _compare_shapes(ranks: Ranks, shared: Sequence[Shared]) -> None:
    entries = [[entry.shape, _called(entry)] for entry in shared]
    pairs = zip_longest(entries, ranks.first(entries), fillvalue=["nothing", ""])
    for k, (own, first) in enumerate(pairs):
        if own[0] != first[0]:
            raise ModelError(
                f"Entry {k} of the option shared is {''.join(own)}, but on rank 0 it is "
                f"{''.join(first)}. List the same variables and constraints in the same order on "
                "every rank."
            )


def _called(entry: Shared) -> str:
    names = entry.names if isinstance(entry, SharedColumns) else []
    return f" ({listed_names(names, 3)})" if names else ""


def _compare_order(ranks: Ranks, names: list[str]) -> None:
    if (first := ranks.first(names)) != names and sorted(first) == sorted(names):
        own, other = next(pair for pair in zip(names, first, strict=True) if pair[0] != pair[1])
        raise ModelError(
            f"The option shared lists {own} where rank 0 lists {other}. List the same variables "
            "in the same order on every rank."
        )


def _compare_limits(ranks: Ranks, own: Vector, rows: Index, labels: Labels) -> None:
    first = ranks.sum(np.zeros_like(own) if ranks.rank else own)
    close = np.isclose(own, first, rtol=_ROUNDING, atol=0.0, equal_nan=True).all(axis=0)
    if not (same := close & ((own[0] == own[1]) == (first[0] == first[1]))).all():
        k = int(same.argmin())
        raise ModelError(
            f"The shared {labels.row(int(rows[k]))} has the limits {own[:, k].tolist()}, but on "
            f"rank 0 it has {first[:, k].tolist()}. Give every rank the limit of the whole, and "
            "write a rank's own constants on the side of its variables."
        )
