"""Whatever happens to the cache on disk, kernels give the answer of today's sources."""

import builtins
import errno
import gc
import importlib
import sys

import pytest
from numba import njit
from numba.core.errors import TypingError

import dualdecomp
from dualdecomp.runtime import compiled, kernel_cache
from dualdecomp.runtime.compiled import kernel

CALLER = """from {0} import kernel
from dualdecomp.callee import factor

@kernel
def times(x):
    return factor() * x
"""
CALLEE = "from {0} import kernel\n\n@kernel\ndef factor():\n    return {1}\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that runs a kernel as a new process would, and tells if it was cached."""
    monkeypatch.setattr(dualdecomp, "__path__", [*dualdecomp.__path__, str(tmp_path)])
    monkeypatch.setattr(kernel_cache, "_CORE", tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", "")
    for name in "_read", "digest":
        monkeypatch.setattr(kernel_cache, name, getattr(kernel_cache, name).__wrapped__)
    (tmp_path / "caller.py").write_text(CALLER.format(kernel.__module__))

    def run(factor=2):
        (tmp_path / "callee.py").write_text(CALLEE.format(kernel.__module__, factor))
        importlib.invalidate_caches()
        times = importlib.import_module("dualdecomp.caller").times
        outcome = times(3), bool(times.stats.cache_hits)
        del sys.modules["dualdecomp.caller"], sys.modules["dualdecomp.callee"]
        return outcome

    return run


def test_a_change_in_another_file_is_seen_and_the_old_entries_go(fresh, tmp_path):
    assert [fresh(), fresh(), fresh(5), fresh(5)] == [
        (6, False),
        (6, True),
        (15, False),
        (15, True),
    ]
    assert len([*tmp_path.rglob("*.nbc")]) == 2


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:200] + bytes(100) + data[300:],
    ],
)
def test_a_damaged_entry_is_compiled_again_and_replaced(fresh, tmp_path, suffix, damage):
    fresh()
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(damage(path.read_bytes()))
    assert [fresh(), fresh()] == [(6, False), (6, True)]


def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch):
    def full(path, mode="r", *rest, **named):
        if "w" in mode and ".nb" in str(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        return usual(path, mode, *rest, **named)

    usual = builtins.open
    monkeypatch.setattr(builtins, "open", full)
    assert [fresh(), fresh()] == [(6, False), (6, False)]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_announced_once_and_leaves_the_collector_on(
    fresh, is_terminal, capsys, monkeypatch
):
    compiled._announce.cache_clear()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    assert njit(lambda x: x)(1) == 1 and not capsys.readouterr().err
    fresh(2), fresh(3)
    with pytest.raises(TypingError):
        fresh("None")
    del sys.modules["dualdecomp.caller"], sys.modules["dualdecomp.callee"]
    assert capsys.readouterr().err.count("compiling") == is_terminal and gc.isenabled()
