"""The next step's problem in the signals' own values, for the adapters to translate."""

from dataclasses import replace
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Form
from dualdecomp.mpc.controller import Controller
from dualdecomp.mpc.horizon import Horizon
from dualdecomp.runtime.arrays import Vector, dot


def exported(controller: Controller, x: Any, last_input: Any) -> tuple[Horizon, Form, Vector]:
    """Return the form that `controller.step(x)` would solve, with the references added back.

    The disturbances that it expects come last.
    """
    if not isinstance(controller, Controller):
        raise ModelError(f"Expected an mpc.Controller, not {type(controller).__name__}.")
    now = controller._situation(x, last_input)
    horizon, outlook = controller._prepared.horizon, now.outlook
    form = horizon.whole(now.form)
    if np.isnan(form.lower[: horizon.planned]).any():
        raise ModelError("This rank does not know the others' last inputs. Give all as last_input.")
    origin = outlook.origin.ravel()
    slope, rows = form.H @ origin, form.G @ origin
    moved = replace(
        form,
        q=form.q - slope,
        constant=form.constant + dot(slope / 2 - form.q, origin),
        row_lower=form.row_lower + rows,
        row_upper=form.row_upper + rows,
        lower=form.lower + origin,
        upper=form.upper + origin,
    )
    return horizon, moved, outlook.window.forecast
