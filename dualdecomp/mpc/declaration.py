"""Work out a new subsystem's signals from its matrices, or a python-control or SciPy system."""

from typing import Any

import numpy as np

from dualdecomp.errors import ModelError
from dualdecomp.mpc.arguments import matrix, numbers
from dualdecomp.mpc.labelled import aligned, axes_of, is_named
from dualdecomp.mpc.part import Part, read_delays

_KINDS = {"states": "x", "inputs": "u", "outputs": "y", "disturbances": "d"}
#: The kinds of signal along each matrix's rows and columns.
_AXES = {
    "A": ("states", "states"),
    "B": ("states", "inputs"),
    "E": ("states", "disturbances"),
    "C": ("outputs", "states"),
    "D": ("outputs", "inputs"),
}


def declared(
    name: str, dt: float, given: dict[str, Any], names: dict[str, Any], continuous: bool, delay: Any
) -> Part:
    """Read the arguments of `Network.add` that are not None."""
    if (system := given.pop("system", None)) is not None:
        if "A" in given or "B" in given:
            raise ModelError(f"{name!r} has both a system and A or B. Give one or the other.")
        system, continuous = _state_space(name, system, dt)
        _unpack(system, given, names)
    if "A" not in given:
        raise ModelError(f"{name!r} has no dynamics. Give A and B, or a system.")
    if "D" in given and "C" not in given:
        raise ModelError(f"{name!r} has D but no C. Give C, even if it is zero.")
    _align_unnamed(name, given, names)
    signals = _signals(name, given, names)
    delays = read_delays(delay, name, signals["inputs"])
    x, u, y, d = signals.values()
    part = Part(name, x, u, y, d, bool(continuous), {}, {}, delays)
    part = _without_repeated_states(part.changed(_matrices(given), series=False))
    if twice := [signal for signal in part.signals if part.signals.count(signal) > 1]:
        raise ModelError(f"{name!r} has two signals named {twice[0]!r}. Rename one.")
    return part.changed({key: given[key] for key in given if key not in _AXES}, series=False)


def revised(part: Part, system: Any, dt: float) -> dict[str, Any]:
    """Return the matrices of a system that replaces the model of `part`."""
    system, continuous = _state_space(part.name, system, dt)
    if continuous != part.continuous:
        kind = "continuous" if part.continuous else "discrete"
        raise ModelError(f"{part.name!r} was declared in {kind} time. Give such a system.")
    given: dict[str, Any] = {}
    _unpack(system, given, {"disturbances": part.disturbances})
    if len(given["C"]) != len(part.outputs):
        del given["C"], given["D"]
    return given


def _matrices(given: dict[str, Any]) -> dict[str, Any]:
    return {key: given[key] for key in _AXES if key in given}


def _signals(name: str, given: dict[str, Any], names: dict[str, Any]) -> dict[str, tuple[str, ...]]:
    plain = {key: aligned(value, key) for key, value in _matrices(given).items()}
    if not (size := len(np.atleast_1d(numbers(plain["A"], f"A of {name!r}")))):
        raise ModelError(f"A of {name!r} is empty. A subsystem needs at least one state.")
    sizes = {"states": ("A", size), "outputs": ("C", 0)}
    for kind, key in (("inputs", "B"), ("disturbances", "E")):
        block = matrix(plain[key], size, None, f"{key} of {name!r}") if key in plain else None
        sizes[kind] = key, 0 if block is None else block.shape[1]
    if "C" in plain:
        rows = numbers(plain["C"], f"C of {name!r}")
        sizes["outputs"] = "C", len(rows) if rows.ndim == 2 else rows.size if size == 1 else 1
    found = {}
    for kind, letter in _KINDS.items():
        key, count = sizes[kind]
        own = names.get(kind, [f"{letter}{k}" for k in range(count)])
        own = (own,) if isinstance(own, str) or not np.iterable(own) else tuple(own)
        if len(own) != count or not all(isinstance(signal, str) for signal in own):
            raise ModelError(
                f"{key} of {name!r} has {count} {kind}, so give {count} names as text, "
                f"not {names[kind]!r}."
            )
        found[kind] = tuple(map(str, own))
    return found


