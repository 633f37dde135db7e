"""Read a problem file with the parser of HiGHS, which is never asked to solve anything."""

import os
import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array, tril

from dualdecomp.errors import ModelError
from dualdecomp.files.plain_copy import plain_copy
from dualdecomp.problem import Problem
from dualdecomp.result import counted, listed, printable

_SMALLEST = 1e-12  # the parser drops coefficients up to this size, and allows no lower setting
_SETTINGS = {
    "log_to_console": False,
    "small_matrix_value": _SMALLEST,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}
_DROPPED = f"The file's coefficients of {_SMALLEST:g} or less in size count as zero."
#: The parser only warns where it leaves out part of a file, or takes one name for two things.
_MISREAD = re.compile(r"ignored|same name", re.IGNORECASE)


def read(path: str | os.PathLike[str], *, relax: bool = False) -> Problem:
    """Read an MPS, QPS or LP file, gzipped or not. With `relax`, integers may take any value.

    A file that cannot be opened raises `OSError`, and any fault in it `ModelError`. If it
    maximises, the `Problem` minimises the negative, and the summary of a solve shows the file's.
    """
    source = Path(path)
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = plain_copy(source, Path(folder))
            model, has_dropped = _parse(copy.path)
        problem = _as_problem(model, copy.is_maximised_by_comment, relax)
    except ModelError as error:
        raise ModelError(printable(f"{source}: {error}")) from None
    problem._assumptions = (_DROPPED,) * has_dropped
    return problem


def _parse(path: Path) -> tuple[Any, bool]:
    """Return the parser's model, and whether it dropped a tiny coefficient."""
    from highspy import Highs, HighsStatus

    parser: Any = Highs()  # type: ignore[no-untyped-call]
    for name, value in _SETTINGS.items():
        parser.setOptionValue(name, value)
    log: list[str] = []
    parser.cbLogging.subscribe(lambda event: log.append(event.message))
    try:
        status = parser.readModel(str(path))
    except UnicodeDecodeError:  # it has cut a letter in two, to quote a line that it cannot read
        raise ModelError("A line with a letter outside ASCII cannot be read.") from None
    warnings = [line for line in log if line.startswith("WARNING")]
    tiny = [line for line in warnings if "|value|" in line]
    faults = [line for line in warnings if _MISREAD.search(line) and line not in tiny]
    if status == HighsStatus.kError:
        errors = [line for line in log if line.startswith("ERROR")]
        faults = [*(line for line in warnings if line.startswith("WARNING: Line")), *errors]
    if faults or status == HighsStatus.kError:
        raise ModelError(_one_line(faults[0] if faults else "It cannot be parsed", path))
    return parser.getModel(), bool(tiny)


def _one_line(message: str, path: Path) -> str:
    """Keep the cause, the line's number and the advice from a message of the parser."""
    cause = re.sub(r"^\w+:\s*|(?: is|:) ignored$| by HiGHS", "", message.partition("\n")[0].strip())
    cause = re.sub(r" interprets .* with spaces", " has an unknown name or too many fields", cause)
    place = re.search(rf"{re.escape(path.name)}:(\d+)", message)
    advice = re.search(r"= help: (.*)", message)
    words = f"{f'line {place[1]}: ' if place else ''}{cause}{f'; {advice[1]}' if advice else ''}"
    return f"{words[:1].upper()}{words[1:400]}.".replace(str(path), "it")


def _as_problem(model: Any, is_maximised: bool, relax: bool) -> Problem:
    lp, hessian = model.lp_, model.hessian_
    shape, names, matrix = (lp.num_row_, lp.num_col_), lp.col_names_, lp.a_matrix_
    if not lp.num_col_:
        raise ModelError("It has no variables.")
    lower, upper = _continuous_bounds(lp, names, relax)
    sense = -1 if is_maximised else int(lp.sense_)
    H = None
    if hessian.dim_:
        triangle = csc_array((hessian.value_, hessian.index_, hessian.start_), (lp.num_col_,) * 2)
        H = sense * (triangle + tril(triangle, -1).T)
    problem = Problem(
        H=H,
        q=sense * np.asarray(lp.col_cost_),
        constant=sense * lp.offset_,
        G=csc_array((matrix.value_, matrix.index_, matrix.start_), shape),
        row_lower=lp.row_lower_,
        row_upper=lp.row_upper_,
        lower=lower,
        upper=upper,
        names=names,
        row_names=_row_names(lp.row_names_),
    )
    problem._maximised = sense < 0
    return problem


def _continuous_bounds(lp: Any, names: list[str], relax: bool) -> tuple[Any, Any]:
    """A semicontinuous variable may also be zero, so its relaxation reaches there."""
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    kinds = {j: kind.name for j, kind in enumerate(lp.integrality_) if kind.name != "kContinuous"}
    semi = [j for j, kind in kinds.items() if "Semi" in kind]
    if kinds and not relax:
        found = counted(len(kinds), f"integer{' or semicontinuous' * bool(semi)} variable")
        raise ModelError(
            f"It has {found} ({listed([names[j] for j in kinds], 3)}), and dualdecomp solves "
            "continuous models. For the relaxation, pass --relax, or relax=True in Python."
        )
    lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
    return lower, upper


def _row_names(given: list[str]) -> list[str]:
    """An LP file may leave a row without a name, or use one twice. No name there has a space."""
    names, seen = [], Counter[str]()
    for number, name in enumerate(given, 1):
        seen[name] += 1
        if re.fullmatch(r"HiGHS_R\d+", name):
            names.append(f"row {number}")
        else:
            names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names
