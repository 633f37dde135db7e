"""Models that build only the part of one rank, and the closed loop of a ring road."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import dualdecomp_pyomo  # noqa: F401
from dualdecomp import DUALDECOMP, mpc
from dualdecomp_models import traffic_ring

HOURS = 12


def fleet(rank=0, size=1, cars=48):
    """Return a rank's charging problem, its variable, and the feeder's constraint."""
    rng = np.random.default_rng(0)
    need, wear, base = rng.uniform(5, 20, cars), rng.uniform(1, 3, cars), rng.random((cars, HOURS))
    need, wear, base = need[rank::size], wear[rank::size], base[rank::size].sum(axis=0)
    power = cp.Variable((need.size, HOURS), nonneg=True, name="power")
    price = 0.2 + 0.1 * np.sin(np.arange(HOURS))
    cost = cp.sum(power @ price) + 0.01 * cp.sum(wear @ cp.square(power))
    feeder = cp.sum(power, axis=0) + base <= 1.9 * cars + np.arange(HOURS)
    rows = [feeder, power <= 7, cp.sum(power, axis=1) == need]
    return cp.Problem(cp.Minimize(cost), rows), power, feeder


def dispatch(rank=0, size=1, plants=24):
    """Return a rank's plants in an LP with ramp limits."""
    rng = np.random.default_rng(1)
    cost, most, sun = rng.uniform(10, 90, (3, plants)).tolist()
    m = pyo.ConcreteModel()
    m.plants = pyo.Set(initialize=range(rank, plants, size))
    m.demand = pyo.Param(
        range(HOURS), initialize=lambda m, t: plants * (28 + 9 * np.sin(t / 2)), mutable=True
    )
    m.output = pyo.Var(m.plants, range(HOURS), bounds=lambda m, i, t: (0, most[i]))
    m.ramp = pyo.Constraint(
        m.plants, range(1, HOURS), rule=lambda m, i, t: (-9, m.output[i, t] - m.output[i, t - 1], 9)
    )
    m.balance = pyo.Constraint(
        range(HOURS),
        rule=lambda m, t: sum(m.output[i, t] + sun[i] / 20 for i in m.plants) == m.demand[t],
    )
    m.cost = pyo.Objective(expr=sum(cost[i] * p for (i, _), p in m.output.items()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


SCENARIOS, DEPOTS = 36, 3


def scenarios_of(rank, size):
    """The parts are unequal: their edges are at the squares of equal steps."""
    first, stop = (k + (SCENARIOS - size) * k**2 // size**2 for k in (rank, rank + 1))
    return range(first, stop)


def _demand(rank, size):
    return np.random.default_rng(2).uniform(2, 9, (SCENARIOS, DEPOTS))[scenarios_of(rank, size)]


def orders(rank=0, size=1):
    """Return a rank's scenarios of an order, whose constraints have cones only in a few."""
    demand, own = _demand(rank, size), scenarios_of(rank, size)
    order = cp.Variable(DEPOTS, name="order", bounds=[0, 20 if own[-1] < SCENARIOS - 1 else 6.5])
    sold = cp.Variable(demand.shape, name="sold", nonneg=True)
    revenue = cp.sum(cp.log(1 + sold) @ np.array([9.0, 12.0, 30.0]))
    rows = [sold <= order[None, :], sold <= demand]
    rows += [cp.norm(sold[k]) <= 7 for k, scenario in enumerate(own) if scenario in (20, 33)]
    cost = (len(own) * 0.6 * cp.sum(order) - revenue) / SCENARIOS
    return cp.Problem(cp.Minimize(cost + 120 * len(own) / SCENARIOS), rows), order, sold, rows[1]


def stocks(rank=0, size=1):
    """Return a rank's scenarios of an LP, with a shared variable and a shared constraint."""
    demand, own = _demand(rank, size), scenarios_of(rank, size)
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(range(DEPOTS), bounds=lambda m, i: (0, 5 if i == 0 and 0 in own else None))
    m.short = pyo.Var(own, range(DEPOTS), bounds=(0, None))
    m.cover = pyo.Constraint(
        own, range(DEPOTS), rule=lambda m, s, i: m.stock[i] + m.short[s, i] >= demand[s - own[0], i]
    )
    m.service = pyo.Constraint(expr=pyo.quicksum(m.short.values()) <= 61.7)
    cost = sum((1 + i / 7) * m.stock[i] + (1.3 + s / 50) * m.short[s, i] for s, i in m.short)
    m.cost = pyo.Objective(expr=cost / SCENARIOS)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def _stock_values(m):
    common = [m.dual[m.service], *(f(v) for v in m.stock.values() for f in (pyo.value, m.rc.get))]
    own = [[m.short[s, i].value, 100 * m.dual[m.cover[s, i]]] for s, i in m.short]
    return np.reshape(own, (-1, 2 * DEPOTS)), common


def solve_orders(comm, **options):
    problem, order, sold, limit = orders(comm.rank, comm.size)
    problem.solve(solver=DUALDECOMP, comm=comm, shared=[order], **options)
    own = np.hstack([sold.value, limit.dual_value])
    return _outcome(problem.solver_stats.extra_stats, problem.value, own, order.value)


def solve_stocks(comm, **options):
    m, solver = stocks(comm.rank, comm.size), pyo.SolverFactory("dualdecomp")
    results = solver.solve(m, comm=comm, shared=[m.stock, m.service], **options)
    return _outcome(results.extra_info.result, pyo.value(m.cost), *_stock_values(m))


def check_orders(outcomes):
    problem, order, sold, limit = orders()
    problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11, tol_feas=1e-10)
    own = np.hstack([sold.value, limit.dual_value])
    _check(outcomes, problem.value, own, order.value, scenarios_of)


def check_stocks(outcomes):
    pyo.SolverFactory("highs").solve(m := stocks())
    assert m.rc[m.stock[0]] < -0.01 > m.dual[m.service]
    _check(outcomes, pyo.value(m.cost), *_stock_values(m), scenarios_of)


def solve_fleet(comm, **options):
    problem, power, feeder = fleet(comm.rank, comm.size)
    problem.solve(solver=DUALDECOMP, comm=comm, shared=[feeder], **options)
    result = problem.solver_stats.extra_stats
    return _outcome(result, problem.value, power.value, feeder.dual_value)


def solve_dispatch(comm, **options):
    m = dispatch(comm.rank, comm.size)
    results = pyo.SolverFactory("dualdecomp").solve(m, comm=comm, shared=[m.balance], **options)
    output = [[m.output[i, t].value for t in range(HOURS)] for i in m.plants]
    prices = [m.dual[m.balance[t]] for t in range(HOURS)]
    return _outcome(results.extra_info.result, pyo.value(m.cost), output, prices)


def drive_ring(comm, guaranteed=False):
    ring = traffic_ring.build(8)
    settings = ring.settings | {"guaranteed": guaranteed, "tol": 1e-6}
    run = mpc.Controller(ring.network, comm=comm, **settings).simulate(ring.scenario["x0"], 4)
    return {"statuses": list(run.statuses), "costs": run.costs.tolist(), "x": run.x.tolist()}


def check_ring(outcomes):
    alone = drive_ring(None)
    assert outcomes == outcomes[:1] * len(outcomes)
    assert outcomes[0]["statuses"] == alone["statuses"] == ["optimal"] * 4
    np.testing.assert_allclose(outcomes[0]["costs"], alone["costs"], rtol=1e-5)
    np.testing.assert_allclose(outcomes[0]["x"], alone["x"], atol=1e-6)


def _outcome(result, value, x, prices):
    proof = result.certificate
    common = result.status, result.objective, proof.lower_bound, proof.gap, proof.violation
    return {
        "common": [*common, dict(result.iterations), np.asarray(prices).tolist()],
        "value": float(value),
        "x": np.asarray(x).tolist(),
    }


def check_fleet(outcomes):
    problem, power, feeder = fleet()
    problem.solve(solver=cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    assert feeder.dual_value.max() > 0.01
    _check(outcomes, problem.value, power.value, feeder.dual_value)


def check_dispatch(outcomes):
    m = dispatch()
    pyo.SolverFactory("highs").solve(m)
    output = np.array([[m.output[i, t].value for t in range(HOURS)] for i in m.plants])
    _check(outcomes, pyo.value(m.cost), output, [m.dual[m.balance[t]] for t in range(HOURS)])


def _check(outcomes, optimum, x, prices, part=lambda rank, size: slice(rank, None, size)):
    status, objective, bound, gap, _, _, found_prices = outcomes[0]["common"]
    assert all(outcome["common"] == outcomes[0]["common"] for outcome in outcomes)
    assert status == "optimal"
    assert bound <= optimum * (1 + 1e-10)
    assert gap <= 1e-6 * optimum
    np.testing.assert_allclose([objective, sum(o["value"] for o in outcomes)], optimum, rtol=1e-6)
    np.testing.assert_allclose(found_prices, prices, atol=1e-5 * np.abs(prices).max())
    for rank, outcome in enumerate(outcomes):
        np.testing.assert_allclose(outcome["x"], x[part(rank, len(outcomes))], atol=1e-4 * x.max())
