"""Measure start-up, and how time and memory grow with the size and fall with the threads.

    python -m benchmarks.growth

Each measurement runs in a process of its own, on fleets built from arrays.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import scipy.sparse as sp

SLOTS = 48
FIRST_SOLVE = """
import time, cvxpy as cp, numpy as np
start = time.perf_counter()
from dualdecomp import DUALDECOMP
x, target = cp.Variable((20, 4)), np.arange(80).reshape(20, 4) / 80
rows = [x >= 0, cp.sum(x, axis=1) == 1, cp.sum(x, axis=0) <= 5.1]
cp.Problem(cp.Minimize({cost}), rows).solve(solver=DUALDECOMP)
print(time.perf_counter() - start)
"""
COSTS = {
    "QP": "cp.sum_squares(x - target)",
    "LP": "cp.sum(cp.abs(x - target))",
    "cones": "cp.norm(x - target, 'fro') - cp.sum(cp.log(x))",
}


def fleet(variables, ramps):
    """Cars under a limit in each slot. Each has an energy need, or else a ramp limit."""
    from dualdecomp import Problem

    rng, cars = np.random.default_rng(0), variables // SLOTS
    own = np.diff(np.eye(SLOTS), axis=0) if ramps else np.ones((1, SLOTS))
    need = np.full(cars * len(own), 0.1) if ramps else rng.uniform(5, 20, cars)
    local = sp.kron(sp.eye_array(cars), sp.csr_array(own), format="csr")
    shared = sp.kron(np.ones((1, cars)), sp.eye_array(SLOTS), format="csr")
    price = np.tile(0.3 * np.cos(np.arange(SLOTS) / 7), cars) + 0.05 * rng.random(cars * SLOTS)
    return Problem(
        H=0.1,
        q=price,
        G=sp.vstack([local, shared], format="csr"),
        row_lower=np.r_[-need if ramps else need, np.full(SLOTS, -np.inf)],
        row_upper=np.r_[need, np.full(SLOTS, 15 * cars / SLOTS)],
        lower=0,
        upper=1,
    )


def measure(variables, ramps):
    """Print the best of seven solves on one thread, on two, and beside a twin, and the peak GB.

    The twin is a second process that solves the same. It shows what the machine's cores can give.
    """
    from dualdecomp import solve

    def seconds(threads):
        start = time.perf_counter()
        assert solve(problem, threads=threads).status == "optimal"
        return time.perf_counter() - start

    def twin():
        while True:
            there.recv()
            there.send(seconds(1))

    def beside_twin():
        here.send(None)
        return max(seconds(1), here.recv())

    solve(fleet(100_000, ramps))
    problem, (here, there) = fleet(variables, ramps), multiprocessing.Pipe()
    multiprocessing.get_context("fork").Process(target=twin, daemon=True).start()
    times = [(seconds(1), seconds(2), beside_twin()) for _ in range(7)]
    print(*np.min(times, axis=0), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def run(code, **environment):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment  # as once installed
    output = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return [float(word) for word in output.split()]


def main():
    print("| Small model | Very first solve, s | Import and solve later, s |\n|---|--:|--:|")
    for name, cost in COSTS.items():
        with tempfile.TemporaryDirectory() as cache:
            code = FIRST_SOLVE.format(cost=cost)
            first, *later = (run(code, NUMBA_CACHE_DIR=cache)[0] for _ in range(4))
        print(f"| {name} | {first:.0f} | {min(later):.2f} |", flush=True)
    heads = "Variables", "1 thread, s", "2 threads, s", "Speed-up", "Two processes", "Peak GB"
    print(f"\n| Each car has | {' | '.join(heads)} |\n|---|{'--:|' * len(heads)}")
    for ramps, size in (False, 10**5), (False, 10**6), (False, 10**7), (True, 10**6):
        code = f"from benchmarks.growth import measure; measure({size}, {ramps})"
        one, two, both, peak = run(code)
        cells = f"{size:,} | {one:.3f} | {two:.3f} | {one / two:.2f} | {2 * one / both:.2f}"
        print(
            f"| {'ramp limits' if ramps else 'an energy need'} | {cells} | {peak:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
