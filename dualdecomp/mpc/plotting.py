"""Draw a trajectory, with one panel for each name of a signal and one line for each subsystem."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import find
from dualdecomp.runtime.arrays import Vector
from dualdecomp.runtime.extras import require

_MOST_NAMED = 10  #: more subsystems than this share one colour
_MOST_PANELS = 24

Lines = dict[int, str | None]  #: each quantity in a panel, and the subsystem that it belongs to


def draw(trajectory: Any, subsystems: Sequence[str] | None, signals: Any) -> Any:
    plt = require("matplotlib.pyplot", "plot")
    if isinstance(subsystems, str):
        subsystems = [subsystems]
    if isinstance(signals, Mapping) and subsystems is None:
        subsystems = list(signals)
    chosen = list(trajectory if subsystems is None else subsystems)
    colours = {name: f"C{k}" for k, name in enumerate(chosen)} if len(chosen) <= _MOST_NAMED else {}
    values, prices = trajectory._values(), trajectory._by_time(trajectory._prices)
    panels = _panels(trajectory, chosen)
    if signals is None:
        shown = _as_many_as_fit(trajectory, panels)
        priced = [title for title, lines in shown.items() if trajectory._prices[:, [*lines]].any()]
    else:
        shown, priced = _picked(panels, signals)
    size, across = len(shown) + len(priced), 2 if signals is None else 1
    if not 0 < len(shown) + len(priced) * (signals is not None) <= _MOST_PANELS:
        raise ModelError(
            f"That would be {len(shown)} panels. Choose a few subsystems, as in "
            f"plot([{next(iter(trajectory))!r}]), or a few signals=, or draw from to_frame()."
        )
    across += across == 1 and size > 5
    rows = -(-size // across)
    figure, axes = plt.subplots(
        rows,
        across,
        sharex=True,
        squeeze=False,
        figsize=(10, 0.8 + 1.9 * rows),
        layout="constrained",
    )
    places, keys = iter(axes.flat), {name: {"color": colour} for name, colour in colours.items()}
    for title, lines in shown.items():
        _curves(panel := next(places), trajectory, title, values, lines, colours)
        keys |= _guides(panel, trajectory, list(lines))
    for title in priced:
        _curves(next(places), trajectory, f"price of {title}", prices, panels[title], colours)
    for panel in places:
        panel.remove()
    for panel in axes.flat[max(size - across, 0) : size]:
        panel.set_xlabel("time")
        panel.tick_params(labelbottom=True)
    handles = [plt.Line2D([], [], **style) for style in keys.values()]
    if handles:
        labels = list(map(_literal, keys))
        figure.legend(handles, labels, loc="outside upper center", ncols=7, frameon=False)
    return figure


def _panels(trajectory: Any, chosen: list[str]) -> dict[str, Lines]:
    signals, limited = trajectory._model.signals, trajectory._model.quantities
    panels: dict[str, Lines] = defaultdict(dict)
    for kind in (signals.outputs, signals.states, signals.inputs):
        for name in chosen:
            for signal, k in signals.of(name, kind).items():
                panels[signal][k] = name
                if k in limited.rates:
                    panels[f"rate of {signal}"][limited.rates[k]] = name
    owners = [number for number, name in enumerate(signals.index) if name in {*chosen}]
    for name, (at, _) in limited.requirements.items():
        if np.isin(signals.owner[limited.rows[at.start : at.stop].indices], owners).any():
            panels[f"{name} (requirement)" if name in panels else name] = dict.fromkeys(at)
    return dict(panels)


def _as_many_as_fit(trajectory: Any, panels: dict[str, Lines]) -> dict[str, Lines]:
    """Outputs are left out of a figure that they would overfill."""
    outputs = trajectory._model.signals.outputs
    others = {title: lines for title, lines in panels.items() if min(lines) not in outputs}
    return panels if len(panels) <= _MOST_PANELS else others


def _picked(panels: dict[str, Lines], given: Any) -> tuple[dict[str, Lines], list[str]]:
    """Return the panels that the user names, in that order, and those whose price is named."""
    shown: dict[str, Lines] = defaultdict(dict)
    priced, titles = [], {f"price of {title}": lines for title, lines in panels.items()} | panels
    for owner, names in given.items() if isinstance(given, Mapping) else [(None, given)]:
        own = {
            title: {k: at for k, at in lines.items() if owner in (None, at)}
            for title, lines in titles.items()
        }
        own = {title: lines for title, lines in own.items() if lines}
        for name in [names] if isinstance(names, str) or not np.iterable(names) else names:
            lines = find(name, own, "signal or requirement", repr(owner) if owner else "The plot")
            if name in panels:
                shown[name] |= lines
            else:
                priced.append(name.removeprefix("price of "))
    return shown, priced


def _curves(
    panel: Any, trajectory: Any, title: str, table: Vector, lines: Lines, colours: dict[str, str]
) -> None:
    style = {"lw": 0.6, "alpha": 0.4} if len(lines) > _MOST_NAMED else {"lw": 1.4}
    for k, owner in lines.items():
        colour = "0.15" if owner is None else colours.get(owner, "C0")
        _line(panel, trajectory, k, table[:, k], color=colour, **style)
    panel.set_title(_literal(title), loc="left", fontsize="medium")
    panel.grid(alpha=0.25)


def _guides(panel: Any, trajectory: Any, at: list[int]) -> dict[str, dict[str, Any]]:
    """Draw limits and references. A limit far from every curve does not stretch the axis."""
    window, drawn = trajectory._window, {}
    planned = [k for k in at if k < window.reference.shape[1]]
    if len(at) <= _MOST_NAMED and np.nan_to_num(window.reference[:, planned]).any():
        drawn["reference"] = {"color": "0.4", "ls": ":", "lw": 1}
        for k in planned:
            _line(panel, trajectory, k, window.reference[:, k], **drawn["reference"])
    low, high = panel.get_ylim()
    limits = np.unique(np.hstack([window.lower[:, at], window.upper[:, at]]), axis=1).T
    for limit in limits[np.isfinite(limits).any(axis=1)]:
        drawn["limit"] = {"color": "k", "ls": "--", "lw": 0.9}
        _line(panel, trajectory, at[0], np.where(np.isinf(limit), np.nan, limit), **drawn["limit"])
    near = limits[np.abs(limits - (low + high) / 2) < 3 * (high - low)]
    pad = 0.05 * (high - low)
    panel.set_ylim(min(low, near.min(initial=high) - pad), max(high, near.max(initial=low) + pad))
    return drawn


def _line(panel: Any, trajectory: Any, k: int, values: Vector, **style: Any) -> None:
    """Draw an input as held over its step, and a state as moving."""
    if trajectory._model.quantities.has_input[k]:
        values, style["drawstyle"] = np.append(values[:-1], values[-2]), "steps-post"
    panel.plot(trajectory.time, values, **style)


def _literal(name: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return name.replace("$", r"\$")
