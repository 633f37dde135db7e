"""What tests/test_mpi.py runs under mpiexec. Each rank writes its outcomes to a file."""

import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

import dualdecomp
from dualdecomp.form.sharing import together

WORLD = MPI.COMM_WORLD


def agreement():
    import distributed_models as models

    for size in (1, 2, 3, 8):
        comm = WORLD.Split(WORLD.rank < size)
        with together(WORLD):  # unlike MPI's own barrier, it lets idle ranks sleep
            if WORLD.rank < size:
                yield f"fleet {size}", models.solve_fleet(comm)
                yield f"dispatch {size}", models.solve_dispatch(comm)
                yield f"orders {size}", models.solve_orders(comm)
                yield f"stocks {size}", models.solve_stocks(comm)
                yield f"ring {size}", models.drive_ring(comm)
        comm.Free()


def network():
    import distributed_models as models

    def on_loopback():
        return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())

    before = on_loopback()
    with together(WORLD) as ranks:
        ranks.sum(np.ones(10**6))
    yield "bytes on loopback", on_loopback() - before
    yield "stocks", models.solve_stocks(WORLD)


def solve(rows=4, limit=1.0, scale=1.0, **options):
    """With thousands of rows, MPI holds a message back until it is received."""
    rng, columns = np.random.default_rng(WORLD.rank), np.arange(2 * rows)
    G = csr_array((rng.random(2 * rows), (columns % rows, columns)))
    problem = dualdecomp.Problem(H=np.full(2 * rows, scale), q=-5.0, G=G, row_upper=limit, lower=0)
    try:
        result = dualdecomp.solve(problem, comm=WORLD, shared=range(rows), **options)
    except BaseException as error:
        return [type(error).__name__, str(error)]
    return [result.status, result.total_iterations, result.objective]


def failures():
    def on_rank_1(**options):
        return options if WORLD.rank == 1 else {}

    def ctrl_c(*_):
        os.kill(os.getpid(), signal.SIGINT)

    WORLD.Barrier()
    if WORLD.rank == 0:
        time.sleep(2)
    elif WORLD.rank == 1:
        threading.Timer(1, ctrl_c).start()
    yield "ctrl-c before all have come", solve()
    yield "exception", solve(**on_rank_1(callback=lambda iterate: 1 / 0))
    yield "exception amid long messages", solve(50_000, **on_rank_1(callback=lambda iterate: 1 / 0))
    yield "bad data", solve(**on_rank_1(scale=-1.0))
    yield "ctrl-c", solve(**on_rank_1(callback=ctrl_c))
    # Rank 0 keeps rank 1 waiting for a message when the signal comes.
    waits = [lambda it: time.sleep(1), lambda it: threading.Timer(0.3, ctrl_c).start(), None]
    yield "ctrl-c while waiting", solve(callback=_once(waits[WORLD.rank]))
    yield "shapes", solve(**on_rank_1(rows=5))
    yield "limits", solve(**on_rank_1(limit=2.0))
    yield "options", solve(**on_rank_1(max_iters=7))
    yield "max_iters", solve(max_iters=2, tol=1e-12)
    yield "time_limit", solve(time_limit=1, **on_rank_1(callback=lambda iterate: time.sleep(1.1)))
    yield "infeasible", solve(limit=-1.0)
    own = WORLD.isend("the user's own", (WORLD.rank + 1) % WORLD.size, tag=0)
    yield "afterwards", solve(50_000)
    yield "own message", WORLD.recv(tag=0)
    own.wait()
    yield "handler", signal.getsignal(signal.SIGINT) is signal.default_int_handler


def _once(callback):
    return lambda iterate: callback and iterate.iteration == 1 and callback(iterate)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    outcomes = dict(
        {"agreement": agreement, "failures": failures, "network": network}[sys.argv[1]]()
    )
    Path(sys.argv[2], f"{WORLD.rank}.json").write_text(json.dumps(outcomes))
