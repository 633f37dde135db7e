"""One model of each kind of block structure that has linear costs, shared variables or cones.

Each takes a scale, which multiplies the number of blocks, and a seed.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dualdecomp_models import crop_plan, reservoirs


def storage(scale, seed):
    """LP blocks with storage: a week of reservoirs that meet one demand."""
    return reservoirs.build(round(400 * scale), seed)


def scenarios(scale, seed):
    """Scenarios that share variables: fields are sown before the weather is known."""
    return crop_plan.build(round(1500 * scale), seed)


def staffing(scale, seed):
    """Shared variables and a shared row: hire for each shift, then cover each day's calls."""
    rng = np.random.default_rng(seed)
    days, hours, shifts = round(700 * scale), 24, 12
    on_duty = ((np.arange(hours)[:, None] - 2 * np.arange(shifts)) % hours < 8).astype(float)
    calls = 40 * (1.2 + np.sin(np.pi * (np.arange(hours) - 8) / 12))
    calls = calls * rng.lognormal(0, 0.15, (days, 1)) * rng.uniform(0.85, 1.15, (days, hours))
    hired = cp.Variable(shifts, nonneg=True)
    present = cp.Variable((days, shifts), nonneg=True)
    answered, agency, waiting = (cp.Variable((days, hours), nonneg=True) for _ in range(3))
    before = cp.hstack([np.zeros((days, 1)), waiting[:, :-1]])
    daily = 150 * cp.sum(present) + 55 * cp.sum(agency) + 12 * cp.sum(waiting)
    rules = [
        present <= hired[None, :],
        answered <= present @ on_duty.T + agency,
        waiting == before + calls - answered,
        cp.sum(agency) <= 0.02 * calls.sum(),
    ]
    return cp.Problem(cp.Minimize(60 * cp.sum(hired) + daily / days), rules)


def routing(scale, seed):
    """Network blocks: each source sends to a few sinks over the links of a torus."""
    rng = np.random.default_rng(seed)
    sources, side = round(300 * scale), 6
    node = np.arange(side * side).reshape(side, side)
    heads = np.concatenate([np.roll(node, k, axis).ravel() for k in (1, -1) for axis in (0, 1)])
    unit = sp.eye_array(node.size, format="csc")
    incidence = unit[:, heads] - unit[:, np.tile(node.ravel(), 4)]
    wanted = rng.exponential(1, (node.size, sources)) * (rng.random((node.size, sources)) < 0.1)
    wanted[rng.integers(node.size, size=sources), np.arange(sources)] -= wanted.sum(axis=0)
    flow, leased = cp.Variable((heads.size, sources), nonneg=True), cp.Variable(heads.size)
    load, owned = cp.sum(flow, axis=1), rng.uniform(0.04, 0.1, heads.size) * sources
    cost = rng.uniform(1, 3, heads.size) @ load + 20 * cp.sum(leased)
    rules = [incidence @ flow == wanted, load <= owned + leased, leased >= 0]
    return cp.Problem(cp.Minimize(cost), rules)


def drones(scale, seed):
    """Cones in blocks: thrust of limited length, under a common limit on power."""
    rng = np.random.default_rng(seed)
    count, steps = round(300 * scale), 20
    place, speed = (cp.Variable((2 * count, steps + 1)) for _ in range(2))
    thrust, power = cp.Variable((2 * count, steps)), cp.Variable((count, steps))
    pairs = cp.vstack([cp.vec(thrust[:count], order="F"), cp.vec(thrust[count:], order="F")])
    rules = [
        place[:, 1:] == place[:, :-1] + speed[:, :-1] + thrust / 2,
        speed[:, 1:] == 0.95 * speed[:, :-1] + thrust,
        place[:, 0] == rng.uniform(-20, 20, 2 * count),
        speed[:, 0] == 0,
        cp.norm(pairs, axis=0) <= cp.vec(power, order="F"),
        power <= 1,
        cp.sum(power, axis=0) <= 0.2 * count,
    ]
    return cp.Problem(cp.Minimize(cp.sum(power) + 0.01 * cp.sum_squares(place)), rules)


def advertising(scale, seed):
    """A smooth term of a block's total: each campaign's reach has diminishing returns."""
    rng = np.random.default_rng(seed)
    campaigns, channels = round(4000 * scale), 15
    shown = cp.Variable((campaigns, channels), nonneg=True)
    reach = cp.sum(cp.multiply(rng.beta(2, 5, shown.shape), shown), axis=1)
    spent = shown @ rng.uniform(0.5, 2, channels)
    rules = [
        spent <= rng.uniform(5, 20, campaigns),
        cp.sum(shown, axis=0) <= rng.uniform(0.3, 0.8, channels) * campaigns,
    ]
    return cp.Problem(cp.Maximize(rng.uniform(1, 4, campaigns) @ cp.sqrt(reach)), rules)


def calibration(scale, seed):
    """Consensus: each sensor fits its own copy of a vector robustly, and all copies must agree."""
    rng = np.random.default_rng(seed)
    sensors, readings, terms = round(400 * scale), 40, 12
    basis = rng.normal(size=(sensors, readings, terms))
    seen = basis @ rng.normal(size=terms) + rng.normal(size=(sensors, 1))
    seen += rng.standard_t(2, seen.shape)
    common, copy, bias = cp.Variable(terms), cp.Variable((sensors, terms)), cp.Variable(sensors)
    fitted = sp.block_diag(basis, "csr") @ cp.vec(copy, order="C")
    misfit = fitted + bias[np.arange(sensors).repeat(readings)] - seen.ravel()
    cost = cp.norm1(misfit) + 0.1 * cp.sum_squares(bias)
    return cp.Problem(cp.Minimize(cost), [copy == common[None, :]])


def cold_stores(scale, seed):
    """Dynamics with several states: air, goods and a compressor that lags, on one connection."""
    rng = np.random.default_rng(seed)
    stores, steps = round(400 * scale), 60
    air, goods, coil = (cp.Variable((stores, steps + 1)) for _ in range(3))
    power = cp.Variable((stores, steps), bounds=[0, 4])
    leak, contact = rng.uniform(0.01, 0.02, (stores, 1)), rng.uniform(0.1, 0.2, (stores, 1))
    exchange = cp.multiply(contact, goods[:, :-1] - air[:, :-1])
    warming = cp.multiply(leak, 20 - air[:, :-1])
    rules = [
        air[:, 1:] == air[:, :-1] + exchange + warming - 0.4 * coil[:, :-1],
        goods[:, 1:] == goods[:, :-1] - 0.1 * exchange,
        coil[:, 1:] == 0.5 * coil[:, :-1] + 0.5 * power,
        air[:, 0] == 3,
        goods[:, 0] == rng.uniform(2, 4, stores),
        coil[:, 0] == 0.5,
        goods <= 4.2,
        air >= -2,
        cp.sum(power, axis=0) <= 0.9 * stores,
    ]
    tariff = 0.2 + 0.1 * np.sin(np.arange(steps) / 5)
    cost = cp.sum(power @ tariff) + 0.02 * cp.sum_squares(goods - 3)
    return cp.Problem(cp.Minimize(cost), rules)


KINDS = storage, scenarios, staffing, routing, drones, advertising, calibration, cold_stores
MODELS = {build.__name__: build for build in KINDS}
