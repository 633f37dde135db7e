"""Recompute a host's auxiliary columns from the user's variables.

The host evaluates the user's own expressions at the returned point. The form describes the same
numbers only once each auxiliary column has the value of the atom that it stands for.
"""

from typing import Protocol

import numpy as np

from dualdecomp.arrays import Index, Vector, where
from dualdecomp.auxiliary.cones import SingleCones
from dualdecomp.auxiliary.domains import Domains
from dualdecomp.auxiliary.gadgets import gadget_stages
from dualdecomp.auxiliary.order import Order
from dualdecomp.auxiliary.rows import LinearRows
from dualdecomp.form import Form


class Stage(Protocol):
    def settle(self, form: Form, x: Vector) -> bool:
        """Set some columns in place from earlier ones, and tell whether their rows now hold."""


class Auxiliary:
    """Serves every form with the same matrices and `defines`."""

    def __init__(self, form: Form) -> None:
        self._stages: list[Stage] = []
        if form.defines is None or form.defines.max(initial=-1) < 0:
            return
        order = Order(form, form.defines)
        if order.cone.max() >= 0:
            self._stages.append(Domains(form, order))
        for level, nodes in order.levels():
            if level % 2 == 0:
                self._stages.append(LinearRows(order, nodes))
            else:
                self._stages += _curved_stages(form, order, nodes)

    def settle(self, form: Form, x: Vector) -> Vector:
        """Return x, which must lie in the box, with its auxiliary columns recomputed.

        A point outside the domain of a term is first moved inside: always if the term has one
        variable, and otherwise if a few reflections do it.
        """
        return self.attempt(form, x)[0]

    def attempt(self, form: Form, x: Vector) -> tuple[Vector, bool]:
        """Settle x, and tell whether every defining row now holds, up to rounding.

        If so, the form's objective and its other rows bound those that the user wrote. If not, x
        is outside the domain of some term, which may then be infinite.
        """
        if not self._stages:
            return x, True
        x, holds = np.array(x, np.float64), True
        with np.errstate(all="ignore"):
            for stage in self._stages:
                holds &= stage.settle(form, x)
        return x, holds


def _curved_stages(form: Form, order: Order, nodes: Index) -> list[Stage]:
    component = order.component.take(nodes)
    is_alone = np.bincount(component).take(component) == 1
    is_single = is_alone & order.has_one_cone(form, nodes)
    stages: list[Stage] = [*gadget_stages(form, order, nodes.take(where(~is_single)))]
    if is_single.any():
        stages.append(SingleCones(form, order, nodes[is_single]))
    return stages
