"""Which of the classical guarantees hold for a controller, and which assumption fails."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dualdecomp.mpc.matrices import is_definite
from dualdecomp.mpc.model import Model
from dualdecomp.mpc.schedule import Schedule
from dualdecomp.mpc.terminal import Ingredients, room
from dualdecomp.mpc.terminal_cost import falls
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


def establish(model: Model, terminal: Ingredients, schedule: Schedule, scheme: bool) -> Guarantees:
    """Check every assumption. `scheme` says whether the guaranteed scheme is in use."""
    fixed = list(_fixed_target(model, schedule))
    feasibility = fixed or list(_invariance(model, terminal, schedule))
    stability = list(_descent(model, terminal, schedule))
    budget = list(_interior(model, terminal, schedule))
    if not scheme:
        budget = ["Only Controller(..., guaranteed=True) covers solves that are cut short."]
    return Guarantees(
        feasibility=not feasibility,
        stability=not (feasibility or stability),
        at_any_budget=not (feasibility or stability or budget),
        failed=(*feasibility, *stability, *budget),
    )


def _fixed_target(model: Model, schedule: Schedule) -> Iterator[str]:
    limited, final = model.quantities, schedule.split(schedule.final[None])
    if (schedule.table != schedule.final[schedule.moving]).any():
        yield "References, prices, limits or forecasts change over time."
    target = np.hstack([final.reference[0], final.forecast[0]])
    drift = np.abs(model.dynamics @ target - target[: model.nx])
    size = abs(model.dynamics) @ np.abs(target)
    if (moves := drift > 1e-12 * size + 1e-14 * size.max()).any():
        yield (
            f"The target is no steady state: {model.signals.label(moves.argmax())} moves away from "
            "it. Controller.steady_state completes a target."
        )
    if (outside := room(model, schedule).min(axis=0) < 0).any():
        yield f"The target lies outside the limits of {limited.labels[outside.argmax()]}."
    if limited.rates:
        rate = limited.labels[min(limited.rates.values())]
        yield f"The proof does not cover the limit on the {rate}."
    if limited.soft.any():
        yield f"The limit on {limited.labels[limited.soft.argmax()]} is soft."


def _invariance(model: Model, terminal: Ingredients, schedule: Schedule) -> Iterator[str]:
    """Beyond the horizon, u = Kx must meet all limits and keep the state in the terminal set."""
    if terminal.K is None:
        yield "There is no terminal gain. Give one as Terminal(gain=K)."
        return
    allowed, has_input = terminal.allowed(model, schedule), model.quantities.has_input
    if terminal.made_for is not None:
        if (new := (np.isfinite(room(model, schedule)) > np.isfinite(terminal.made_for))).any():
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


def _descent(model: Model, terminal: Ingredients, schedule: Schedule) -> Iterator[str]:
    if not falls(model, terminal.P, terminal.K):
        yield 'The terminal cost does not pay for the steps after it, as "lqr" and "local" do.'
    for name, weight, first in (("Q", model.Q, 0), ("R", model.R, model.nx)):
        if not is_definite(weight):
            flat = np.flatnonzero(weight.diagonal() == 0)
            where = f": {model.signals.label(first + flat[0])} has no weight" if flat.size else ""
            yield f"{name} is not positive definite{where}."
    if model.R_rate.nnz:
        yield "The proof does not cover a cost on input rates."
    if schedule.split(schedule.final[None]).price.any():
        yield "Prices draw the plan away from the target."


def _interior(model: Model, terminal: Ingredients, schedule: Schedule) -> Iterator[str]:
    """The guaranteed scheme needs a strictly feasible plan, even at the target."""
    if (touches := room(model, schedule).min(axis=0) == 0).any():
        yield f"The target lies on a limit of {model.quantities.labels[touches.argmax()]}."
    if (touches := np.minimum(-terminal.set.lower, terminal.set.upper) <= 0).any():
        yield f"The target is not strictly inside the {terminal.set.labels[touches.argmax()]}."
