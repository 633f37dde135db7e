"""A dual method as the driver sees it."""

from collections.abc import Callable

import numpy as np

from dualdecomp.blocks.layout import Layout
from dualdecomp.form import Form, Point
from dualdecomp.methods.dual.block_dual import BlockDual
from dualdecomp.methods.dual.dual import DualMethod
from dualdecomp.methods.dual.proximal import Proximal
from dualdecomp.runtime.arrays import Mask, Vector
from dualdecomp.runtime.grain import BATCH


class DualAscent:
    """A `Method`. It maximises the dual, inside a proximal loop if some columns are `linear`."""

    def __init__(
        self,
        form: Form,
        layout: Layout,
        linear: Mask,
        start: Point,
        method: Callable[[BlockDual, Vector], DualMethod],
    ) -> None:
        self._dual = dual = BlockDual(form, layout, start)
        self._proximal = Proximal(dual, linear) if form.ranks.any(linear.any()) else None
        if self._proximal is None:
            dual.set_hessian(layout.diagonal)
        self._inner = method(dual, dual.project(start.y.take(layout.dualised)))
        self.name, self.stalled = self._inner.name, False
        self.error = self._drift = np.inf
        #: The work at which the method gives way to another.
        self.allowance = np.inf
        #: The share of the digits that earns a doubling of it. A proximal loop slows as it goes.
        self.patience = 0.5 if self.is_proximal else 0.25

    @property
    def is_proximal(self) -> bool:
        return self._proximal is not None

    @property
    def work(self) -> float:
        return self._dual.ranks.max(self._dual.work)

    def extend(self, allowance: float) -> bool:
        """Allow more work in all, and tell whether there is a point in going on."""
        spent = self.stalled and not self._inner.stuck and self.error < np.inf
        self.allowance, self.stalled = allowance, False
        return spent and self.work < allowance

    def advance(self, steps: int, target: float) -> int:
        inner, proximal = self._inner, self._proximal
        work = min(self.work + 2 * BATCH, self.allowance)
        if proximal is None:
            taken = inner.maximise(steps, target, work)
            self.error = inner.error
        else:
            # Each proximal problem is solved only as well as the last one's centre was placed.
            if inner.error <= max(target, min(self._drift, 0.1)):
                proximal.recentre()
                inner.restart()
            taken = inner.maximise(steps, max(target, min(self._drift, 0.1)), work)
            self._drift = proximal.error(inner.objective_size)
            self.error = max(inner.error, self._drift)
        if self.work >= self.allowance and self.error < target**self.patience:
            # At this rate, finishing is likely cheaper than starting again.
            self.allowance *= 2
            self.patience += min(self.patience, (1 - self.patience) / 2)
        self.stalled = inner.stuck or not self.error < np.inf or self.work >= self.allowance
        return taken

    def point(self) -> Point:
        if not self.work:  # only a minimiser is sure to lie in the terms' domains
            self._dual.evaluate(self._inner.y, 0.1)
        return self._dual.point(self._inner.y)

    def dual_point(self) -> None:
        return None
