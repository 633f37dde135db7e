"""A two-stage LP whose scenarios are spread over ranks, with one thread on each.

    python -m benchmarks.stochastic [--scenarios 6000] [--ranks 1 2]     # in CVXPY: time and memory
    python -m benchmarks.stochastic --hedging [--scenarios 20]           # in Pyomo, beside mpi-sppy

It starts mpiexec itself. Wall times need a quiet machine with a core for each rank.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import time

import numpy as np

from benchmarks.mpi_scaling import count_sums, peak_megabytes, report

PLANTS, TOWNS, REACH = 20, 50, 3
GAP = 1e-4


def network(scenarios):
    """Towns on a ring, each in reach of a few plants, which are built before demand is known."""
    rng = np.random.default_rng(0)
    town = np.arange(TOWNS).repeat(REACH)
    plant = (town * PLANTS // TOWNS + np.tile(np.arange(REACH), TOWNS)) % PLANTS
    prices = rng.uniform(8, 12, PLANTS), rng.uniform(1, 5, town.size), rng.uniform(30, 60, TOWNS)
    demand = rng.uniform(1, 6, TOWNS) * rng.lognormal(0, 0.4, (scenarios, TOWNS))
    return town, plant, *prices, demand * rng.lognormal(0, 0.2, (scenarios, 1))


def in_cvxpy(scenarios, rank, size):
    """Return a rank's problem and its shared variable."""
    import cvxpy as cp
    from scipy.sparse import eye_array

    town, plant, building, sending, missing, demand = network(scenarios)
    demand = demand[rank::size]
    capacity = cp.Variable(PLANTS, bounds=[0, 25])
    sent = cp.Variable((len(demand), town.size), nonneg=True)
    short = cp.Variable(demand.shape, nonneg=True)
    cost = len(demand) * building @ capacity + cp.sum(sent @ sending + short @ missing)
    rows = [sent @ eye_array(PLANTS, format="csr")[plant] <= capacity[None, :]]
    rows += [sent @ eye_array(TOWNS, format="csr")[town] + short == demand]
    return cp.Problem(cp.Minimize(cost / scenarios), rows), capacity


def in_pyomo(data, own, weight):
    """Return the model of some scenarios, each of this weight."""
    import pyomo.environ as pyo

    town, plant, building, sending, missing, demand = (part.tolist() for part in data)
    leaving = [[k for k, p in enumerate(plant) if p == i] for i in range(PLANTS)]
    m, links = pyo.ConcreteModel(), range(len(town))
    m.capacity = pyo.Var(range(PLANTS), bounds=(0, 25))
    m.sent = pyo.Var(own, links, bounds=(0, None))
    m.short = pyo.Var(own, range(TOWNS), bounds=(0, None))

    @m.Constraint(own, range(PLANTS))
    def limit(m, s, i):
        return sum(m.sent[s, k] for k in leaving[i]) <= m.capacity[i]

    @m.Constraint(own, range(TOWNS))
    def supply(m, s, j):
        return sum(m.sent[s, REACH * j + k] for k in range(REACH)) + m.short[s, j] == demand[s][j]

    m.building = pyo.Expression(expr=sum(building[i] * c for i, c in m.capacity.items()))
    running = sum(sending[k] * x for (_, k), x in m.sent.items())
    running += sum(missing[j] * x for (_, j), x in m.short.items())
    m.cost = pyo.Objective(expr=weight * (len(own) * m.building + running))
    return m


def scaling(comm, arguments, build=in_cvxpy):
    from dualdecomp import DUALDECOMP

    def solve(scenarios):
        problem, shared = build(scenarios, comm.rank, comm.size)
        comm.Barrier()
        counts.clear()
        wall, cpu = time.perf_counter(), time.process_time()
        problem.solve(solver=DUALDECOMP, comm=comm, shared=[shared], threads=1)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu - counts["waiting"]
        result = problem.solver_stats.extra_stats
        figures = np.max(comm.allgather((wall, cpu, peak_megabytes())), axis=0).tolist()
        outcome = {"status": result.status, "objective": result.objective}
        outcome |= {
            "steps": dict(result.iterations),
            "sent": counts["bytes"] / result.total_iterations,
        }
        return outcome | dict(zip(("wall", "cpu", "peak"), figures, strict=True))

    counts = count_sums(comm)
    small = solve(40)  # loads the kernels
    runs = [solve(arguments.scenarios or 6000) for _ in range(arguments.repeats)]
    best = {name: min(run[name] for run in runs) for name in ("wall", "cpu", "peak")}
    return runs[0] | best | {"idle": small["peak"], "sent when small": small["sent"]}


