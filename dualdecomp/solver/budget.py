"""The steps and the time that a solve may spend."""

import math
from collections import Counter
from dataclasses import replace

from dualdecomp.options import Options
from dualdecomp.ranks import ALONE, Ranks
from dualdecomp.result import Status
from dualdecomp.runtime.clock import Clock


class Budget(Clock):
    def __init__(self, options: Options, started: float | None = None) -> None:
        """`started` is the `time.perf_counter()` from which the time limit counts."""
        super().__init__(options.time_limit, started)
        self.options, self.spent = options, Counter[str]()
        self.most_steps = int(options.max_iters)

    @property
    def steps(self) -> int:
        """How many are left."""
        return self.most_steps - self.spent.total()

    def exhausted(self, seconds_needed: float = 0.0, ranks: Ranks = ALONE) -> Status | None:
        if self.steps <= 0:
            return Status.ITERATION_LIMIT
        if self.options.time_limit is not None and ranks.any(self.left <= seconds_needed):
            return Status.TIME_LIMIT
        return None

    def lift(self) -> None:
        """Go on without limits."""
        self.options, self.limit = Options(tol=self.options.tol), math.inf
        self.most_steps = self.options.max_iters

    def share(self, part: float = 1.0) -> Options:
        """Return options for a solve that may use this part of what is left."""
        seconds = None if self.options.time_limit is None else part * max(self.left, 0.0)
        return replace(self.options, max_iters=max(int(part * self.steps), 1), time_limit=seconds)
