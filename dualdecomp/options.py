"""The solver's options, checked once."""

import difflib
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from dualdecomp.errors import OptionError

ALGORITHMS = ("auto", "idg", "idfg")
_FLAGS = (bool, np.bool_, Integral)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Every keyword that a solve accepts. The manual's page on options explains each."""

    tol: float = 1e-6
    algorithm: str = "auto"
    feasible: bool = False
    #: One label for each column, or -1 where it is left open. Each interface makes it from its own.
    blocks: Any = None
    time_limit: float | None = None
    max_iters: int = 1_000_000
    threads: int | None = None
    verbose: bool = False
    warm_start: bool = True
    eps_in: float | None = None
    step: float | None = None
    callback: Callable[[Any], object] | None = None

    def __post_init__(self) -> None:
        self._require("tol", _is_real(self.tol) and 0 < self.tol < 1, "between 0 and 1")
        self._require("algorithm", self.algorithm in ALGORITHMS, f"one of {ALGORITHMS}")
        self._require("max_iters", _is_count(self.max_iters), "a whole number from 1 up")
        self._require(
            "threads", self.threads is None or _is_count(self.threads), "a whole number from 1 up"
        )
        limit = self.time_limit
        self._require("time_limit", limit is None or (_is_real(limit) and limit >= 0), "0 or more")
        self._require("callback", self.callback is None or callable(self.callback), "a function")
        for name in ("feasible", "verbose", "warm_start"):
            value = getattr(self, name)
            is_flag = isinstance(value, _FLAGS) and value in (0, 1)
            self._require(name, is_flag, "True or False")
        for name in ("eps_in", "step"):
            if (value := getattr(self, name)) is not None:
                self._require(name, _is_real(value) and 0 < value < math.inf, "a positive number")
                self._require(name, self.algorithm != "auto", 'used with algorithm="idg" or "idfg"')

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise OptionError(f"The option {name}={getattr(self, name)!r} must be {wanted}.")


_NAMES = tuple(option.name for option in fields(Options))
#: An interface that can run across ranks takes these out first, so no other can overlook them.
_ACROSS_RANKS = ("comm", "shared")
#: Other solvers' common options that have nothing to act on here, in lower case without _ or -.
#: Libraries pass these to whichever solver they are given.
_MEANINGLESS = re.compile(
    r"mip.*|(ratio|allowable|abs|rel)gap|heuristics|cuts|nodelimit|int(feas)?tol"  # for integers
    r"|(run)?crossover|method|lpmethod|solver|simplex.*|bar(homogeneous|order)|numericfocus"
    r"|presolve|parallel|(random)?seed|polish(ing)?|rho|adaptiverho|accelerationlookback"
    r"|outputflag|logtoconsole|logfile|logfn|ioapi|keepfiles|progress"
)
#: Those that do mean something, and our name for it.
_OURS = {
    "tol": r"(eps|tol)(abs|rel|feas|gap.*)?|.*(tol|tolerance)",
    "time_limit": r"timelimit(secs?)?|tmlim|sec(onds)?|max(cpu|wall)?time",
    "max_iters": r"maxit.*|.*iter(ation)?limit",
}


def parse_options(given: Mapping[str, Any]) -> Options:
    """Check the user's keywords, suggesting the nearest name for an unknown one."""
    ours = {name: value for name, value in given.items() if name in _NAMES}
    for name in given:
        if name in _ACROSS_RANKS:
            raise OptionError(f"The option {name} is only for solving an LP or a QP across ranks.")
        if name not in ours:
            _excuse(name)
    return Options(**ours)


def _excuse(name: str) -> None:
    """Warn of an option that can be ignored without harm, and refuse any other."""
    plain, known = re.sub(r"[-_ ]", "", str(name).lower()), _NAMES + _ACROSS_RANKS
    if _MEANINGLESS.fullmatch(plain):
        warnings.warn(
            f"The option {name} means nothing to dualdecomp, which ignores it.", stacklevel=2
        )
        return
    nearest = [ours for ours, theirs in _OURS.items() if re.fullmatch(theirs, plain)]
    nearest += difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.45)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    raise OptionError(f"Unknown option {name!r}. {hint}Options: {', '.join(known)}.")


def _is_real(value: object) -> bool:
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)


def _is_count(value: Any) -> bool:
    return _is_real(value) and 1 <= value < math.inf and value == int(value)
