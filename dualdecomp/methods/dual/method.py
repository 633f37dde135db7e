"""The gradient method as the driver sees it."""

import numpy as np

from dualdecomp.blocks.layout import FEW_PRICES, Layout
from dualdecomp.form import Form, Point
from dualdecomp.methods.dual.accelerated import Accelerated
from dualdecomp.methods.dual.ascent import Ascent
from dualdecomp.methods.dual.function import Dual
from dualdecomp.methods.dual.lbfgs import QuasiNewton
from dualdecomp.methods.dual.proximal import Proximal
from dualdecomp.runtime.arrays import Mask

_BATCH_WORK = 5e7  # about 50 ms between looks at the clock and at Ctrl-C


class Gradient:
    """Ascends the dual, inside a proximal loop if some columns are `flat`."""

    def __init__(
        self,
        form: Form,
        layout: Layout,
        flat: Mask,
        start: Point,
        threads: int,
        ascent: type[Ascent] | None = None,
    ) -> None:
        self._dual = dual = Dual(form, layout, start, threads)
        self._proximal = Proximal(dual, flat) if form.ranks.any(flat.any()) else None
        if self._proximal is None:
            dual.set_curvature(layout.diagonal)
        prices = dual.common(start.y.take(layout.priced))
        prices[np.isinf(np.where(prices > 0, dual.upper, dual.lower))] = 0.0
        ascent = ascent or (QuasiNewton if has_few_prices(form, layout) else Accelerated)
        self._ascent: Ascent = ascent(dual, prices)
        self.name = self._ascent.name
        self.error = self._drift = np.inf
        self.stalled = False
        #: The work at which the method gives way to another.
        self.allowance = np.inf
        #: The share of the digits that earns a doubling of it. A proximal loop slows as it goes.
        self._patience = 0.5 if self.is_proximal else 0.25

    @property
    def is_proximal(self) -> bool:
        return self._proximal is not None

    @property
    def work(self) -> float:
        return self._dual.form.ranks.max(self._dual.work)

    def extend(self, allowance: float) -> bool:
        """Allow more work in all, and tell whether there is a point in going on."""
        spent = self.stalled and not self._ascent.stuck and self.error < np.inf
        self.allowance, self.stalled = allowance, False
        return spent and self.work < allowance

    def advance(self, steps: int, target: float) -> int:
        ascent, proximal = self._ascent, self._proximal
        work = min(self.work + _BATCH_WORK, self.allowance)
        if proximal is None:
            taken = ascent.climb(steps, target, work)
            self.error = ascent.error
        else:
            # Each proximal problem is solved only as well as the last one's centre was placed.
            if ascent.error <= max(target, min(self._drift, 0.1)):
                proximal.recentre()
                ascent.resume()
            taken = ascent.climb(steps, max(target, min(self._drift, 0.1)), work)
            self._drift = proximal.error(ascent.objective_size)
            self.error = max(ascent.error, self._drift)
        if self.work >= self.allowance and self.error < target**self._patience:
            # At this rate, finishing is likely cheaper than starting again.
            self.allowance *= 2
            self._patience += min(self._patience, (1 - self._patience) / 2)
        self.stalled = ascent.stuck or not self.error < np.inf or self.work >= self.allowance
        return taken

    def point(self) -> Point:
        if not self.work:  # only a minimiser is sure to lie in the terms' domains
            self._dual.evaluate(self._ascent.prices)
        return self._dual.point(self._ascent.prices)

    def dual_point(self) -> None:
        return None


def has_few_prices(form: Form, layout: Layout) -> bool:
    """Tell whether learning the dual's curvature is cheap next to a pass over the blocks."""
    prices = layout.priced.size
    if form.ranks.size > 1:
        return form.ranks.all(prices == form.shared.size <= FEW_PRICES)
    return prices <= FEW_PRICES and layout.work > 50 * prices + 20_000
