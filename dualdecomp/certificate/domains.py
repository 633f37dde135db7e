"""The linear rows that cones imply: the arguments of `log`, `sqrt` or `inv_pos` are not negative.

A conflict with such a domain has its multipliers on an edge of the dual cone, which no solve over
the cones hits exactly. Among linear rows it is an ordinary one.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dualdecomp.form import NO_CONES, Cone, Form
from dualdecomp.runtime.arrays import canonical


class Domains(NamedTuple):
    form: Form  #: the linear rows, and then the domains
    source: sp.csr_array  #: each row as a combination of the original's


def with_domains_for_cones(form: Form) -> Domains:
    entry, cones = sp.eye_array(form.rows, format="csr"), form.cones
    first, is_long = form.linear_rows + cones.start[:-1], np.diff(cones.start) > 1
    rotated = first[(cones.kind == Cone.SECOND_ORDER) & is_long]
    signed = first[cones.kind == Cone.POWER], first[cones.kind == Cone.EXPONENTIAL] + 1
    parts = [entry[: form.linear_rows], entry[np.r_[signed]], entry[np.r_[signed] + 1]]
    parts += [entry[rotated] + entry[rotated + 1], entry[rotated] - entry[rotated + 1]]
    source = canonical(sp.vstack(parts))
    open_below = np.full(source.shape[0] - form.linear_rows, -np.inf)
    linear = form.changed(
        G=canonical(source @ form.G),
        row_lower=np.r_[form.row_lower[: form.linear_rows], open_below],
        row_upper=source @ form.row_upper,
        cones=NO_CONES,
        defines=None,
    )
    return Domains(linear, source)
