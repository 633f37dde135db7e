"""Join each rank's own form to the others', once they are seen to fit together."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from dualdecomp.errors import ModelError, OptionError
from dualdecomp.form import Form
from dualdecomp.form.labels import Labels
from dualdecomp.options import Options
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.ranks.team import Team
from dualdecomp.runtime.arrays import Index, Vector
from dualdecomp.runtime.machine import default_threads, machine_cores

_COMMON_OPTIONS = ("tol", "algorithm", "feasible", "time_limit", "max_iters", "warm_start")
_ROUNDING = 1e-12  # limits that the ranks worked out in different orders still count as the same


class Shared(NamedTuple):
    """One entry of the option `shared`."""

    rows: Index
    lower: Vector  #: the common limits, without the constants that the form has folded into them
    upper: Vector
    shape: str  #: in words; the ranks must agree on it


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


def shared_rows(given: Any, form: Form) -> list[Shared] | None:
    """Read the option `shared` of the direct interface."""
    if given is None:
        return None
    advice = f"Give a list of row numbers from 0 to {form.rows - 1}."
    rows = np.ravel([row if np.ndim(row) == 0 else None for row in listed(given, advice)])
    if rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= form.rows):
        raise OptionError(f"The option shared holds something that is no row's number. {advice}")
    rows = rows.astype(np.int32)
    return [Shared(rows, form.row_lower[rows], form.row_upper[rows], f"{rows.size} row(s)")]


def share(form: Form, ranks: Ranks, shared: Sequence[Shared] | None, labels: Labels) -> Form:
    """Mark the shared rows. Rank 0 keeps their limits, and the others only their own constants."""
    if shared is None and ranks.size > 1:
        raise OptionError(
            "The option comm needs the option shared, which lists the constraints that the ranks "
            "have in common. Give shared=[] if there are none."
        )
    if ranks.size == 1 or shared is None:
        return form
    if form.cones.rows:
        raise ModelError(
            f"Only LPs and QPs can be solved across ranks, but {labels.row(form.linear_rows)} "
            "needs a cone. Use linear constraints and a quadratic or piecewise-linear objective."
        )
    _compare_shapes(ranks, [entry.shape for entry in shared])
    rows = np.concatenate([form.shared, *(entry.rows for entry in shared)], dtype=np.int32)
    if (twice := np.flatnonzero(np.bincount(rows) > 1)).size:
        raise OptionError(f"The option shared lists {labels.row(int(twice[0]))} twice.")
    common = np.hstack([np.zeros((2, 0)), *([entry.lower, entry.upper] for entry in shared)])
    _compare_limits(ranks, common, rows, labels)
    limits = np.array([form.row_lower, form.row_upper])
    if ranks.rank:
        limits[:, rows] -= np.where(np.isfinite(common), common, 0.0)
    return form.changed(row_lower=limits[0], row_upper=limits[1], shared=rows, ranks=ranks)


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


def _compare_shapes(ranks: Ranks, shapes: list[str]) -> None:
    for k, (own, first) in enumerate(zip_longest(shapes, ranks.first(shapes), fillvalue="nothing")):
        if own != first:
            raise ModelError(
                f"Entry {k} of the option shared is {own}, but on rank 0 it is {first}. List the "
                "same constraints in the same order on every rank."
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
