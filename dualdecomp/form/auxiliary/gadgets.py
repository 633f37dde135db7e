"""Groups of auxiliary columns that define each other: log_sum_exp, logistic, powers and p-norms."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from dualdecomp.form import Cone, Form
from dualdecomp.form.auxiliary.cones import Triples
from dualdecomp.form.auxiliary.order import Order
from dualdecomp.form.cone_entries import ConeEntries
from dualdecomp.linalg.sparse import positions, submatrix
from dualdecomp.runtime.arrays import Index, Vector, where
from dualdecomp.runtime.lazy import lazy

_LOG_OF_ZERO = -1e9  # finite, and still zero after any root that a host would take
_ROUNDING = 1e-9


def gadget_stages(form: Form, order: Order, nodes: Index) -> Iterator["Gadgets"]:
    """Sort groups of nodes by their pattern."""
    if not nodes.size:
        return
    group = np.unique(order.component.take(nodes), return_inverse=True)[1]
    cone, by_cone = order.cone.take(nodes), order.has_one_cone(form, nodes)
    rows = np.diff(order.graph.start).take(nodes)
    is_triple = by_cone & (rows == 3)
    is_exponential = is_triple & (np.append(form.cones.kind, 0).take(cone) == Cone.EXPONENTIAL)

    def count(mask: Any) -> Any:
        return np.bincount(group, mask).take(group)

    members, heads = count(None), count((cone < 0) & (rows == 1))
    is_sum = (heads == 1) & (count(is_exponential) == members - 1) & (members > 1)
    is_tower = (heads <= 1) & (count(is_triple & ~is_exponential) == members - heads)
    is_tower &= members > 1
    for pattern, chosen in (
        (LogSumExp, is_sum),
        (Towers, is_tower),
        (Gadgets, ~is_sum & ~is_tower),
    ):
        if chosen.any():
            yield pattern(form, order, nodes[chosen])


class Gadgets:
    """Groups of no known pattern, whose rows can only be checked. Subclasses also solve them.

    A head is the member that a linear row defines. Each other member has a cone.
    """

    def __init__(self, form: Form, order: Order, nodes: Index) -> None:
        column, has_cone = order.graph.column, order.cone.take(nodes) >= 0
        inner, heads, rows = nodes[has_cone], nodes[~has_cone], order.rows_of(nodes)
        self._columns = column.take(nodes)
        self._inner, self._heads = column.take(inner), column.take(heads)
        #: For each inner column, its head's place among the heads, or -1.
        self._head = positions(order.component[heads], column.size).take(order.component[inner])
        self._entries = ConeEntries(form, order.cone.take(inner))
        self._rows = rows[rows < form.linear_rows]
        self._G = submatrix(form.G, self._rows)
        starts = form.linear_rows + form.cones.start[:-1]
        self._cones = Triples(ConeEntries(form, where(np.isin(starts, rows))))

    def settle(self, form: Form, x: Vector) -> bool:
        before = x.take(self._columns)
        self._solve(form, x)
        if np.isfinite(x.take(self._columns)).all() and self._hold(form, x):
            return True
        x[self._columns] = before
        return self._hold(form, x)

    def _solve(self, form: Form, x: Vector) -> None:
        """Set the members in place, supposing that the groups have the pattern."""

    def _hold(self, form: Form, x: Vector) -> bool:
        activity, slack = self._G @ x, _ROUNDING * (abs(self._G) @ np.abs(x))
        lower, upper = form.row_lower.take(self._rows), form.row_upper.take(self._rows)
        rows_hold = ((lower - slack <= activity) & (activity <= upper + slack)).all()
        return bool(rows_hold) and self._cones.hold(form, x)


class LogSumExp(Gadgets):
    """The cones say exp(uᵢ - t) ≤ vᵢ and the row says Σv ≤ 1, so t = log Σ exp u."""

    def _solve(self, form: Form, x: Vector) -> None:
        x[self._heads] = 0.0
        u = self._entries.values(form, x)[::3]
        t = _log_sum_exp(u, self._head, self._heads.size)
        x[self._heads] = np.nextafter(t, np.inf)  # or a large t could round Σv above 1
        x[self._inner] = np.exp(self._entries.values(form, x)[::3])


class Towers(Gadgets):
    """Tight cones |c| = a^α b^(1-α), which are linear equations in the logarithms.

    A p-norm has a head t with Σr = t. Each r is then a multiple of tᵉ, with the same exponent e.
    """

    def __init__(self, form: Form, order: Order, nodes: Index) -> None:
        super().__init__(form, order, nodes)
        alpha, column = self._entries.alpha, self._entries.lone_columns()[0]
        self._weight = np.column_stack([alpha, 1 - alpha, np.full(alpha.size, -1.0)]).ravel()
        unknown = np.append(positions(self._inner, form.columns), -1).take(column)
        used = where(unknown >= 0)
        self._system = csc_array(
            (self._weight[used], (used // 3, unknown[used])), (alpha.size, alpha.size)
        )
        self._at_head = np.isin(column, self._heads)
        self._summed = where(np.isin(self._inner, self._G.indices))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_inverse"}

    @lazy
    def _inverse(self) -> Callable[[Vector], Vector]:
        from scipy.sparse.linalg import splu

        try:
            solve: Callable[[Vector], Vector] = splu(self._system).solve
        except RuntimeError:  # singular, so these are no towers after all
            return lambda right: right * np.nan
        return solve

    def _logarithms(self, known: Any) -> Vector:
        return self._inverse(-(self._weight * known).reshape(-1, 3).sum(axis=1))

    def _solve(self, form: Form, x: Vector) -> None:
        x[self._columns] = 1.0
        logs = self._logarithms(np.log(np.abs(self._entries.values(form, x))).clip(_LOG_OF_ZERO))
        if self._heads.size:
            exponent, head = self._logarithms(self._at_head), self._head.take(self._summed)
            log_t = _log_sum_exp(logs.take(self._summed), head, self._heads.size)
            log_t[head] /= 1 - exponent.take(self._summed)
            logs += exponent * log_t.take(self._head)
            x[self._heads] = np.exp(log_t)
        x[self._inner] = np.exp(logs)


def _log_sum_exp(values: Vector, group: Index, groups: int) -> Vector:
    top = np.full(groups, -np.inf)
    np.maximum.at(top, group, values)
    top += np.log(np.bincount(group, np.exp(values - top.take(group)), groups))
    return top
