"""Reading a Pyomo model again: never stale, never more than needed, and at any size or depth."""

import gc
import random
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest

from dualdecomp import ModelError
from dualdecomp_pyomo.translation import Translator, extract
from dualdecomp_pyomo.walker import Walker
from reference import objective, solve_with_clarabel


def plant():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0.5, 9), initialize=1.0)
    m.a = pyo.Param(range(7), initialize=2.0, mutable=True)
    m.x[4].setub(3 * m.a[6])
    m.inner = pyo.Expression(expr=m.x[0] + m.a[0] * m.x[1])
    m.outer = pyo.Expression(expr=2 * m.inner - m.inner / m.a[5] + m.x[2])
    m.need = pyo.Constraint(expr=m.outer >= m.a[1])
    m.part = pyo.Block()
    m.part.ranged = pyo.Constraint(expr=(-m.a[2], m.x[2] - m.x[3] + m.inner, 20 * m.a[2]))
    m.part.disc = pyo.Constraint(expr=m.x[3] ** 2 + m.a[3] * m.x[4] ** 2 <= 50 * m.a[1])
    m.curve = pyo.Constraint(expr=abs(m.x[1] - 1) + pyo.exp(m.outer / 9) <= 99)
    m.cuts = pyo.ConstraintList()
    prices = m.a[4] * m.x[0] + m.a[4] / m.a[5] * m.x[3] + m.a[2] * (m.x[1] - m.x[4] + 1)
    m.cost = pyo.Objective(expr=prices + m.a[0] * (m.x[2] - m.a[3]) ** 2 + m.inner)
    m.other = pyo.Objective(expr=m.x[0] - m.x[4])
    m.other.deactivate()
    return m


def toggle(*components):
    for component in components:
        (component.deactivate if component.active else component.activate)()


def change(m, rng):
    x, number = rng.choice(list(m.x.values())), rng.uniform(1, 3)
    rng.choice(
        [
            *[lambda: m.a[rng.randrange(7)].set_value(number)] * 4,
            lambda: x.fix(number),
            lambda: x.set_value(number),
            lambda: [v.unfix() for v in m.x.values()],
            lambda: x.setlb(rng.choice([None, 0.5, 1])),
            lambda: setattr(x, "domain", rng.choice([pyo.Reals, pyo.NonNegativeReals])),
            lambda: m.inner.set_value(number * x + m.a[rng.randrange(7)]),
            lambda: m.need.set_value(m.outer + number * x >= m.a[rng.randrange(7)]),
            lambda: m.other.set_value(m.a[4] * x),
            lambda: m.other.set_sense(-m.other.sense),
            lambda: m.cuts.add(x + m.x[0] <= 9 * number),
            lambda: m.cuts.clear(),
            lambda: toggle(rng.choice([m.part, m.need, m.curve])),
            lambda: toggle(m.cost, m.other),
        ]
    )()


def by_name(form, labels):
    """List a form's numbers in an order of columns that does not depend on its history."""
    names = [variable.name for variable in labels.variables]
    order = [*np.argsort(names), *range(len(names), form.columns)]
    H, G = form.H.toarray()[np.ix_(order, order)], form.G.toarray()[:, order]
    vectors = form.q[order], form.lower[order], form.upper[order], form.row_lower, form.row_upper
    return np.concatenate([H.ravel(), G.ravel(), *vectors, [form.constant]])


@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_changes_gives_the_form_of_a_first_reading(seed):
    m, rng, translator = plant(), random.Random(seed), Translator()
    for _ in range(150):
        for _ in range(rng.randint(1, 3)):
            change(m, rng)
        again = translator.translate(m)
        assert by_name(again.form, again.labels) == pytest.approx(by_name(*extract(m)), rel=1e-12)


def test_a_change_that_breaks_convexity_is_noticed():
    changes = (
        lambda m: m.x.setlb(-1),
        lambda m: m.a.set_value(-1),
        lambda m: m.cost.set_sense(pyo.maximize),
        lambda m: m.y.unfix(),
    )
    for spoil in changes:
        m, translator = pyo.ConcreteModel(), Translator()
        m.x, m.y, m.a = pyo.Var(bounds=(1, 2)), pyo.Var(), pyo.Param(initialize=1, mutable=True)
        m.y.fix(2)
        m.cost = pyo.Objective(expr=m.a * m.y * m.x**3)
        translator.translate(m)
        spoil(m)
        with pytest.raises(ModelError, match="objective cost"):
            translator.translate(m)


def test_new_limits_and_prices_keep_the_matrices_and_read_no_other_term(monkeypatch):
    m, translator = pyo.ConcreteModel(), Translator()
    m.x = pyo.Var(range(3))
    m.price, m.need, m.rate = (pyo.Param(initialize=2.0, mutable=True) for _ in range(3))
    m.cost = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()) + m.price * m.x[0])
    m.total = pyo.Constraint(expr=sum(m.x.values()) >= m.need)
    m.ratio = pyo.Constraint(expr=m.x[1] - m.rate * m.x[2] <= 0)
    first, walked, expand = translator.translate(m).form, [], Walker._expand

    def spy(self, root, *args, **keywords):
        walked.append(str(root))
        return expand(self, root, *args, **keywords)

    monkeypatch.setattr(Walker, "_expand", spy)
    m.price, m.need = 5, 7
    second = translator.translate(m).form
    assert second.H is first.H and second.G is first.G and walked == ["need"]
    assert (second.q[0], second.row_lower[0], first.q[0], first.row_lower[0]) == (3, 7, 0, 2)
    m.rate = 3
    third = translator.translate(m).form
    assert third.H is first.H and third.G[1, 2] == -3 and walked[1] == "x[1] - rate*x[2]"
    assert all("rate" in text for text in walked[1:])


def test_a_rolling_horizon_lets_old_variables_go():
    m, translator, alive = pyo.ConcreteModel(), Translator(), []
    for _ in range(400):
        m.del_component("stage")
        m.stage = pyo.Block()
        m.stage.x = pyo.Var()
        m.stage.cost = pyo.Objective(expr=m.stage.x**2)
        assert translator.translate(m).form.columns == 1
        alive.append(weakref.ref(m.stage.x))
    gc.collect()
    assert sum(reference() is not None for reference in alive) < 110


def test_templated_constraints_are_written_out(monkeypatch):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.floor = pyo.Constraint([1, 2], rule=lambda m, i: m.x[i] >= i)
    assert extract(m)[0].row_lower.tolist() == [1, 2]


def test_a_sum_of_a_million_terms():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1000))
    m.cost = pyo.Objective(expr=pyo.quicksum([2 * x for x in m.x.values()] * 1000))
    assert (extract(m)[0].q == 2000).all()


@pytest.mark.parametrize(
    "step",
    [
        lambda u, x: 0.999 * (u + x),
        lambda u, x: (u + x) * 0.5 + u / 4,  # twice as many paths at each level
        lambda u, x: abs(u) * 0.5 + x,
        lambda u, x: pyo.exp(0.3 * u),
    ],
)
def test_an_expression_nested_five_thousand_deep(step):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    expression, number = m.x, 1.0
    for _ in range(5000):
        expression, number = step(expression, m.x), step(number, 1.0)
    m.cost = pyo.Objective(expr=expression)
    form, _ = extract(m)
    assert objective(form, solve_with_clarabel(form, 1e-8)[1].x) == pytest.approx(number, rel=1e-5)
    m.cost.set_value(pyo.sin(expression))
    with pytest.raises(ModelError, match=r"cost: sin\(\.\.\.\)"):
        extract(m)
