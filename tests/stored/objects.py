"""The objects in this folder's pickles. Run this file with a release to store that release's."""

import gzip
import pickle
import sys
from itertools import pairwise

import numpy as np

import dualdecomp
from dualdecomp import mpc


def half_square(u):
    return u @ u / 2, u


def tanks(count, **weights):
    net = mpc.Network(dt=0.5)
    names = {"states": ["level"], "inputs": ["flow"]}
    parts = [net.add(f"t{k}", A=0.9, B=0.5, **names, **weights) for k in range(count)]
    for source, target in pairwise(parts):
        net.couple(source=source, target=target, A=0.05)
    for part in parts:
        part.limit(level=(-9, 9), flow=(-2, 2))
    net.require(sum(part["flow"] for part in parts) >= -count, name="drain")
    return net


def used(controller, count):
    controller.step(np.full(count, 3.0))
    return controller


def build():
    data = {"q": [-1, -2, -3], "G": [[1, 1, 1]], "row_upper": 3, "lower": 0, "upper": 9}
    problem = dualdecomp.Problem(H=1, **data, names=list("abc"), row_names=["supply"])
    cost = dualdecomp.BlockCost(function=half_square, convexity=1, smoothness=1)
    rated, series = tanks(2, R_rate=0.5), {"t0": {"level": [0, 1, 2, 3]}}
    rated["t0"].limit_rate(flow=(-0.3, 0.3))
    free = mpc.Network()
    free.add("cart", A=[[1, 1], [0, 1]], B=[[0], [1]], Q=[1, 0], R=0).limit(u0=(-1, 1))
    safe = {"terminal": mpc.Terminal(states="invariant"), "guaranteed": True}
    return {
        "problem": problem,
        "cost": cost,
        "problem with a function": dualdecomp.Problem(**data, costs=[cost]),
        "result": dualdecomp.solve(problem),
        "counted result": dualdecomp.guarantee(problem, 0.1).run(),
        "network": rated,
        "run": mpc.Controller(rated, 5).simulate([3, 3], 4),
        "step": mpc.Controller(rated, 5).step([3, 3]),
        "small controller": used(mpc.Controller(rated, 5, reference=series, tol=1e-7), 2),
        "large controller": used(mpc.Controller(tanks(30), 20), 30),
        "unweighted controller": used(mpc.Controller(tanks(3, Q=0, R=0), 200), 3),
        "controller of free states": used(mpc.Controller(free, 400, max_iters=3), 2),
        "guaranteed controller": used(mpc.Controller(tanks(2), 5, **safe), 2),
    }


if __name__ == "__main__":
    from stored.objects import build  # the pickles must not name `__main__`

    with gzip.open(sys.argv[1], "wb") as file:
        pickle.dump({name: pickle.dumps(thing) for name, thing in build().items()}, file)