def _align_unnamed(name: str, given: dict[str, Any], names: dict[str, Any]) -> None:
    """Where signals have no names of their own, the first table's labels set their order."""
    orders: dict[str, list[Any]] = {}
    for key, kinds in _AXES.items():
        table: Any = given.get(key)
        axes = axes_of(table)
        along = kinds if len(axes) == 2 else kinds[key == "C" :]
        for number, (axis, kind) in enumerate(zip(axes, along, strict=False)):
            if kind not in names and is_named(axis):
                order = orders.setdefault(kind, list(axis))
                aligned(table, f"{key} of {name!r}", *[None] * number, order)
                table = table.reindex(order, axis=number).set_axis(range(len(order)), axis=number)
                given[key] = table


def _without_repeated_states(part: Part) -> Part:
    """An output that is a state, and has its name, only says that this state is measured."""
    if not {*part.outputs} & {*part.states}:
        return part
    C, unit = part.arrays["C"], dict(zip(part.states, np.eye(len(part.states)), strict=True))
    D = part.arrays.get("D", np.zeros((1, len(part.outputs), len(part.inputs + part.disturbances))))
    kept = [
        k
        for k, output in enumerate(part.outputs)
        if output not in unit or (C[0, k] != unit[output]).any() or D[0, k].any()
    ]
    outputs = tuple(part.outputs[k] for k in kept)
    sensed = tuple(output for output in part.outputs if output not in outputs)
    arrays = {**part.arrays, "C": C[:, kept], "D": D[:, kept]}
    return part._replace(outputs=outputs, sensed=sensed, arrays=arrays)


def _unpack(system: Any, given: dict[str, Any], names: dict[str, Any]) -> None:
    """Take a system's matrices and names. Inputs that are named as disturbances become such."""
    B, D = np.atleast_2d(system.B), np.atleast_2d(system.D)
    labels = list(getattr(system, "input_labels", ()))
    named = names.get("disturbances", ())
    named = [named] if isinstance(named, str) or not np.iterable(named) else list(named)
    if "E" not in given and named and all(label in labels for label in named):
        pushed = [labels.index(label) for label in named]
        chosen = [k for k in range(len(labels)) if k not in pushed]
        given["E"], B, D = B[:, pushed], B[:, chosen], D[:, chosen + pushed]
        labels = [labels[k] for k in chosen]
    given.update(A=system.A, B=B)
    if hasattr(system, "state_labels"):
        names.setdefault("states", system.state_labels)
        names.setdefault("inputs", labels)
    if "C" not in given:
        given.update({"C": np.atleast_2d(system.C), "D": given.get("D", D)})
        if "outputs" not in names:
            names["outputs"] = _output_names(system, given, names)


def _output_names(system: Any, given: dict[str, Any], names: dict[str, Any]) -> list[str]:
    """A system may give an output the name of another signal, which a subsystem cannot."""
    C, D = given["C"], np.atleast_2d(system.D)
    taken = [signal for own in names.values() if np.iterable(own) for signal in own]
    states = list(names["states"]) if np.iterable(names.get("states")) else []
    outputs = list(getattr(system, "output_labels", [f"y{k}" for k in range(len(C))]))
    for k, output in enumerate(outputs):
        is_state = np.array_equal(C[k], [state == output for state in states]) and not D[k].any()
        if output in taken and not is_state:
            outputs[k] = f"{output}_output"
    return outputs


def _state_space(name: str, system: Any, dt: float) -> tuple[Any, bool]:
    """Also tell whether it is continuous."""
    if not hasattr(system, "to_ss") and not hasattr(system, "state_labels"):
        raise ModelError(f"The system of {name!r} must be a linear one of python-control or SciPy.")
    is_scipys = not hasattr(system, "input_labels")
    if not hasattr(system, "A"):
        if not (is_scipys or hasattr(system, "num")):
            raise ModelError(f"The system of {name!r} is not linear. Linearise it first.")
        system = system.to_ss()
    if system.dt is None and not is_scipys:
        raise ModelError(f"The system of {name!r} has no time base. Give it dt=0 or a period.")
    if system.dt and system.dt is not True and abs(system.dt / dt - 1) > 1e-9:
        raise ModelError(
            f"The system of {name!r} is sampled every {system.dt:g}, and the network every "
            f"{dt:g}. Make them equal, or give the continuous system."
        )
    return system, not system.dt
