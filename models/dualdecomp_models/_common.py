"""What the ready models share: taking the user's arrays, calling a host, starting a figure."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dualdecomp import ModelError, Result
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.extras import require


def count(size: int, *arrays: ArrayLike | None) -> int:
    """Return the length of the first array that the user gave, or else `size`."""
    size = next((np.shape(a)[0] for a in arrays if a is not None and np.ndim(a)), size)
    if not isinstance(size, Integral) or size < 1:
        raise ModelError(f"The size is {size!r}. Give a whole number from 1 up.")
    return int(size)


def given(name: str, value: ArrayLike | None, default: ArrayLike, positive: bool = False) -> Vector:
    """Return the user's array or number in the shape of `default`, or else `default`."""
    shape = np.shape(default)
    try:
        array = np.broadcast_to(np.asarray(default if value is None else value, float), shape)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number, or numbers of shape {shape}.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} holds NaN or an infinity. Give finite numbers.")
    if positive and (array <= 0).any():
        raise ModelError(f"{name} must be above 0.")
    return array.copy()


def solve_cvxpy(problem: Any, **options: Any) -> Result:
    """Solve a CVXPY model, which then holds its values and duals."""
    from dualdecomp_cvxpy import DUALDECOMP

    problem.solve(solver=DUALDECOMP, **options)
    result: Result = problem.solver_stats.extra_stats
    return result


def solve_pyomo(model: Any, **options: Any) -> Result:
    """Solve a Pyomo model, which then holds its values and duals."""
    import pyomo.environ as pyo

    import dualdecomp_pyomo  # noqa: F401 (registers the solver)

    results = pyo.SolverFactory("dualdecomp").solve(model, options=options)
    result: Result = results.extra_info.result
    return result


class ClosedLoop(NamedTuple):
    """A network, with the keywords of its `Controller` and of `simulate`."""

    network: Any
    settings: dict[str, Any]
    scenario: dict[str, Any]


def simulate(loop: ClosedLoop, **options: Any) -> Any:
    """Run the closed loop. The options are further keywords of `mpc.Controller`."""
    from dualdecomp import mpc

    controller = mpc.Controller(loop.network, **loop.settings | options)
    return controller.simulate(**loop.scenario, keep_going=True)


def plot_run(loop: ClosedLoop, run: Any) -> Any:
    """Draw the states, inputs, limits and prices."""
    return run.plot()


def panels(title: str, x_label: str, *y_labels: str) -> tuple[Any, Any]:
    """Return a figure and its panels, stacked over one x axis."""
    size = 8, 0.8 + 2.3 * len(y_labels)
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(y_labels), sharex=True)
    figure.suptitle(title)
    axes[-1].set_xlabel(x_label)
    for panel, label in zip(axes, y_labels, strict=True):
        panel.set_ylabel(label)
        panel.grid(alpha=0.25)
    return figure, axes
