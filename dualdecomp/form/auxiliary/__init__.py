"""Recompute a host's auxiliary columns from the user's variables.

The host evaluates the user's own expressions at the returned point. The form describes the same
numbers only once each auxiliary column has the value of the atom that it stands for.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from dualdecomp.form import Form
from dualdecomp.form.auxiliary.cones import SingleCones, defining_entries
from dualdecomp.form.auxiliary.domains import Domains
from dualdecomp.form.auxiliary.gadgets import gadget_stages
from dualdecomp.form.auxiliary.order import Order
from dualdecomp.form.auxiliary.rows import LinearRows
from dualdecomp.runtime.arrays import Vector, where


class Settler(Protocol):
    def settle(self, form: Form, x: Vector) -> bool:
        """Set some columns in place from earlier ones, and tell whether their rows now hold."""


class Auxiliary:
    """Serves every form with the same matrices and `defines`."""

    def __init__(self, form: Form) -> None:
        self._stages: list[Settler] = []
        if form.defines is not None and form.defines.max(initial=-1) >= 0:
            self._stages += _stages(form, Order(form, form.defines))

    def settle(self, form: Form, x: Vector) -> bool:
        """Recompute the auxiliary columns of x, which must lie in the box, in place.

        A point outside the domain of a term is first moved inside: always if the term has one
        variable, and otherwise if a few reflections do it.

        Tell whether every defining row now holds, up to rounding. If so, the form's objective and
        its other rows bound those that the user wrote. If not, x is outside the domain of some
        term, which may then be infinite.
        """
        holds = True
        with np.errstate(all="ignore"):
            for stage in self._stages:
                holds &= stage.settle(form, x)
        return holds


def _stages(form: Form, order: Order) -> Iterator[Settler]:
    if (with_cone := where(order.cone >= 0)).size:
        entries = defining_entries(form, order, with_cone)
        yield Domains(form, order, with_cone, entries)
    for level, nodes in order.levels():
        if level % 2 == 0:
            yield LinearRows(order, nodes)
            continue
        component = order.component.take(nodes)
        is_single = (np.bincount(component).take(component) == 1) & order.has_one_cone(form, nodes)
        yield from gadget_stages(form, order, nodes[~is_single])
        if not (single := nodes[is_single]).size:
            continue
        if single.size == with_cone.size:
            yield SingleCones(order, with_cone, entries)
        else:
            yield SingleCones(order, single, defining_entries(form, order, single))
