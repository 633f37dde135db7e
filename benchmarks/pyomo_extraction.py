"""CPU time to get a Pyomo model into the solver, beside Pyomo's own HiGHS interface.

    python benchmarks/pyomo_extraction.py [VARIABLES]

Nothing is solved. For HiGHS, `set_instance` and `update` are timed; for dualdecomp, the step from
the model to its matrices. Each figure is the least of three runs.
"""

import argparse
import random
import time

import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.highs import Highs

from dualdecomp_pyomo.translation import Translator

HOURS = 24


def dispatch(variables: int, quadratic: bool) -> pyo.ConcreteModel:
    """Ramp-limited generators that meet a mutable demand at mutable fuel prices."""
    rng, m = random.Random(0), pyo.ConcreteModel()
    m.G, m.T = pyo.RangeSet(max(variables // HOURS, 1)), pyo.RangeSet(HOURS)
    m.demand = pyo.Param(m.T, initialize=50.0 * len(m.G), mutable=True)
    m.price = pyo.Param(m.G, initialize=lambda m, g: rng.uniform(10, 50), mutable=True)
    m.p = pyo.Var(m.G, m.T, bounds=(0, 100))
    m.ramp = pyo.Constraint(
        m.G, range(2, HOURS + 1), rule=lambda m, g, t: (-20, m.p[g, t] - m.p[g, t - 1], 20)
    )
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: sum(m.p[g, t] for g in m.G) == m.demand[t])
    cost = sum(m.price[g] * m.p[g, t] for g, t in m.p)
    if quadratic:
        cost += sum(0.01 * (m.p[g, t] - 40) ** 2 for g, t in m.p)
    m.cost = pyo.Objective(expr=cost)
    return m


def stages(model: pyo.ConcreteModel, first, again) -> list[float]:
    """Time the first reading, then one after new demands, then one after new prices."""
    seconds = []
    for changed, step in (
        ((), first),
        (model.demand.values(), again),
        (model.price.values(), again),
    ):
        for parameter in changed:
            parameter.value *= 1.01
        start = time.process_time()
        step(model)
        seconds.append(time.process_time() - start)
    return seconds


def ours(model: pyo.ConcreteModel) -> list[float]:
    translator = Translator()
    return stages(model, translator.translate, translator.translate)


def highs(model: pyo.ConcreteModel) -> list[float]:
    solver = Highs()
    return stages(model, solver.set_instance, lambda _: solver.update())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variables", nargs="?", type=int, default=48_000)
    variables = parser.parse_args().variables
    print(f"{'CPU seconds':16}{'first':>10}{'new demand':>12}{'new prices':>12}")
    for kind in ("LP", "QP"):
        model = dispatch(variables, quadratic=kind == "QP")
        for name, measure in (("dualdecomp", ours), ("HiGHS", highs)):
            first, demand, prices = map(min, zip(*(measure(model) for _ in range(3)), strict=True))
            print(f"{kind} {name:13}{first:10.3f}{demand:12.3f}{prices:12.3f}")


if __name__ == "__main__":
    main()
