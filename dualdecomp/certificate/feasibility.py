"""Whether the user's rows hold, although the equalities that define auxiliary columns are rounded.

Such a column has an exact value that meets its equality, within some drift of the stored one.
The other rows must hold whatever the drifts are.
"""

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.certificate.cones import measure_cones
from dualdecomp.certificate.evaluation import Evaluation
from dualdecomp.certificate.view import View
from dualdecomp.form import Form
from dualdecomp.runtime.arrays import EPSILON, Csr, Index, Mask, Vector, unsigned, where
from dualdecomp.runtime.compiled import kernel
from dualdecomp.runtime.threads import run_slices

_SWEEPS = 32


def is_feasible(view: View, at: Evaluation) -> bool:
    """Tell whether the point is proved to meet all of the user's rows."""
    form = view.form
    if not form.ranks.all(all(run_slices(_users_rows_hold, at.rows.excess, form.defines))):
        return False
    if not form.ranks.any(_constrains_auxiliaries(form)):
        return True
    return form.ranks.all(bool((user_excess(view, at)[constraining_rows(form)] <= 0).all()))


def _users_rows_hold(excess: Vector, defines: Index | None) -> bool:
    holds = excess <= 0
    return bool((holds if defines is None else holds | (defines >= 0)).all())


def constraining_rows(form: Form) -> Mask:
    """Mark the user's rows and those of their atoms, but not of atoms in the objective alone."""
    if form.defines is None:
        return np.ones(form.rows, np.bool_)
    is_users: Mask = form.defines < 0
    if not _constrains_auxiliaries(form):
        return is_users
    from scipy.sparse.csgraph import connected_components

    entries, added, nodes = form.G.tocoo(), where(~is_users), form.rows + form.columns
    defined = form.defines.take(added)
    links = np.isin(entries.col, defined)
    rows, columns = np.r_[entries.row[links], added], np.r_[entries.col[links], defined]
    graph = csr_array((np.ones(rows.size), (rows, form.rows + columns)), (nodes, nodes))
    part = connected_components(graph, directed=False)[1][: form.rows]
    return np.isin(part, part[is_users])


def _constrains_auxiliaries(form: Form) -> bool:
    if form.defines is None:
        return False
    auxiliary = np.zeros(form.columns + 1)
    auxiliary[form.defines] = 1.0
    return _touches(unsigned(form.G), form.defines, auxiliary)


def user_excess(view: View, at: Evaluation) -> Vector:
    """Return the rows' excess once the columns that equalities define take their exact values."""
    form, rows, linear = view.form, at.rows, view.form.linear_rows
    defines, defining = _definitions(form)
    if not form.ranks.any(defining.size > 0):
        return rows.excess
    drift, shift = np.full(form.columns, 0.0), np.empty(form.rows)
    exact = _drifts(view.matrices.G, defining, defines, rows.excess, drift, shift)
    x = at.point.x
    exact &= bool((2 * drift <= np.minimum(x - form.lower, form.upper - x)).all())
    if form.shared.size:
        shift[form.shared] = 2 * form.ranks.sum_shared(shift[form.shared])
    excess = rows.excess + shift
    if form.cones.rows:
        slack, rounding = -rows.residual[linear:], (rows.rounding + shift)[linear:]
        measure_cones(form.cones, slack, rounding, slack, slack.copy(), excess[linear:])
    excess[defining] = 0.0
    return excess if form.ranks.all(exact) else np.full(form.rows, np.inf)


def rounding_of_auxiliaries(view: View, at: Evaluation) -> Vector:
    """Return how far rounding alone may have moved each column that an equality defines."""
    form, (defines, defining) = view.form, _definitions(view.form)
    drift, shift = np.zeros(form.columns), np.empty(form.rows)
    _drifts(view.matrices.G, defining, defines, at.rows.rounding, drift, shift)
    return np.where(drift < np.inf, drift, 0.0)


def _definitions(form: Form) -> tuple[Index, Index]:
    """Return the column that each row defines, and the equalities among those that define one."""
    defines = np.full(form.rows, -1, np.int32) if form.defines is None else form.defines
    return defines, where((defines >= 0) & (form.row_lower == form.row_upper))


@kernel
def _touches(G: Csr, defines: Index, auxiliary: Vector) -> bool:
    for i in range(defines.size):
        for p in range(G.indptr[i], G.indptr[i + 1]):
            if defines[i] < 0 and auxiliary[G.indices[p]]:
                return True
    return False


@kernel
def _drifts(
    G: Csr, defining: Index, defines: Index, excess: Vector, drift: Vector, shift: Vector
) -> bool:
    """Bound each column's drift and each row's `shift`. Fail on circular definitions."""
    for i in defining:
        if drift[defines[i]] != 0:
            return False
        drift[defines[i]] = np.inf
    pending = defining.size
    for sweep in range(_SWEEPS):
        for k in range(defining.size if pending else 0):
            i = defining[defining.size - 1 - k if sweep % 2 else k]
            own, violation = 0.0, excess[i]
            for p in range(G.indptr[i], G.indptr[i + 1]):
                if G.indices[p] == defines[i]:
                    own = abs(G.data[p])
                else:
                    violation += abs(G.data[p]) * drift[G.indices[p]]
            if drift[defines[i]] == np.inf and violation / own < np.inf:
                drift[defines[i]] = (
                    violation / own * (1 + (G.indptr[i + 1] - G.indptr[i]) * 2 * EPSILON)
                )
                pending -= 1
    for i in range(shift.size):
        total = 0.0
        for p in range(G.indptr[i], G.indptr[i + 1]):
            total += abs(G.data[p]) * drift[G.indices[p]]
        shift[i] = total * (1 + (G.indptr[i + 1] - G.indptr[i]) * 2 * EPSILON)
    return pending == 0
