"""The promises that outlive any one release: public names, and the direction of imports."""

import ast
import dataclasses
import dis
import enum
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import pytest

from dualdecomp.options import _ACROSS_RANKS, Options

ROOT = Path(__file__).parent.parent
PACKAGES = [
    "dualdecomp",
    "dualdecomp.mpc",
    "dualdecomp_cvxpy",
    "dualdecomp_pyomo",
    "dualdecomp_linopy",
]
HOSTS = {"cvxpy", "pyomo"}
FORBIDDEN = {
    "dualdecomp": HOSTS | {"dualdecomp_cvxpy", "dualdecomp_pyomo", "dualdecomp_models"},
    "adapters/dualdecomp_cvxpy": {"pyomo", "dualdecomp_pyomo", "dualdecomp_models"},
    "adapters/dualdecomp_pyomo": {"cvxpy", "dualdecomp_cvxpy", "dualdecomp_models"},
    "adapters/dualdecomp_linopy": HOSTS | {"dualdecomp_cvxpy", "dualdecomp_pyomo", "pypsa"},
    "models": set(),
}
PEERS = {"clarabel", "daqp", "highspy", "osqp", "piqp", "qdldl", "scs", "scipy.optimize"}
EXCEPTIONS = {
    (ROOT / "dualdecomp/__init__.py", "dualdecomp_cvxpy.DUALDECOMP"),
    (ROOT / "dualdecomp/files/reader.py", "highspy.Highs"),  # as a parser
    (ROOT / "dualdecomp/files/reader.py", "highspy.HighsStatus"),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def offences(folder, forbidden):
    paths = [*(ROOT / folder).rglob("*.py")]
    assert paths
    return [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in paths
        for name in imports(path)
        if any(f"{name}.".startswith(f"{banned}.") for banned in forbidden)
        and (path, name) not in EXCEPTIONS
    ]


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_run_from_models_through_adapters_to_the_core_and_reach_no_other_solver(folder):
    assert offences(folder, FORBIDDEN[folder] | PEERS) == []


@pytest.mark.parametrize("host", sorted(HOSTS))
def test_an_adapter_keeps_its_hosts_private_names_in_one_file(host):
    for path in (ROOT / f"adapters/dualdecomp_{host}").glob("*.py"):
        if path.name != "host.py":
            used = [name for name in imports(path) if name.startswith(f"{host}.")]
            public = r"cvxpy(\.constraints)?\.[^._]\w*" if host == "cvxpy" else r"(?!.*\._).*"
            assert all(re.fullmatch(public, name) for name in used), path.name
            found = re.findall(r"(\w+)\._[a-z]\w*", path.read_text(encoding="utf-8"))
            assert set(found) <= {"self", "kept", "piece", "snapshot"}, path.name


RECORDS = {"errors", "result", "options", "stored", "version"}
BASE = RECORDS | {"runtime", "ranks", "linalg", "form"}
BELOW_METHODS = BASE | {"structure", "kkt", "blocks", "methods.method"}
METHODS = {"methods.dual", "methods.ipm", "methods.paper"}
BELOW_SOLVER = BELOW_METHODS | METHODS | {"presolve", "certificate"}
TOP = BELOW_SOLVER | {"solver", "problem", "explanation", "guarantees", "mpc"}
#: What each layer may import, besides itself.
LAYERS = {
    **dict.fromkeys(RECORDS, frozenset({"runtime", "errors"})),
    "runtime": {"errors"},
    "ranks": {"runtime", "errors"},
    "linalg": {"runtime", "errors", "ranks"},
    **dict.fromkeys(["form", "presolve", "certificate", "structure", "methods.method"], BASE),
    "kkt": BASE | {"structure"},
    "blocks": BASE | {"structure", "kkt"},
    **dict.fromkeys(METHODS, BELOW_METHODS),
    "solver": BELOW_SOLVER,
    **dict.fromkeys(["problem", "explanation", "guarantees", "mpc"], TOP),
    "files": BASE | {"problem"},
}


def core_imports():
    """Map each module of the core to those that it imports, even lazily or for types alone."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "dualdecomp").rglob("*.py")
    }
    return {
        module: {n if n in paths else n.rpartition(".")[0] for n in imports(path)} & paths.keys()
        for module, path in paths.items()
    }


def layer(module):
    return next(name for name in LAYERS if f"{module}.".startswith(f"dualdecomp.{name}."))


def test_each_layer_imports_only_those_below_it():
    upward = [
        f"{module} imports {other}"
        for module, others in core_imports().items()
        if module not in ("dualdecomp", "dualdecomp.__main__")
        for other in others
        if layer(other) not in {*LAYERS[layer(module)], layer(module)}
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: others - {module} for module, others in core_imports().items()}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph)


def test_importing_the_package_loads_no_host_no_compiler_and_no_plotting():
    code = "import sys, dualdecomp; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "dualdecomp" in loaded
    assert not loaded & (HOSTS | {"numba", "matplotlib", "mpi4py", "pandas"})


MADE_BY_USERS = {"Problem", "BlockCost", "Coupling", "Network", "Controller", "Terminal"}


def signature(function):
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if not parameter.name.startswith("_")
    ]
    return str(inspect.Signature(bare))


def describe(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    elif not inspect.isclass(thing):
        yield name
    elif issubclass(thing, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in thing)
    else:
        yield name + (signature(thing) if thing.__name__ in MADE_BY_USERS else "")
        yield from (
            f"{name}.{field}" for field in inspect.get_annotations(thing) if field[0] != "_"
        )
        for base in thing.__mro__:
            if base.__module__.startswith("dualdecomp"):
                yield from members(name, base)


def members(name, kind):
    for member, value in vars(kind).items():
        if member == "__init__" and not dataclasses.is_dataclass(kind):
            yield from (f"{name}.{attribute}" for attribute in attributes_set_by(value))
        elif not member.startswith("_") and inspect.isfunction(value):
            yield f"{name}.{member}{signature(value)}"
        elif not member.startswith("_") and isinstance(value, property | cached_property):
            yield f"{name}.{member}"


def attributes_set_by(function):
    stores = [step for step in dis.get_instructions(function) if step.opname == "STORE_ATTR"]
    return sorted({step.argval for step in stores if not step.argval.startswith("_")})


def public_surface():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            yield from describe(f"{package}.{name}", getattr(module, name))
    yield from (f"option {field.name}={field.default!r}" for field in dataclasses.fields(Options))
    yield from (f"option {name}" for name in _ACROSS_RANKS)


def test_the_public_surface_is_the_pinned_one():
    """Released lines may only gain optional arguments. Run this file to write the list anew."""
    assert [*public_surface()] == (ROOT / "tests/public_surface.txt").read_text().splitlines()


if __name__ == "__main__":
    (ROOT / "tests/public_surface.txt").write_text("\n".join(public_surface()) + "\n")
