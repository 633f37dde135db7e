"""One step's problem as a sparse form, whose matrices change only with the model."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.form import Form
from dualdecomp.mpc.entries import Entries, Positions, joined, lasting
from dualdecomp.mpc.schedule import Schedule, Window
from dualdecomp.mpc.staging import Staging
from dualdecomp.mpc.vectors import Layout, fill
from dualdecomp.runtime.arrays import Mask, Vector, dot
from dualdecomp.runtime.lazy import lazy

_NONE, _EMPTY = np.zeros(0), csr_array((0, 0))
_BLANK = Form(
    H=_EMPTY, q=_NONE, G=_EMPTY, row_lower=_NONE, row_upper=_NONE, lower=_NONE, upper=_NONE
)


class Outlook(NamedTuple):
    """A schedule's part of the problem: all of it but the measurement."""

    schedule: Schedule
    window: Window
    origin: Vector  #: the references, with a row for each block
    form: Form  #: without its matrices, of which a rank holds only a part


class Horizon(Staging):
    """A stage's entries lie in two blocks of columns, then the disturbances, then the number 1."""

    @lazy
    def _place(self) -> Positions:
        """Where a stage finds each signal of its own step."""
        model, place = self.model, np.zeros(self.model.one + 1, np.int64)
        late = model.quantities.has_input[self.carried]
        place[self.carried] = np.arange(self.carried.size) + self.width * late
        others = len(model.signals.disturbances) + 1
        place[-others:] = 2 * self.width + np.arange(others)
        return place

    @lazy
    def _leads(self) -> Mask:
        """The rows of a stage that belong to the step after it."""
        late = self.model.quantities.has_input
        return np.concatenate(
            [np.zeros(self.model.nx, np.bool_), ~late[self.lifted], ~late[self.rowed]]
        )

    @lazy
    def stage(self) -> Entries:
        model, nx, width, limited = self.model, self.model.nx, self.width, self.model.quantities
        row = np.full(limited.soft.size, -1)
        row[self.lifted] = np.arange(nx, self.defining)
        outputs = model.readout._replace(rows=row[model.readout.rows])
        row[self.lifted], row[self.rowed] = -1, np.arange(self.defining, self.height)
        others = model.limited._replace(rows=row[model.limited.rows])
        given = joined([model.motion.scaled(-1), outputs.scaled(-1), others])
        rows, columns, values = given.where(given.rows >= 0)
        leads, columns = self._leads[rows], self._place[columns]
        columns += width * (leads & (columns < width))
        if len(values) > 1:
            values = np.where(leads, lasting(values[1:], len(values)), values)
        defined = np.append(np.arange(nx), np.arange(self.planned, self.carried.size))
        slacks = width + self.carried.size + np.arange(self.soft.size)
        return joined(
            [
                Entries(rows, columns, values),
                Entries.of(np.arange(self.defining), width + defined),
                Entries.of(row[list(limited.rates.values())], list(limited.rates), -1.0),
                Entries.of(row[self.soft], slacks, -1.0),
                Entries.of(row[self.soft], slacks + self.soft.size),
            ]
        )

    @lazy
    def G(self) -> csr_array:
        return self.rows(np.ones(self.height, np.bool_))

    @lazy
    def H(self) -> csr_array:
        return self.cost(np.ones(self.width, np.bool_))

    def rows(self, kept: Mask) -> csr_array:
        """Return G, with only some of a stage's rows filled in."""
        stage, first, held = self.stage, self.terminal_rows, self.held_columns
        stage = stage.where((stage.columns < 2 * self.width) & kept[stage.rows])
        parts = [self._each(stage, self.height)]
        if first.stop > first.start:
            rows, columns, values = Entries.of_matrix(self.terminal.set.rows)
            parts.append(Entries(first.start + rows, self.shown * self.width + columns, values))
        if held.size:
            rows = np.arange(first.stop, self.shape[0])
            parts += [Entries.of(rows, held), Entries.of(rows, held - self.width, -1.0)]
        return joined(parts).matrix(*self.shape)

    def cost(self, kept: Mask) -> csr_array:
        """Return H, with the stages' costs of only some of a block's columns."""
        model, width, place, end = self.model, self.width, self._place, self.steps * self.width
        rows, columns, values = model.weights
        slacks = width + np.arange(self.carried.size, width)
        penalties = Entries.of(slacks, slacks, np.tile(model.quantities.soft[self.soft], 2))
        parts = [signals := Entries(place[rows], place[columns], values), penalties]
        rows, columns, values = model.rate_weights
        for a, b in ((0, 0), (0, width), (width, 0), (width, width)) if rows.size else ():
            parts.append(Entries(rows + a, columns + b, values if a == b else -values))
        stage = joined(parts)
        stage = stage.where(kept[stage.rows % width])
        last = Entries.of_matrix(self.terminal.P)
        if self.terminal.is_stage:
            last = signals.where((signals.rows < width) & (signals.columns < width))
            last = last.during(slice(self.steps, self.steps + 1))
        last = Entries(end + last.rows, end + last.columns, last.values)
        return (
            joined([self._each(stage, width), last]).scaled(2).matrix(self.shape[1], self.shape[1])
        )

    def _each(self, stage: Entries, height: int) -> Entries:
        """Repeat a stage's entries down the diagonal."""
        t = np.arange(self.steps)[:, None]
        rows, columns = stage.rows + height * t, stage.columns + self.width * t
        return Entries(
            rows.ravel(), columns.ravel(), lasting(stage.values, self.steps).reshape(1, -1)
        )

    @lazy
    def _layout(self) -> Layout:
        limited, outputs = self.model.quantities, self.model.signals.outputs
        quantity = np.concatenate([np.full(self.defining, -1), self.rowed], dtype=np.int64)
        # An output without a column is priced through its row.
        priced = (quantity >= outputs.start) & (quantity < outputs.stop)
        priced[priced] = self._place[quantity[priced]] == 0
        return Layout(
            self.carried,
            limited.has_input[self.carried],
            limited.soft[self.carried] > 0,
            np.tile(limited.soft[self.soft], 2),
            quantity,
            self._leads,
            priced,
            *self.stage[:2],
            np.ascontiguousarray(self.stage.values),
        )

    def outlook(
        self,
        schedule: Schedule,
        values: Vector,
        window: Window,
        shrinkage: float,
        shift: Vector | None,
    ) -> Outlook:
        """Work out the vectors for complete `values` of the schedule's channels, split as `window`.

        The terminal set is scaled by `shrinkage`, and the last states' reference moved by `shift`.
        """
        (m, n), model = self.shape, self.model
        by_column, by_row = np.zeros((4, n)), np.zeros((2, m))
        origin, q, blocks = by_column[0], by_column[1], by_column[0].reshape(-1, self.width)
        if shift is not None:
            blocks[-1, : model.nx] = shift
        starts = tuple([part.start for part in schedule.parts])
        constant = fill(self._layout, values, starts, self.shown, by_column, by_row)
        if self.terminal_rows.stop > self.terminal_rows.start:
            by_row[:, self.terminal_rows] = shrinkage * np.array(self.terminal.set[1:3])
        if (held := self.held_columns).size:
            by_row[:, self.terminal_rows.stop :] = origin[held - self.width] - origin[held]
        if model.rate_weights.rows.size:  # rates count from the last input, not from a reference
            rates = blocks[1:, : self.planned] - blocks[:-1, : self.planned]
            if rates[:, model.nx :].any():
                slope = 2 * model.rate_weights.times(rates, self.planned)
                q.reshape(blocks.shape)[1:, : self.planned] += slope
                q.reshape(blocks.shape)[:-1, : self.planned] -= slope
                constant += dot(slope.ravel(), rates.ravel()) / 2
        limits = {"lower": by_column[2], "upper": by_column[3]}
        form = _BLANK.changed(
            q=q, constant=constant, row_lower=by_row[0], row_upper=by_row[1], **limits
        )
        return Outlook(schedule, window, blocks, form)

    def whole(self, form: Form) -> Form:
        return form.changed(H=self.H, G=self.G)

    def form(self, outlook: Outlook, state: Vector, last_input: Vector) -> Form:
        """Fix block 0."""
        now = np.concatenate([state, last_input])
        if self.lifted.size:
            model, late = self.model, self.model.quantities.has_input[self.lifted]
            outputs = model.readout.times(model.stacked(now, outlook.window.forecast[0]), model.one)
            unused = outlook.origin[0, self.planned : self.carried.size]
            now = np.concatenate([now, np.where(late, unused, outputs[self.lifted])])
        lower, upper = outlook.form.lower.copy(), outlook.form.upper.copy()
        lower[: now.size] = upper[: now.size] = now - outlook.origin[0, : now.size]
        return outlook.form.changed(lower=lower, upper=upper)
