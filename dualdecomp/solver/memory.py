"""What one model's solves pass on to each other. Nothing in it is used unchecked."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from dualdecomp.form import Form, Point
from dualdecomp.methods.method import Method
from dualdecomp.options import Options
from dualdecomp.result import Interrupted, Result, Status, Structure
from dualdecomp.solver.driver import Driver, Stage
from dualdecomp.solver.plan import Plan, is_same_problem

_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT
_FIX_THE_METHOD = "algorithm", "tol", "feasible", "eps_in", "step"


class Memory:
    def __init__(self) -> None:
        self.plan: Plan | None = None
        self.point: Point | None = None  #: where the next solve starts
        #: The method that a limit or Ctrl-C stopped, with what it was solving.
        self.stopped: tuple[Method, Form, Options] | None = None

    def solve(
        self,
        driver: Driver,
        stages: Iterable[Stage],
        structure: Structure,
        form: Form,
        options: Options,
    ) -> Result:
        """Run the driver, and keep a method that it stops early."""
        goes_on = False
        try:
            result = driver.solve(stages, structure)
            # The paper's methods promise a rate from their start, so a limit counts from there.
            goes_on = result.status in _LIMITS and options.algorithm == "auto"
            return result
        except Interrupted:
            goes_on = True
            raise
        finally:
            if goes_on and driver.stage:
                self.stopped = driver.stage.method, form, replace(options, callback=None)

    def stopped_method(self, form: Form, options: Options) -> Method | None:
        """Hand over the method that was stopped, if it was working on this very problem."""
        stopped, self.stopped, fits = self.stopped, None, False
        if stopped and options.warm_start:
            method, last_form, last = stopped
            chosen = _FIX_THE_METHOD if options.algorithm != "auto" else _FIX_THE_METHOD[:1]
            same_options = all(getattr(options, name) == getattr(last, name) for name in chosen)
            fits = same_options and is_same_problem(form, last_form)
        return method if form.ranks.all(fits) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()  # a cache is not worth a stored format
