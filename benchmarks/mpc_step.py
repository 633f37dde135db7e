"""Time `Controller.step` on a plant, beside OSQP and PIQP called directly.

    python benchmarks/mpc_step.py [--plant grid] [--sizes 4 100 1000] [--steps 40] [--cpu]

All solvers get the same sequence of problems, that of our closed loop. Ours is timed from the
measurement to the checked input. A peer is set up once and handed each step's vectors ready
made, with the measured state eliminated; only its update and solve are timed. OSQP starts from its
own last answer, shifted by a step. PIQP cannot be warm-started.

Every applied input must agree with that of a solve certified to 1e-10, to within 1e-4 of the
input's limit. Each solver runs at the loosest tolerance, in powers of ten, at which all its inputs
pass. Ours also runs at its default. A short run is made up to five times, and its best counts.
"""

import argparse
import time
from typing import NamedTuple

import mpc_plants
import numpy as np
import osqp
import piqp
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from dualdecomp import Status, mpc
from dualdecomp_models import power_grid


class Task(NamedTuple):
    """One step's problem in the free columns, and its answer."""

    q: np.ndarray
    lower: np.ndarray  # of the rows, and then of the columns
    upper: np.ndarray
    reference: np.ndarray  # from which the first input counts
    x: np.ndarray
    u: np.ndarray


class Sequence:
    """The problems of one closed loop."""

    def __init__(self, plant, size, steps):
        self.loop = loop = (power_grid.build if plant == "grid" else vars(mpc_plants)[plant])(size)
        self.limit = power_grid.VALVE_LIMIT if plant == "grid" else 1.0
        exact = mpc.Controller(loop.network, **loop.settings, tol=1e-10)
        states = exact.simulate(**loop.scenario | {"steps": steps}, progress=False).x[:-1]
        self.horizon = horizon = exact._prepared.horizon
        self.H = sp.csc_matrix(horizon.H[horizon.width :, horizon.width :])
        self.G = sp.csc_matrix(horizon.G[:, horizon.width :])
        self.inputs, self.tasks = slice(horizon.model.nx, horizon.planned), []
        for x in states:
            *_, outlook, form = exact._situation(x, None)
            truth = exact.step(x)
            assert truth.status is Status.OPTIMAL
            self.tasks.append(self._task(form, outlook.origin[1, self.inputs], x, truth.u))

    def _task(self, form, reference, x, u):
        fixed = self.horizon.width
        known = np.r_[form.lower[:fixed], np.zeros(form.columns - fixed)]
        slope, rows = self.horizon.H @ known, self.horizon.G @ known
        return Task(
            (form.q + slope)[fixed:],
            np.r_[form.row_lower - rows, form.lower[fixed:]],
            np.r_[form.row_upper - rows, form.upper[fixed:]],
            reference,
            x,
            u,
        )


class Ours:
    def __init__(self, sequence):
        self._loop = sequence.loop

    def restart(self, tol):
        self._controller = mpc.Controller(self._loop.network, **self._loop.settings, tol=tol)

    def solve(self, task, clock):
        started = clock()
        step = self._controller.step(task.x)
        seconds = clock() - started
        assert step.status is Status.OPTIMAL
        return step.u, seconds


class Osqp:
    def __init__(self, sequence):
        first, self._horizon, self._inputs = sequence.tasks[0], sequence.horizon, sequence.inputs
        self._limited = np.isfinite(first.lower) | np.isfinite(first.upper)
        rows = sp.vstack([sequence.G, sp.eye(first.q.size)], format="csr")[self._limited].tocsc()
        self._solver = osqp.OSQP()
        limits = first.lower[self._limited], first.upper[self._limited]
        settings = {"verbose": False, "max_iter": 100_000, "check_termination": 10}
        self._solver.setup(sp.triu(sequence.H, format="csc"), first.q, rows, *limits, **settings)

    def restart(self, tol):
        self._solver.update_settings(eps_abs=tol, eps_rel=tol)
        self._x, self._y = np.zeros(self._solver.n), np.zeros(self._limited.size)

    def solve(self, task, clock):
        lower, upper, y = (vector[self._limited] for vector in (task.lower, task.upper, self._y))
        started = clock()
        self._solver.update(q=task.q, l=lower, u=upper)
        self._solver.warm_start(x=self._x, y=y)
        answer = self._solver.solve(raise_error=False)
        seconds = clock() - started
        self._y[self._limited] = answer.y
        rows, columns = np.split(self._y, [self._y.size - answer.x.size])
        self._x, self._y = (
            self._shifted(answer.x),
            np.r_[self._shifted(rows), self._shifted(columns)],
        )
        return answer.x[self._inputs] + task.reference, seconds

    def _shifted(self, vector):
        stages = vector.reshape(self._horizon.steps, -1)
        return np.vstack([stages[1:], stages[-1]]).ravel()


