"""Time and memory of one charging fleet on several ranks, and a projection to many more.

    python benchmarks/mpi_scaling.py [--variables 2000000] [--ranks 1 2] [--host cvxpy] [--lp]

It starts mpiexec itself. Each rank has one thread and builds only its own cars. Wall times need a
quiet machine with a core for each rank; CPU times and message counts do not.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import scipy.sparse as sp

SLOTS = 48
#: The network that the projection assumes, with Python's own share of each message.
LATENCY, BANDWIDTH = 20e-6, 1e9


def fleet(cars, rank, size):
    """Return the most power in each slot and the energy for a rank's cars, and the site's data."""
    rng, hour = np.random.default_rng(0), np.arange(SLOTS) / 2
    data = rng.triangular(4, 8, 15, cars), rng.uniform(4, 11, cars), rng.uniform(0.1, 0.5, cars)
    arrival, stay, share = (values[rank::size, None] for values in data)
    most = 7.4 * ((hour >= arrival) & (hour < arrival + stay))
    tariff = 0.28 - 0.16 * np.exp(-(((hour - 13) / 3) ** 2))
    return most, (share * most).sum(axis=1), tariff, 1.9 * cars


def in_arrays(most, need, tariff, limit, wear):
    import dualdecomp

    cars = need.size
    load = sp.kron(np.ones((1, cars)), sp.eye_array(SLOTS), format="csr")
    energy = sp.kron(sp.eye_array(cars), np.ones((1, SLOTS)), format="csr")
    problem = dualdecomp.Problem(
        H=2 * wear,
        q=np.tile(tariff, cars),
        G=sp.vstack([load, energy], format="csr"),
        row_lower=np.r_[np.full(SLOTS, -np.inf), need],
        row_upper=np.r_[np.full(SLOTS, limit), need],
        lower=0,
        upper=most.ravel(),
    )
    return lambda comm: dualdecomp.solve(problem, comm=comm, shared=range(SLOTS), threads=1)


def in_cvxpy(most, need, tariff, limit, wear):
    import cvxpy as cp

    from dualdecomp import DUALDECOMP

    power = cp.Variable(most.shape)
    load = cp.sum(power, axis=0)
    cost = tariff @ load + (wear * cp.sum_squares(power) if wear else 0)
    rows = [feeder := load <= limit, power >= 0, power <= most, cp.sum(power, axis=1) == need]
    problem = cp.Problem(cp.Minimize(cost), rows)

    def solve(comm):
        problem.solve(solver=DUALDECOMP, comm=comm, shared=[feeder], threads=1)
        return problem.solver_stats.extra_stats

    return solve


def count_sums(comm):
    """Count the sums over all ranks, their bytes, and the CPU time that goes into waiting."""
    from dualdecomp.form.sharing import team_for

    counts = Counter()
    if team := team_for(comm):
        combine = team._combine

        def counted(tag, own, merge):
            started = time.process_time()
            whole = combine(tag, own, merge)
            counts.update(sums=1, bytes=len(whole), waiting=time.process_time() - started)
            return whole

        team._combine = counted
    return counts


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def work(arguments):
    from mpi4py import MPI

    comm, build = MPI.COMM_WORLD, in_cvxpy if arguments.host == "cvxpy" else in_arrays
    wear = 0.0 if arguments.lp else 0.002
    build(*fleet(1000, comm.rank, comm.size), wear)(comm)  # loads the kernels
    idle, counts, runs = peak_megabytes(), count_sums(comm), []
    for _ in range(arguments.repeats):
        solve = build(*fleet(math.ceil(arguments.variables / SLOTS), comm.rank, comm.size), wear)
        comm.Barrier()
        counts.clear()
        wall, cpu = time.perf_counter(), time.process_time()
        result = solve(comm)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu - counts["waiting"]
        runs.append([max(figure) for figure in zip(*comm.allgather((wall, cpu)), strict=True)])
        runs[-1].append(max(comm.allgather(peak_megabytes())))
        outcome = {"status": result.status, "objective": result.objective}
        outcome["steps"] = dict(result.iterations)
        del solve, result
    wall, cpu, peak = np.min(runs, axis=0)
    if comm.rank == 0:
        print(json.dumps(outcome | counts | {"wall": wall, "cpu": cpu, "peak": peak, "idle": idle}))


def launch(ranks):
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", *sys.argv, "--worker"]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def report(runs):
    print("ranks  wall s  speed-up   CPU s  peak MB  share  share above idle  objective, steps")
    first = next(iter(runs.values()))
    for ranks, run in runs.items():
        above_idle = (run["peak"] - run["idle"]) / (first["peak"] - first["idle"])
        print(
            f"{ranks:5} {run['wall']:7.2f} {first['wall'] / run['wall']:9.2f} {run['cpu']:7.2f} "
            f"{run['peak']:8.0f} {run['peak'] / first['peak']:6.0%} {above_idle:17.0%}  "
            f"{run['objective']:.9g} {run['status']}, {run['steps']}"
        )


def project(ranks, run, variables):
    """Each sum takes about log₂(ranks) messages, one after the other."""
    each = ranks * run["cpu"] / variables
    print(f"\n{1e6 * each:.2f} µs for each variable; {run['sums']} sums, {run['bytes']} bytes")
    print("Projection, not measured:\nranks  messages s  same fleet s  same share each s")
    for many in (2, 10, 100, 1000):
        rounds = math.floor(math.log2(many)) + (2 if many & (many - 1) else 0)
        talk = rounds * (run["sums"] * LATENCY + run["bytes"] / BANDWIDTH)
        spread = each * variables / many
        print(f"{many:5} {talk:11.3f} {spread + talk:13.3f} {run['cpu'] + talk:18.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=2_000_000)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--host", choices=["cvxpy", "arrays"], default="cvxpy")
    parser.add_argument("--lp", action="store_true", help="leave out the battery wear")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        work(arguments)
    else:
        report(runs := {ranks: launch(ranks) for ranks in arguments.ranks})
        if (most := max(runs)) > 1:
            project(most, runs[most], arguments.variables)
