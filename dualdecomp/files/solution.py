"""Write a result as JSON, in the problem's own names and sense."""

import json
import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dualdecomp.problem import Problem
from dualdecomp.result import Result, Status
from dualdecomp.runtime.arrays import Vector


def as_json(problem: Problem, result: Result) -> bytes:
    """JSON has no infinity, so null stands for it."""
    sense, certificate = -1.0 if result.maximised else 1.0, result.certificate
    names, rows = problem.names, problem.row_names
    has_point = result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    bound = "upper_bound" if result.maximised else "lower_bound"
    content: dict[str, Any] = {
        "status": result.status,
        "sense": "maximise" if result.maximised else "minimise",
        "objective": _number(sense * result.objective),
        "certificate": {
            bound: _number(sense * certificate.lower_bound) if has_point else None,
            "gap": _number(certificate.gap),
            "violation": _number(certificate.violation),
            "feasible": bool(certificate.feasible),
            "assumptions": certificate.assumptions,
        },
        "estimated_gap": result.estimated_gap,
        "values": _by_name(names, result.x) if has_point else {},
        "duals": _by_name(rows, -sense * result.multipliers) if has_point else {},
        "reduced_costs": _by_name(names, -sense * result.bound_multipliers) if has_point else {},
    }
    if result.status is Status.INFEASIBLE:
        content["conflict"] = [rows[i] for i in result.conflict]
    if result.ray is not None:
        content["ray"] = _by_name(names, result.ray)
    return json.dumps(content, indent=1, allow_nan=False).encode() + b"\n"


def _number(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _by_name(names: Sequence[str], values: Vector) -> dict[str, float | None]:
    return dict(zip(names, map(_number, values.tolist()), strict=True))


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the earlier one as it was."""
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
        return
    path = path.resolve()
    draft = path.with_name(f".dualdecomp-{os.urandom(6).hex()}")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
