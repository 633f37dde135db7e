"""A solve keeps within the process's limits, and leaves the process as it was."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numba
import numpy as np
import proclimits
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

from dualdecomp import Problem, solve
from dualdecomp.linalg.ldl import supernodes as panels
from dualdecomp.runtime import machine
from dualdecomp.runtime import serial_blas as guard
from dualdecomp.runtime.pool import run_chunks
from dualdecomp.runtime.threads import current_threads, using_threads


def blas_threads():
    found = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return max(each["num_threads"] for each in found)


def dense_lp(blocks=1, size=30):
    rng = np.random.default_rng(0)
    G = sp.block_diag([rng.random((size, 2 * size)) for _ in range(blocks)])
    return Problem(q=-rng.random(G.shape[1]), G=G, row_upper=1, lower=0)


def test_other_people_can_compile_functions_that_have_no_module():
    solve(dense_lp())
    exec("def twice(x): return 2 * x", namespace := {})
    assert numba.njit(namespace["twice"])(2.0) == 4 and gc.isenabled()


def test_other_threads_can_limit_blas_after_a_solve():
    def within(limit):
        with threadpool_limits(limit, "blas"):
            return blas_threads()

    solve(dense_lp())
    with ThreadPoolExecutor(1) as pool:
        assert [*pool.map(within, (1, 2))] == [1, 2]


def test_blas_stays_serial_until_the_last_of_two_overlapping_solves_ends():
    first, second = guard.serial_blas(), guard.serial_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        with ThreadPoolExecutor(1) as passing:
            before = passing.submit(threadpool_limits, 2, "blas").result()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        during = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
        after = blas_threads()
        with before:
            assert (during, after) == (1, 2)


def test_a_blas_with_a_limit_for_each_thread_is_limited_on_the_helpers(monkeypatch):
    class Mkl(list):
        @contextmanager
        def limit(self, limits):
            limited.append(threading.get_ident())
            yield
            limited.remove(threading.get_ident())

    def eliminate(*arguments):
        seen.append((threading.get_ident(), threading.get_ident() in limited))
        usual(*arguments)

    limited, seen, usual, libraries = [], [], panels.eliminate, (guard._libraries()[0], Mkl([1]))
    monkeypatch.setattr(guard, "_libraries", lambda: libraries)
    monkeypatch.setattr(panels, "eliminate", eliminate)
    solve(dense_lp(3, 300), threads=2)
    assert len({thread for thread, _ in seen}) == 2 and all(held for _, held in seen)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_no_helper_is_left_running_at_a_fork():
    code = f"""if True:
        import os, threading
        from {run_chunks.__module__} import run_chunks
        run_chunks(max, 2, 2)
        before = threading.active_count()
        if not os.fork():
            os._exit(0)
        after = threading.active_count()
        run_chunks(max, 2, 2)
        print(before, after, threading.active_count())"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"2", b"1", b"2"]


@pytest.fixture
def container(monkeypatch):
    """Half a core and 1 GiB."""
    monkeypatch.setattr(proclimits, "get_cpu_limit", lambda: 0.5)
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: SimpleNamespace(limit=2**30))
    for name in "machine_cores", "_memory":
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)


def test_a_containers_limits_hold(container):
    with using_threads(None):
        assert (current_threads(), machine.usable_memory()) == (1, 2**29)


@pytest.mark.parametrize(
    ("value", "threads"), [("1", 1), (" 3,2", 3), ("99", 8), ("0", 8), ("", 8), ("all", 8)]
)
def test_the_default_thread_count_follows_openmps(value, threads, monkeypatch):
    monkeypatch.setattr(machine, "available_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    with using_threads(None):
        assert current_threads() == threads
    with using_threads(5):
        assert current_threads() == 5
