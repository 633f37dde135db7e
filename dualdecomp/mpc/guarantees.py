"""Which of the classical guarantees hold for a controller, and which assumption fails."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dualdecomp.mpc.entries import joined
from dualdecomp.mpc.matrices import is_definite
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule, Window
from dualdecomp.mpc.staging import Staging
from dualdecomp.mpc.terminal import Ingredients, room
from dualdecomp.mpc.terminal_cost import falls, unweighted_mode
from dualdecomp.mpc.terminal_set import first_escape, intersection
from dualdecomp.runtime.arrays import canonical


@dataclass(frozen=True, kw_only=True)
class Guarantees:
    """What holds if the plant is the model and the first step is feasible."""

    feasibility: bool  #: Every later step is feasible too.
    stability: bool  #: The cost falls at every step, and the state tends to the target.
    at_any_budget: bool  #: Both hold even when solves are cut short.
    failed: tuple[str, ...]  #: The assumptions that fail, or could not be shown.

    def __str__(self) -> str:
        claims = (
            ("every step stays feasible", self.feasibility),
            ("the state tends to the target", self.stability),
            ("both hold when solves are cut short", self.at_any_budget),
        )
        lines = ["If the plant is the model and the first step is feasible:"]
        lines += [f"  {claim}: {'yes' if holds else 'not shown'}" for claim, holds in claims]
        return "\n".join([*lines, *(f"  - {reason}" for reason in self.failed)])


def establish(
    horizon: Staging, schedule: Schedule, target: Window, *, scheme: bool, observer: bool
) -> Guarantees:
    """Check every assumption. The flags say if the guaranteed scheme or an observer is used."""
    model, terminal = horizon.model, horizon.terminal
    fixed = [*_same_problem(horizon, schedule, observer), *_steady_target(model, target)]
    feasibility = fixed or list(_invariance(model, terminal, target))
    stability = list(_descent(model.at(horizon.shown), terminal, target))
    budget = list(_interior(model, terminal, target))
    if not scheme:
        budget = ["Only Controller(..., guaranteed=True) covers solves that are cut short."]
    return Guarantees(
        feasibility=not feasibility,
        stability=not (feasibility or stability),
        at_any_budget=not (feasibility or stability or budget),
        failed=(*feasibility, *stability, *budget),
    )


def _same_problem(horizon: Staging, schedule: Schedule, observer: bool) -> Iterator[str]:
    """The last plan, shifted, must be a plan of the next step."""
    limited = horizon.model.quantities
    if observer:
        yield "The observer's estimate is not the state, so even a right model may pass a limit."
    if horizon.model.steps > 1:
        yield "The model changes over time."
    if schedule.changes:
        yield "References, set points, prices, limits or forecasts change over time."
    if horizon.held.size:
        yield "With fewer moves than steps, the next step may be unable to follow the last plan."
    if limited.rates:
        rate = limited.labels[min(limited.rates.values())]
        yield f"The proof does not cover the limit on the {rate}."
    if limited.soft.any():
        yield f"The limit on {limited.labels[limited.soft.argmax()]} is soft."


def _steady_target(model: Model, target: Window) -> Iterator[str]:
    signals, z = model.signals, model.stacked(target.reference[0], target.forecast[0])
    equations, matters = joined([model.motion, model.readout]), np.zeros(z.size, np.bool_)
    matters[model.weights.rows] = matters[signals.states] = True
    matters[signals.inputs] = False
    drift = np.abs(equations.times(z, z.size) - z) * matters
    size = equations._replace(values=np.abs(equations.values)).times(np.abs(z), z.size)
    if (moves := drift > 1e-12 * size + 1e-14 * size.max()).any():
        yield (
            f"The target is no steady state: {signals.label(moves.argmax())} moves away from "
            "it. Give a set_point, or let Controller.steady_state complete the reference."
        )
    if (outside := room(model, target).min(axis=0) < 0).any():
        yield f"The target lies outside the limits of {model.quantities.labels[outside.argmax()]}."


def _invariance(model: Model, terminal: Ingredients, target: Window) -> Iterator[str]:
    """Beyond the horizon, u = Kx must meet all limits and keep the state in the terminal set."""
    if terminal.K is None:
        yield "There is no terminal gain. Give one as Terminal(gain=K)."
        return
    allowed, has_input = terminal.allowed(model, target), model.quantities.has_input
    if terminal.made_for is not None:
        if (new := (np.isfinite(room(model, target)) > np.isfinite(terminal.made_for))).any():
            freed = allowed.labels[new.any(axis=0).argmax()]
            yield f"The terminal set was computed before {freed} had this limit."
        return
    last = intersection(terminal.set, allowed.selected(~has_input).limited())
    after = last._replace(rows=canonical(last.rows @ (model.A + model.B @ terminal.K)))
    advice = 'Terminal(states="invariant") computes a set that works.'
    if label := first_escape(last, allowed.selected(has_input)):
        yield f"Within the terminal set, the terminal gain can break the limit on {label}. {advice}"
    elif label := first_escape(last, after):
        yield f"The terminal set is not invariant: a step can break {label!r}. {advice}"


def _descent(model: Model, terminal: Ingredients, target: Window) -> Iterator[str]:
    if terminal.tail or not falls(model, terminal.P, terminal.K):
        yield 'The terminal cost does not pay for the steps after it, as "lqr" and "local" do.'
    if (k := unweighted_mode(model)) is not None:
        label = model.signals.label(k)
        yield f"Q is not positive definite, and {label} may stay off its target at no cost."
    if not is_definite(model.input_weight):
        flat = np.flatnonzero(model.input_weight.diagonal() == 0)
        where = f": {model.signals.label(model.nx + flat[0])} has no weight" if flat.size else ""
        yield f"R is not positive definite{where}."
    if model.rate_weights.rows.size:
        yield "The proof does not cover a cost on input rates."
    if target.price.any():
        yield "Prices draw the plan away from the target."


def _interior(model: Model, terminal: Ingredients, target: Window) -> Iterator[str]:
    """The guaranteed scheme needs a strictly feasible plan, even at the target."""
    if (touches := room(model, target).min(axis=0) == 0).any():
        yield f"The target lies on a limit of {model.quantities.labels[touches.argmax()]}."
    if (touches := np.minimum(-terminal.set.lower, terminal.set.upper) <= 0).any():
        yield f"The target is not strictly inside the {terminal.set.labels[touches.argmax()]}."