def hedging(comm, arguments):
    import pyomo.environ as pyo

    import dualdecomp_pyomo  # noqa: F401

    count = arguments.scenarios or 20
    data = network(count)
    for _ in range(2):  # the first loads the kernels
        m = in_pyomo(data, range(comm.rank, count, comm.size), 1 / count)
        comm.Barrier()
        started, solver = time.perf_counter(), pyo.SolverFactory("dualdecomp")
        results = solver.solve(m, comm=comm, shared=[m.capacity], threads=1, tol=GAP)
        seconds, result = time.perf_counter() - started, results.extra_info.result
    gap = result.certificate.gap / result.objective
    lines = [["dualdecomp", seconds, result.total_iterations, gap]]
    optimum = solver.solve(m, comm=comm, shared=[m.capacity], tol=1e-8).extra_info.result.objective
    for rho in arguments.rho:
        lines.append([f"PH, rho {rho:g}", *_hedge(comm, data, optimum, rho, arguments.seconds)])
    return lines


def _hedge(comm, data, optimum, rho, seconds):
    """Return the seconds, iterations and gap at which progressive hedging is first within `GAP`.

    It is told the optimum, so it needs no bound, and the clock stops while its plan is priced.
    """
    import pyomo.environ as pyo
    from mpisppy.extensions.extension import Extension
    from mpisppy.opt.ph import PH
    from mpisppy.utils.sputils import attach_root_node

    count, trace = len(data[-1]), []
    own = in_pyomo(data, range(comm.rank, count, comm.size), 1 / count)
    pricer = pyo.SolverFactory("dualdecomp")

    def scenario(name):
        m = in_pyomo(data, [int(name)], 1.0)
        attach_root_node(m, m.building, [m.capacity])
        m._mpisppy_probability = 1 / count
        return m

    class Enough(Exception):
        pass

    class Watch(Extension):
        def pre_iter0(self):
            self.spent, self.since = 0.0, time.perf_counter()

        def miditer(self):
            self.spent += max(comm.allgather(time.perf_counter() - self.since))
            means = next(iter(self.opt.local_scenarios.values()))._mpisppy_model.xbars
            for i, capacity in own.capacity.items():
                capacity.bounds = (means["ROOT", i].value,) * 2
            pricer.solve(own, threads=1, tol=1e-7)
            gap = comm.allreduce(pyo.value(own.cost)) / optimum - 1
            trace.append([self.spent, self.opt._PHIter - 1, gap])
            if gap <= GAP or self.spent > seconds:
                raise Enough
            self.since = time.perf_counter()

    options = {"solver_name": "highs", "PHIterLimit": 10_000, "defaultPHrho": rho, "convthresh": 0}
    options |= dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    options |= {key: {"threads": 1} for key in ("iter0_solver_options", "iterk_solver_options")}
    with contextlib.suppress(Enough):
        PH(options, [*map(str, range(count))], scenario, extensions=Watch, mpicomm=comm).ph_main()
    return [*trace[-1][:2], min(gap for _, _, gap in trace)]


def launch(ranks):
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", *sys.orig_argv[1:]]
    return json.loads(subprocess.check_output([*command, "--worker"], text=True).splitlines()[-1])


def main(build=in_cvxpy):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenarios", type=int)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--hedging", action="store_true", help="needs mpi-sppy and highspy")
    parser.add_argument("--rho", type=float, nargs="+", default=[0.3, 1, 3], help="for hedging")
    parser.add_argument("--seconds", type=float, default=14, help="for each penalty")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        found = hedging(comm, arguments) if arguments.hedging else scaling(comm, arguments, build)
        if comm.rank == 0:
            print(json.dumps(found))
    elif arguments.hedging:
        print(f"{'':14}seconds  steps      gap")
        for name, seconds, steps, gap in launch(max(arguments.ranks)):
            print(f"{name:14}{seconds:7.2f} {steps:6} {gap:8.1e}")
    else:
        report(runs := {ranks: launch(ranks) for ranks in arguments.ranks})
        sent, when_small = (runs[max(runs)][key] for key in ("sent", "sent when small"))
        print(f"bytes summed for each step: {sent:.0f}; with 40 scenarios {when_small:.0f}")


if __name__ == "__main__":
    main()
