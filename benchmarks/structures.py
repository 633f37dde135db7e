"""Time one model of each kind of block structure beside the fastest peer.

    python -m benchmarks.structures

It also times a rough answer, and a warm solve after every cost has changed by about 1%.
"""

import argparse
import statistics
import time
import warnings

import numpy as np
from tqdm import tqdm

from benchmarks.kinds import MODELS
from benchmarks.scaling import ACCURACY, NEVER, milliseconds, run, solvers
from dualdecomp import DUALDECOMP
from dualdecomp.options import Options
from dualdecomp.solver import Memory, solve_form
from dualdecomp_cvxpy.explaining import read

PEERS = "PIQP", "Clarabel", "HiGHS"
HEADINGS = "model", "variables", "steps", "dualdecomp", "fastest peer", "its time / ours"
HEADINGS += "whole call", "tol=1e-3 / cold", "warm / cold"


def seconds(form, memory=None, **options):
    start = time.perf_counter()
    solve_form(form, Options(**options), memory=memory)
    return time.perf_counter() - start


def shares_of_cold(problem):
    """Each share is of a cold solve of the very same data, since a change can make it harder."""
    form, rng, memory = read(problem).form, np.random.default_rng(0), Memory()
    rough, warm = [], []
    for _ in range(5):
        rough.append(seconds(form, tol=1e-3) / seconds(form))
        seconds(form, memory)
        changed = form.changed(q=form.q * rng.normal(1, 0.01, form.columns))
        warm.append(seconds(changed, memory) / seconds(changed))
    return statistics.median(rough), statistics.median(warm)


def measure(problem, limit):
    problem.solve(DUALDECOMP)  # untimed, so that the kernels are compiled
    result, entrants = problem.solver_stats.extra_stats, solvers(limit)
    ours, optimum = run(problem, *entrants["dualdecomp"])
    times = {}
    for name in PEERS:
        theirs, value = run(problem, *entrants[name])
        times[name] = theirs if abs(value - optimum) <= ACCURACY * abs(optimum) else NEVER
    fastest = min(times, key=times.get)
    ratios = [theirs / mine for theirs, mine in zip(times[fastest], ours, strict=True)]
    cells = [f"{sum(v.size for v in problem.variables()):,}", str(result.total_iterations)]
    cells += [milliseconds(ours[0]), f"{fastest}, {milliseconds(times[fastest][0])}"]
    cells += [f"{ratio:.1f}" for ratio in ratios]
    return cells + [f"{share:.2f}" for share in shares_of_cold(problem)], ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each solve")
    given = parser.parse_args()
    if unknown := set(given.models) - set(MODELS):
        parser.error(f"no model is called {unknown.pop()!r}")
    warnings.filterwarnings("ignore", message="Solution may be inaccurate")
    lines, ratios = [HEADINGS, ["---"] + ["---:"] * 8], []
    for name in tqdm(given.models, disable=None):
        cells, found = measure(MODELS[name](given.scale, given.seed), given.limit)
        lines.append([name, *cells])
        ratios.append(found)
    means = (f"{statistics.geometric_mean(column):.1f}" for column in zip(*ratios, strict=True))
    lines.append(["geometric mean", *[""] * 4, *means, "", ""])
    print("\n".join(f"| {' | '.join(line)} |" for line in lines))


if __name__ == "__main__":
    main()
