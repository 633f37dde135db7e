"""Draw how a solve went."""

from typing import Any

import numpy as np

from dualdecomp.extras import require
from dualdecomp.result import Result


def plot_history(result: Result) -> Any:
    figure = require("matplotlib.figure", "plot").Figure((7, 4), layout="constrained")
    panel = figure.subplots()
    steps = [line.iteration for line in result.history]
    for name in "gap", "violation":
        values = np.array([getattr(line, name) for line in result.history])
        panel.plot(
            steps, np.where((values > 0) & (values < np.inf), values, np.nan), "o-", label=name
        )
    panel.set(xlabel="iteration", yscale="log", title=f"Status: {result.status}")
    panel.grid(alpha=0.25)
    panel.legend()
    return figure
