"""The general solver, as a controller calls it."""

import math
from dataclasses import dataclass
from typing import Any

from dualdecomp.form import Form
from dualdecomp.form.labels import Labels, ListedLabels
from dualdecomp.options import Options
from dualdecomp.result import Result
from dualdecomp.solver import Memory, solve_form
from dualdecomp.solver.policy import Opening, Policy


@dataclass(frozen=True, kw_only=True)
class _NewtonFirst(Policy):
    """What a controller hands over does not suit a dual method, or has just stalled one.

    One method also means few kernels, all of which the constructor can load.
    """

    long_step: float = math.inf

    def opening(self, *_: Any, **__: Any) -> Opening:
        return Opening.INTERIOR_POINT


_POLICY, _POSITIONS = _NewtonFirst(), ListedLabels()


def solve_generally(
    form: Form, options: Options, labels: Labels = _POSITIONS, memory: Memory | None = None
) -> Result:
    return solve_form(form, options, labels, memory, policy=_POLICY)