class Piqp:
    def __init__(self, sequence):
        self._equal, self._inputs = sequence.horizon.dynamics, sequence.inputs
        self._others = np.setdiff1d(np.arange(sequence.G.shape[0]), self._equal)
        self._solver = piqp.SparseSolver()
        rows = {"A": sequence.G[self._equal], "G": sequence.G[self._others]}
        self._solver.setup(P=sequence.H, **rows, **self._vectors(sequence.tasks[0]))

    def _vectors(self, task):
        return {
            "c": task.q,
            "b": task.upper[self._equal],
            "h_l": task.lower[self._others],
            "h_u": task.upper[self._others],
            "x_l": task.lower[-task.q.size :],
            "x_u": task.upper[-task.q.size :],
        }

    def restart(self, tol):
        settings = self._solver.settings
        settings.eps_abs = settings.eps_rel = tol
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol

    def solve(self, task, clock):
        vectors = self._vectors(task)
        started = clock()
        self._solver.update(**vectors)
        self._solver.solve()
        seconds = clock() - started
        return self._solver.result.x[self._inputs] + task.reference, seconds


def race(peer, sequence, clock, patience, loosest=3):
    """Return the loosest tolerance that passes, and the times of as many steps as fit."""
    for tol in 10.0 ** -np.arange(loosest, 13):
        peer.restart(tol)
        times = []
        for task in sequence.tasks:
            u, seconds = peer.solve(task, clock)
            if not np.abs(u - task.u).max() <= 1e-4 * sequence.limit:
                break
            times.append(seconds)
            if len(times) == len(sequence.tasks) or (sum(times) > patience and len(times) > 4):
                return tol, times
    raise RuntimeError(f"{type(peer).__name__} is not accurate enough at any tolerance.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plant", choices=["grid", "masses", "tanks", "coolers"], default="grid")
    parser.add_argument("--sizes", "--areas", type=int, nargs="+", default=[4, 100, 1000])
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--peers", nargs="*", choices=["OSQP", "PIQP"], default=["OSQP", "PIQP"])
    parser.add_argument("--patience", type=float, default=120, help="seconds for a peer's steps")
    parser.add_argument("--cpu", action="store_true", help="measure CPU time, for a busy machine")
    given = parser.parse_args()
    clock = time.process_time if given.cpu else time.perf_counter
    print("| Size | Solver | Tol | Steps | Median ms | Worst ms | Over ours | Over our default |")
    print("|--:|---|--:|--:|--:|--:|--:|--:|")
    for size in given.sizes:
        sequence, ours = Sequence(given.plant, size, given.steps), []
        entries = [("dualdecomp", Ours, 3), ("dualdecomp, default", Ours, 6)]
        entries += [(name, {"OSQP": Osqp, "PIQP": Piqp}[name], 3) for name in given.peers]
        for name, solver, loosest in entries:
            patience = np.inf if solver is Ours else given.patience
            entrant = solver(sequence)
            tol, times = race(entrant, sequence, clock, patience, loosest)
            for _ in range(min(4, int(2 / sum(times)))):  # noise spoils a short run easily
                again = race(entrant, sequence, clock, patience, round(-np.log10(tol)))
                tol, times = min((tol, times), again, key=lambda run: np.median(run[1]))
            median, ratios = np.median(times), " | "
            if solver is Ours:
                ours.append(times)
            else:
                ratios = ratios.join(f"{median / np.median(t[: len(times)]):.1f}" for t in ours)
            figures = f"{len(times)} | {1e3 * median:.2f} | {1e3 * max(times):.2f} | {ratios}"
            print(f"| {size} | {name} | {tol:.0e} | {figures} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
