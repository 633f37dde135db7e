"""Time the ready models beside PIQP, Clarabel, OSQP and HiGHS, check each answer, and draw it.

    python -m benchmarks.scaling --figure docs/images/scaling.png

Every solver gets its data from CVXPY, compiled by the COO backend. Its own work on that data is
timed, and so is the whole call.
"""

import argparse
import math
import time
import warnings

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from dualdecomp import DUALDECOMP
from dualdecomp_models import bandwidth, buildings, dispatch, ev_charging
from dualdecomp_pyomo.translation import extract

ACCURACY = 1e-5  # an answer that is further off does not count
NEVER = math.inf, math.inf


def solvers(limit):
    """Each is asked for 1e-6, so that none does needless work."""
    return {
        "dualdecomp": (DUALDECOMP, {"time_limit": limit}),
        "PIQP": ("PIQP", {"eps_abs": 1e-6, "eps_rel": 1e-6, "eps_duality_gap_rel": 1e-6}),
        "Clarabel": ("CLARABEL", {"tol_gap_rel": 1e-6, "tol_feas": 1e-6, "time_limit": limit}),
        "OSQP": (
            "OSQP",
            {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10**6, "time_limit": limit},
        ),
        "HiGHS": ("HIGHS", {"time_limit": limit}),
    }


def through_cvxpy(model):
    """Restate a Pyomo QP, so that all the peers can have it."""
    form, _ = extract(model)
    x = cp.Variable(form.columns, bounds=[form.lower, form.upper])
    equal = form.row_lower == form.row_upper
    below, above = np.isfinite(form.row_upper) & ~equal, np.isfinite(form.row_lower) & ~equal
    rows = [form.G[equal] @ x == form.row_upper[equal]] if equal.any() else []
    rows += [form.G[below] @ x <= form.row_upper[below]] if below.any() else []
    rows += [form.G[above] @ x >= form.row_lower[above]] if above.any() else []
    cost = cp.quad_form(x, cp.psd_wrap(form.H)) / 2 + form.q @ x + form.constant
    return cp.Problem(cp.Minimize(cost), rows)


def dense_lp(size):
    """A model with nothing to decompose."""
    rng = np.random.default_rng(0)
    x, rows = cp.Variable(size, bounds=[-1, 1]), rng.normal(size=(2 * size, size))
    return cp.Problem(cp.Minimize(rng.normal(size=size) @ x), [rows @ x <= 1])


MODELS = {
    "ev_charging": (ev_charging.build, (5, 50, 500, 5000)),
    "bandwidth": (bandwidth.build, (20, 200, 2000, 10_000)),
    "dispatch": (lambda size: through_cvxpy(dispatch.build(size)), (4, 30, 300, 3000)),
    "buildings": (lambda size: through_cvxpy(buildings.build(size)), (2, 15, 150, 1500)),
    "dense LP": (dense_lp, (10, 30, 100, 300)),
}


def violation(problem):
    worst = 0.0
    for row in problem.constraints:
        size = 1 + max(np.abs(side.value).max() for side in row.args)
        worst = max(worst, np.max(row.violation()) / size)
    return worst


def run(problem, solver, options):
    """Return the best cold times of up to three, the solver's and the call's, and the objective."""
    times = []
    try:
        while len(times) < 3 and sum(own for own, _ in times) < 2:
            fresh = cp.Problem(problem.objective, problem.constraints)
            called, settings = time.perf_counter(), {"solver_opts": dict(options)}
            data, chain, inverse = fresh.get_problem_data(solver, canon_backend="COO", **settings)
            start = time.perf_counter()
            answer = chain.solve_via_data(fresh, data, False, False, dict(options))
            own = time.perf_counter() - start
            fresh.unpack_results(answer, chain, inverse)
            times.append((own, time.perf_counter() - called))
    except cp.SolverError:
        return NEVER, math.nan
    is_good = fresh.status == cp.OPTIMAL and violation(fresh) <= ACCURACY
    return (min(times), fresh.value) if is_good else (NEVER, math.nan)


def measure(build, sizes, limit, progress):
    """Yield each size's variable count and times. A solver that fails sits the larger ones out."""
    entrants = solvers(limit)
    for size in sizes:
        problem = build(size)
        optimum = problem.solve("CLARABEL", tol_gap_rel=1e-9, tol_gap_abs=1e-9, canon_backend="COO")
        problem.solve(DUALDECOMP)  # untimed, so that the kernels are compiled
        times = dict.fromkeys(solvers(limit), NEVER)
        for name, entrant in list(entrants.items()):
            seconds, value = run(problem, *entrant)
            if abs(value - optimum) <= ACCURACY * abs(optimum):
                times[name] = seconds
            if times[name][0] > limit and name != "dualdecomp":
                del entrants[name]
        progress.update()
        yield sum(variable.size for variable in problem.variables()), times


def milliseconds(seconds):
    return f"{1e3 * seconds:,.{int(seconds < 0.01)}f}" if seconds < math.inf else "-"


def table(results):
    names = list(solvers(0))
    lines = [["model", "variables", *names, "fastest peer / ours", "whole call"]]
    lines.append(["---"] + ["---:"] * 8)
    for model, rows in results.items():
        for variables, times in rows:
            ours, *peers = times.values()
            cells = [milliseconds(own) for own, _ in times.values()]
            cells += [f"{theirs / mine:.1f}" for theirs, mine in zip(min(peers), ours, strict=True)]
            lines.append([model, f"{variables:,}", *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def draw(results):
    figure = Figure(figsize=(2.6 * len(results), 3.2), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for panel, (model, rows) in zip(panels, results.items(), strict=True):
        for name in solvers(0):
            width = 2.5 if name == "dualdecomp" else 1
            seconds = [times[name][0] for _, times in rows]
            panel.loglog([size for size, _ in rows], seconds, "o-", ms=3, lw=width, label=name)
        panel.set(title=model, xlabel="variables")
        panel.grid(alpha=0.25)
    panels[0].set_ylabel("seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--quick", action="store_true", help="the two smaller sizes only")
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each solve")
    parser.add_argument("--figure", default="scaling.png")
    given = parser.parse_args()
    if unknown := set(given.models) - set(MODELS):
        parser.error(f"no model is called {unknown.pop()!r}")
    warnings.filterwarnings("ignore", message="Solution may be inaccurate")
    count, results = 2 if given.quick else 4, {}
    with tqdm(total=count * len(given.models), disable=None) as progress:
        for model in given.models:
            build, sizes = MODELS[model]
            results[model] = list(measure(build, sizes[:count], given.limit, progress))
    print(table(results))
    draw(results).savefig(given.figure, dpi=110)


if __name__ == "__main__":
    main()
