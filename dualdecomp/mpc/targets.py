"""Fill in the references that the user leaves open: from set points, for outputs and for delays."""

from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.form import Form
from dualdecomp.mpc.arguments import one_number
from dualdecomp.mpc.entries import Entries, Positions
from dualdecomp.mpc.general import solve_generally
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule, Window
from dualdecomp.mpc.steady_state import Rest
from dualdecomp.options import Options
from dualdecomp.result import Status
from dualdecomp.runtime.arrays import Vector

_MARGIN = 0.01  #: of the room between its limits, which a target keeps if a set must fit around it
_OPTIONS = Options(tol=1e-9, max_iters=200)


class Targets:
    """Steady states are those of the model at the end of the horizon."""

    def __init__(self, model: Model, steps: int, needs_room: bool) -> None:
        self._model, self._last, self.needs_room = model, model.at(steps), needs_room
        self._rests: dict[bytes, Rest] = {}
        self._known: dict[bytes, Vector] = {}  # by the data that they were found for

    def final(self, schedule: Schedule, bias: Vector | None) -> Window:
        """Return the complete window of one step that holds in the end."""
        return self.completed(schedule.split(schedule.final[None].copy()), bias, self._last)

    def completed(self, window: Window, bias: Vector | None, model: Model | None = None) -> Window:
        """Add the observer's `bias` to the forecast and fill in the references, both in place."""
        model, reference = model or self._model, window.reference
        signals = model.signals
        if bias is not None:
            window.forecast[:] += bias
        if signals.registers:
            times = np.maximum(np.arange(len(reference))[:, None] - signals.lag, 0)
            reference[:, signals.registers] = reference[times, signals.source]
        if not np.isnan(window.set_point[0]).all():
            self._follow_set_points(window)
        elif signals.outputs:
            given = reference[:, signals.outputs.start :]
            at_rest = model.about[0, signals.disturbances.start :]
            implied = model.outputs(model.stacked(reference[:, signals.planned], at_rest))
            np.copyto(given, implied, where=np.isnan(given))
        return window

    def terminal_shift(self, window: Window, weighted: Positions) -> Vector | None:
        """Return what moves the last states' references to where the outputs meet theirs."""
        model, reference = self._last, window.reference[-1]
        z = model.stacked(reference, window.forecast[-1])
        implied = model.outputs(z)[weighted - model.signals.outputs.start]
        miss = reference[weighted] - implied
        if (np.abs(miss) <= 1e-12 * np.abs(implied)).all():
            return None
        return self._rest(weighted).nearest(np.zeros(z.size), miss)[: model.nx]

    def steady_state(self, schedule: Schedule, bias: Vector | None, given: Any) -> dict[str, Any]:
        """Complete given values at the final forecast, as near to the operating point as may be."""
        model, signals, what = self._last, self._model.signals, "The set point"
        values = {
            k: one_number(value, f"{what} of {signals.label(k)}")
            for k, value in signals.walk(given, signals.tracked, signals.tracked_kinds, what)
        }
        rest, wanted = self._rest(np.array(list(values), np.int64)), np.array([*values.values()])
        forecast = schedule.last.forecast[0] + (0 if bias is None else bias)
        z = rest.nearest(model.stacked(model.about[0, signals.planned], forecast), wanted)
        if (k := rest.first_broken(z, wanted)) is not None:
            fault = "move" if k in signals.states else "miss its value"
            raise ModelError(
                f"No steady state has these values: {signals.label(k)} would {fault}. "
                "Leave more signals free."
            )
        z[signals.outputs] = model.outputs(z)
        found = signals.by_name(signals.tracked, z[signals.tracked].tolist())
        return {name: dict(own) for name, own in found.items()}

    def _rest(self, pinned: Positions) -> Rest:
        if (key := pinned.tobytes()) not in self._rests:
            self._rests[key] = Rest(self._last, pinned)
        return self._rests[key]

    def _follow_set_points(self, window: Window) -> None:
        """Give each step the target for its own data. Most steps share theirs."""
        data = np.hstack([window.reference, *window[2:]])
        bits = data.view(np.int64)
        starts = np.flatnonzero(np.append(True, (bits[1:] != bits[:-1]).any(axis=1))).tolist()
        if len(self._known) > 4 * len(data) + 100:
            self._known = {}
        for t, stop in zip(starts, [*starts[1:], len(data)], strict=True):
            if (target := self._known.get(key := data[t].tobytes())) is None:
                target = self._known[key] = self._target(Window._make(part[t] for part in window))
            window.reference[t:stop] = target

    def _target(self, data: Window) -> Vector:
        """Return the steady state within the limits that is nearest to the set points.

        Among several, it is the nearest to the references. An output's counts as a set point.
        """
        model, wanted = self._last, data.set_point.copy()
        signals, outputs = model.signals, slice(model.signals.outputs.start, None)
        np.copyto(wanted[outputs], data.reference[outputs], where=np.isnan(wanted[outputs]))
        pinned = np.flatnonzero(~np.isnan(wanted))
        rest, base = (
            self._rest(pinned),
            model.stacked(data.reference[signals.planned], data.forecast),
        )
        z, (lower, upper) = rest.nearest(base, wanted[pinned]), self._limits(data, base)
        value = model.limited.times(z, lower.size)
        is_within = (lower <= value).all() and (value <= upper).all()
        if not is_within or rest.first_broken(z, wanted[pinned]) is not None:
            z = self._within_limits(rest, base, wanted[pinned], lower, upper, z)
        z[signals.outputs] = model.outputs(z)
        return z[: len(signals.tracked)]

    def _limits(self, data: Window, base: Vector) -> tuple[Vector, Vector]:
        limits, limited = np.array([data.lower, data.upper]), self._last.quantities
        limits[:, list(limited.rates.values())] = [[-np.inf], [np.inf]]
        if self.needs_room:
            value, span = self._last.limited.times(base, limited.soft.size), limits[1] - limits[0]
            size = np.maximum(np.abs(limits - value), np.abs(limits))
            one_sided = np.where(np.isinf(limits), 0.0, np.where(size > 0, size, 1.0))
            limits += _MARGIN * np.where(span < np.inf, span, one_sided) * [[1], [-1]]
        return limits[0], limits[1]

    def _within_limits(
        self, rest: Rest, base: Vector, wanted: Vector, lower: Vector, upper: Vector, z: Vector
    ) -> Vector:
        """Limits that involve states give way if they must, and then rest itself does."""
        model, width = self._last, rest.width
        own = model.weights.where(model.weights.rows == model.weights.columns)
        weight = own.times(np.ones(model.one), model.one)[rest.pinned]
        weight = np.where(weight > 0, weight, 1.0)
        on_states = np.zeros(lower.size, np.bool_)
        on_states[model.limited.rows[model.limited.columns < model.nx]] = True
        loosened = np.where(on_states, -np.inf, lower), np.where(on_states, np.inf, upper)
        for limits in (lower, upper), loosened:
            form = rest.form(base, wanted, *limits)
            least = solve_generally(_with_squares(form, width, weight, 0.0), _OPTIONS)
            if least.status is Status.INFEASIBLE:
                continue
            misses = least.x[width:]
            room = 1e-8 * (np.abs(misses) + np.abs(wanted) + np.abs(least.x).max())
            form = form.changed(
                lower=np.append(form.lower[:width], misses - room),
                upper=np.append(form.upper[:width], misses + room),
            )
            nearest = solve_generally(
                _with_squares(form, 0, np.ones(width), base[:width]), _OPTIONS
            )
            z[:width] = (nearest if nearest.status is Status.OPTIMAL else least).x[:width]
            return self._rest(rest.pinned[:0]).nearest(z, wanted[:0])  # to rounding
        z[:width] = np.clip(z[:width], lower[:width], upper[:width])
        return z


def _with_squares(form: Form, first: int, weight: Vector, centre: Vector | float) -> Form:
    """Give some columns in a row the cost ½ weight (x - centre)²."""
    at, q = np.arange(first, first + weight.size), np.zeros(form.columns)
    q[at] = -weight * centre
    H = Entries.of(at, at, weight).matrix(form.columns, form.columns)
    return form.changed(H=H, q=q, constant=float(np.sum(weight * np.square(centre))) / 2)
