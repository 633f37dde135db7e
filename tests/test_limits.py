"""Re-solves keep no garbage, and a model that is too large for the memory ends well."""

import gc
import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import dualdecomp_pyomo  # noqa: F401
from dualdecomp import DUALDECOMP, mpc


def cvxpy_resolver():
    x, demand = cp.Variable(3, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2, 3])), [cp.sum(x) <= demand])

    def resolve(value):
        demand.value = value
        problem.solve(solver=DUALDECOMP)
        return x.value.sum()

    return resolve


def pyomo_resolver():
    model, solver = pyo.ConcreteModel(), pyo.SolverFactory("dualdecomp")
    model.x, model.demand = pyo.Var([1, 2, 3], bounds=(0, None)), pyo.Param(mutable=True)
    model.cost = pyo.Objective(expr=sum((model.x[i] - i) ** 2 for i in model.x))
    model.supply = pyo.Constraint(expr=sum(model.x.values()) <= model.demand)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def resolve(value):
        model.demand = value
        solver.solve(model)
        return sum(x.value for x in model.x.values())

    return resolve


def mpc_resolver():
    net = mpc.Network(dt=1.0)
    tank = net.add("tank", A=[[1.0]], B=[[1.0]], R=1e-9, states=["level"], inputs=["flow"])
    tank.limit(flow=(-5, 5))
    controller = mpc.Controller(net, horizon=3)
    return lambda value: controller.step(np.array([-value])).u[0]


def bytes_kept_after(resolve, count):
    for value in 2 + np.sin(np.arange(count)):
        assert abs(resolve(float(value)) - value) < 1e-4
    sys._clear_type_cache()  # it holds on to attribute names, up to a fixed number
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


@pytest.mark.parametrize("resolver", [cvxpy_resolver, pyomo_resolver, mpc_resolver])
def test_resolves_do_not_grow_memory(resolver):
    resolve = resolver()
    bytes_kept_after(resolve, 20)  # imports and compilation are slow to trace
    tracemalloc.start()
    try:
        # A leak grows in every round, while a cache that is filling soon stops.
        kept = [bytes_kept_after(resolve, 30) for _ in range(4)]
    finally:
        tracemalloc.stop()
    assert np.diff(kept).min() < 30 * 100


#: A random pattern fills in: with 30,000 columns, its factor takes more than 1 GiB.
CAPPED = """
import resource
import cvxpy as cp, numpy as np, scipy.sparse as sp
from dualdecomp import DUALDECOMP, Problem, solve

def run(n):
    rng, ones = np.random.default_rng(0), np.ones(n)
    places = np.repeat(np.arange(n), 4), rng.integers(0, n, 4 * n)
    B, x = sp.csr_array((rng.uniform(1, 2, 4 * n), places), shape=(n, n)), cp.Variable(n)
    return {}

run(300)  # compile without the cap
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
try:
    print(run(30_000))
except MemoryError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces RLIMIT_AS.")
@pytest.mark.parametrize(
    ("call", "expected"),
    [
        pytest.param(
            "solve(Problem(q=-ones, G=B, row_upper=1, lower=0, upper=1), max_iters=40).iterations",
            "{'idfg': 40}",
            id="a linear program takes gradient steps",
        ),
        pytest.param(
            "cp.Problem(cp.Minimize(cp.norm(x) - cp.sum(x)), [B @ x <= 1, x <= 1, x >= 0])"
            ".solve(solver=DUALDECOMP)",
            "does not fit",
            id="cones are refused",
        ),
        pytest.param(
            "solve(Problem(H=B.T @ B + sp.eye_array(n) / 10, q=-ones, upper=1), max_iters=40)",
            "Proving the objective convex",
            id="a proof of convexity is refused",
        ),
    ],
)
def test_a_factorisation_that_would_not_fit_is_never_begun(call, expected):
    command = [sys.executable, "-c", CAPPED.format(call)]
    assert expected in subprocess.check_output(command, text=True, timeout=600)
