import sys
import threading
from contextlib import nullcontext
from linecache import getline
from queue import SimpleQueue

import numpy as np
import pytest
import scipy.sparse as sp

from dualdecomp import ModelError, Problem
from dualdecomp.runtime.pool import run_chunks
from dualdecomp.runtime.threads import run_ranges, run_tasks, using_threads
from dualdecomp_cvxpy.matrices import negated_rows

LARGE = 10**6


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_tasks_cover_each_item_once(threads):
    visits = np.zeros((2, LARGE), int)

    def visit(first, stop, row):
        visits[row, first:stop] += 1
        return stop - first

    with using_threads(threads):
        counts = run_tasks(
            LARGE, lambda: run_ranges(visit, LARGE, 0), lambda: run_ranges(visit, LARGE, 1)
        )
    assert (visits == 1).all()
    assert counts[0] == counts[1] == run_ranges(visit, LARGE, 0)


@pytest.mark.parametrize("error", [None, MemoryError, KeyboardInterrupt])
def test_a_waiting_caller_helps_with_the_job_that_its_helper_begins(error):
    begun, both, caller = threading.Event(), threading.Barrier(2, timeout=60), threading.get_ident()
    seen = []

    def meet():
        both.wait()
        seen.append((threading.get_ident() == caller, np.geterr()["under"]))
        if error and threading.get_ident() == caller:
            raise error

    def nest():
        begun.set()
        with np.errstate(under="raise"):
            run_tasks(LARGE, meet, meet)

    with using_threads(2), pytest.raises(error) if error else nullcontext():
        run_tasks(LARGE, lambda: begun.wait(60), nest)
    assert sorted(seen) == [(False, "raise"), (True, "raise")]


def test_an_error_from_a_signal_handler_ends_the_wait_for_a_helper(monkeypatch):
    class Alarmed(SimpleQueue):
        def get(self, timeout):
            alarmed.set()
            raise TimeoutError

    def work(first, stop):
        both.wait()
        assert first == 0 or alarmed.wait(60)

    both, alarmed = threading.Barrier(2, timeout=60), threading.Event()
    run_chunks(lambda first, stop: None, 2, 2)
    monkeypatch.setattr("dualdecomp.runtime.pool.SimpleQueue", Alarmed)
    with pytest.raises(TimeoutError):
        run_chunks(work, 2, 2)


def test_an_error_on_a_helper_reaches_the_caller():
    helping = threading.Event()

    def work(first, stop):
        if first == 0:
            assert helping.wait(60)
        else:
            helping.set()
            raise MemoryError("from the helper")

    with pytest.raises(MemoryError, match="from the helper"):
        run_chunks(work, 2, 2)


def test_ctrl_c_at_any_line_leaves_the_helpers_usable():
    def interrupt_after(lines):
        def trace(frame, event, argument):
            nonlocal lines
            lines -= event == "line"
            if lines < 0 and "with " not in getline(frame.f_code.co_filename, frame.f_lineno):
                raise KeyboardInterrupt  # Python itself raises none between a `with` and its exit
            return trace

        return trace

    def meet(first, stop):
        both.wait()

    both, before = threading.Barrier(2, timeout=60), sys.gettrace()
    run_chunks(meet, 2, 2)
    interrupts = 0
    for lines in range(80):
        try:
            sys.settrace(interrupt_after(lines))
            run_chunks(lambda first, stop: None, 3, 2)
        except KeyboardInterrupt:
            interrupts += 1
        finally:
            sys.settrace(before)
        run_chunks(meet, 2, 2)
    assert 20 < interrupts < 80


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_large_matrix_is_transposed_alike_on_any_number_of_threads(threads):
    rng = np.random.default_rng(0)
    A = sp.random_array((3000, 5000), density=0.06, format="csc", rng=rng)
    A.data[::7] = 0.0
    with using_threads(threads):
        G = negated_rows(A)
    expected = sp.csr_array(-A)
    expected.eliminate_zeros()
    for part in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(G, part), getattr(expected, part))


def test_a_nan_is_found_in_the_last_part_of_a_long_vector():
    with pytest.raises(ModelError, match=rf"x\[{LARGE - 1}\] is NaN"):
        Problem(q=np.r_[np.ones(LARGE - 1), np.nan])
