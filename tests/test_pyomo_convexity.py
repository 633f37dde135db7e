"""The Pyomo adapter's convexity check and lifting, against Pyomo's own evaluation.

A lifted form is convex by construction. So if its least cost at each fixed point is the value of
the user's expression there, the expression is convex and was translated exactly.
"""

import math
import random
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import exp, sqrt

from dualdecomp import ModelError
from dualdecomp_pyomo.translation import extract
from reference import objective, solve_with_clarabel

BOUNDS = {"x": (-2, 3), "y": (-1, 2), "p": (0.2, 4), "r": (0.5, 30), "n": (-3, -0.3)}


def model_of(function):
    m = pyo.ConcreteModel()
    for name, bounds in BOUNDS.items():
        m.add_component(name, pyo.Var(bounds=bounds))
    names = vars(pyo) | {"max": MaxExpression, "min": MinExpression}
    return m, eval(function, names, {name: m.component(name) for name in BOUNDS})


def least_cost_here(form, labels):
    lower, upper = form.lower.copy(), form.upper.copy()
    for j, variable in enumerate(labels.variables):
        if variable.name in BOUNDS:
            lower[j] = upper[j] = variable.value
    status, point = solve_with_clarabel(replace(form, lower=lower, upper=upper), tol=1e-9)
    return objective(form, point.x) if "Solved" in status else math.inf


def real_value(node):
    """Evaluate as Pyomo does, but fail at a complex step, which `abs` would hide."""
    if type(node) in (bool, int, float) or not node.is_expression_type():
        return pyo.value(node)
    return float(node._apply_operation([real_value(arg) for arg in node.args]))


def assert_exact(m, expression, points=3):
    form, labels = extract(m)
    rng = random.Random(0)
    for _ in range(points):
        for name, bounds in BOUNDS.items():
            m.component(name).value = rng.uniform(*bounds)
        try:
            wanted = real_value(expression)
        except (ValueError, TypeError):
            wanted = math.inf  # outside the domain
        if not 1e4 < abs(wanted) < math.inf:
            found = least_cost_here(form, labels)
            assert found == pytest.approx(wanted, rel=1e-4, abs=1e-4), str(expression)


def as_row(m, expression, side=1):
    m.t = pyo.Var()
    m.cost = pyo.Objective(expr=m.t)
    m.row = pyo.Constraint(expr=expression - m.t <= 0 if side > 0 else m.t - expression >= 0)


CONVEX = """
    x**2 + y**2; (x - y + 1)**2 + 3*(p - 2)**2; x*x + x*y + y*y - 4*x; x**2 - 2*x*y + y**2
    (x + y)*(2*x + 2*y - 3); (x - 1)*(x - 2); (x + y)**2 - x*y; 3*(x**2 + y**2) - (x + y)**2
    (x + 2*y + 3*p)*(x + 2*y) + 3*p*(x + 2*y + 3*p); x**2 + y**2 + p**2 + r**2 + n**2
    -log(p); -log(x + 1); -log10(2*r + p); exp(x - y); 2**x; 0.5**x; exp(x)*exp(y); 1/exp(x)
    p*log(p); log(3*p)*p/2; p*(log(p) - 1); (p + 1)*log(p + 1); (p - 1)*log(p); p*log(p/r)
    -p*log(1 + r/p); -p*log(1/p); log(1 + exp(x)); log(exp(x) + 2*exp(y) + exp(p - x))
    -log(1/(1 + exp(-x))); log(3*exp(x)); -sqrt(p); -sqrt(x); -(p + r)**0.3; 1/p; -1/n
    p/(5 - p); p**-2; n**-2; r**-0.5; p**1.5; x**1.5; p**3; -n**3; x**4; p*p*p; p*sqrt(p); r**2.2
    abs(x - y); abs(p); -abs(n); abs(x)**1.5; abs(x)**2; max((x, y**2, 1)); 5/(r + x + 2)
    -min((x, sqrt(p))); sqrt(x**2 + y**2); sqrt(1 + (x - y)**2); sqrt(x*x + 2*x + 2)
    sqrt(x*x + x*y + y*y); (x**2 + y**2)**0.75; (x**2 + y**2)**1.5; -sqrt(9.5 - x**2); x**2/p
    (x**2 + (y - 1)**2)/sqrt(r); exp(x**2/4 + abs(y)); -log(log(1 + r)); -log(10 - x**2); 1/sqrt(p)
    sqrt(x**2 + y**2)**3; (exp(x) + 1)**2; log(1 + exp(x**2)); exp(-sqrt(p)); (1/p + 1/r)**2
    sqrt(sqrt(x**2 + 1)**2 + 2*(1/p + r)**2 + (y - 1)**2); x*y - y*x + 0*log(p)
    Expr_if(True, x**2, -x**2); y*log(x - x + 2); p*(1 + 0.15*(p/2)**4); (2 + p + p**2 + sqrt(p))*p
    -sqrt(p)*sqrt(r); -2*p**0.3*(x + 1)**0.5; -p**0.2*r**0.7*log(2 + p)**0.1; -sqrt(3*p*r)
    -(p*r)**0.25; -log(p**0.4*r**0.6); -sqrt(x)*sqrt(x)
"""
NOT_CONVEX = """
    x*y; -x**2; x**2 + y**2 + 2.001*x*y; x**2 - (x + y)**2; x**2 + x*y; log(p); -exp(x); sqrt(p)
    x**3; n**3; 1/x; 1/n; x**-2; -p*log(p); r*log(p); -abs(x); abs(x**2 - 1); (x**2 - 1)**2
    sqrt(x**2 - 1); sqrt(x**2 + x); sqrt(x**2 + y); -sqrt(x**2 + y**2); exp(-x**2); log(1 + x**2)
    -log(1 + x**2); -log(1 + exp(x)); log(exp(x) - 1); 1/(1 + exp(x)); x/p; x**2/y; p**r
    sin(x); x*exp(x); x*abs(x); sqrt(p)*sqrt(r); x*log(x/y); -max((x, y))
    Expr_if(x >= 0, x, -x); sqrt((x - 1e6)**2 - 1); log(p)**2; sqrt(log(p)**2 + 1)
    sqrt((x**2 - 1)**2 + y**2); sqrt(9 + x**2 - abs(y)**2); x*(1 + x**4); p*(1 + r**2)
    -p**0.6*r**0.5; -sqrt(x*y); -sqrt(p*n); -(p*r)**0.6; -sqrt(p)*exp(x)**0.5; -(p**0.3*r**0.3)**2
"""


def listed(text):
    return [entry.strip() for line in text.strip().splitlines() for entry in line.split(";")]


@pytest.mark.parametrize("function", listed(CONVEX))
def test_convex_functions_are_lifted_exactly(function):
    for side in (1, -1):
        m, expression = model_of(function)
        as_row(m, expression, side)
        assert_exact(m, expression)
        m, expression = model_of(function)
        m.cost = pyo.Objective(expr=side * expression, sense=side)
        assert_exact(m, expression)


@pytest.mark.parametrize("function", listed(NOT_CONVEX))
def test_other_functions_are_refused_with_the_constraint(function):
    m, expression = model_of(function)
    as_row(m, expression)
    with pytest.raises(ModelError, match=r"constraint row: .*convex"):
        extract(m)


def random_function(rng, depth):
    if not depth:
        return rng.choice([*BOUNDS, "(x - y)", "(p + 1)", "(2 - n)"])
    u, v = (random_function(rng, rng.randrange(depth)) for _ in range(2))
    p = rng.choice([-2, -1, -0.5, 0.3, 0.5, 0.75, 1.5, 2, 2, 3, 4])
    return rng.choice(
        [
            *(f"({u} {operator} {v})" for operator in "++-*/"),
            *(f"{name}({u})" for name in ("log", "sqrt", "abs", "(-1)*", "1/")),
            *(f"exp({u}/4)", f"({u})**{p}", f"({u})**{p}", f"({u} - 1)", f"(({u})*log({u}))"),
        ]
    ).join("()")


def test_whatever_is_accepted_is_lifted_exactly():
    rng, accepted = random.Random(1), 0
    for _ in range(600):
        m, expression = model_of(rng.choice(["", "-"]) + random_function(rng, 3))
        as_row(m, expression)
        try:
            extract(m)
        except ModelError:
            continue
        accepted += 1
        assert_exact(m, expression)
    assert accepted > 150


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m: m.x**2 + m.y == 1, r"x\*\*2 is nonlinear, and an equality"),
        (lambda m: (0, exp(m.x), 4), r"exp\(x\) is nonlinear, and a constraint with two limits"),
        (lambda m: exp(m.x) + m.x * m.y + m.p**2 <= 1, r"x\*y keeps a quadratic from being convex"),
        (lambda m: m.x**2 + m.y >= 1, r"x\*\*2 keeps a quadratic from being concave"),
        (lambda m: m.y + exp(sqrt(m.p)) <= 9, r"sqrt\(p\) in exp\(sqrt\(p\)\) curves the wrong"),
        (lambda m: 1 / m.x <= 9, r"1/x .* its denominator keeps one sign.* bounds"),
    ],
)
def test_a_refusal_quotes_the_term(rule, message):
    m, _ = model_of("x")
    m.rows = pyo.Constraint(["north"], rule=lambda m, _: rule(m))
    with pytest.raises(ModelError, match=r"constraint rows\[north\]: " + message):
        extract(m)


def test_a_bound_written_as_a_constraint_shows_a_sign():
    m, expression = model_of("1/x")
    as_row(m, expression)
    m.sign = pyo.Constraint(expr=-2 * m.x <= -1)
    form, _ = extract(m)
    assert objective(form, solve_with_clarabel(form)[1].x) == pytest.approx(1 / 3)
    m.sign.set_value(m.x >= 5)
    assert solve_with_clarabel(extract(m)[0])[0] == "PrimalInfeasible"


def test_a_row_keeps_its_units_and_its_cone_is_scaled():
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.Var(), pyo.Var()
    m.disc = pyo.Constraint(expr=m.p**2 + m.q**2 <= 62_500)
    m.cost = pyo.Objective(expr=-3 * m.p - 4 * m.q)
    form, labels = extract(m)
    _, point = solve_with_clarabel(form)
    assert point.x[:2] == pytest.approx([150, 200], rel=1e-5)
    assert point.y[0] == pytest.approx(5 / (2 * 250), rel=1e-5)
    assert form.row_upper[0] == 62_500 and 0.25 <= point.x[2] <= 4
    assert form.defines.tolist() == [-1, 2, 2, 2, 2]
    assert "disc" in labels.column(2) and "disc" in labels.row(3)


def mesh(x, k):
    edges = [(i, i + 1) for i in range(k * k) if (i + 1) % k] + [
        (i, i + k) for i in range(k * k - k)
    ]
    return sum(x[i] ** 2 - 2 * x[i] * x[j] + x[j] ** 2 for i, j in edges)


def bending(x, k):
    return sum(
        x[i] * (x[i] - 4 * x[i + 1] + 2 * x[i + 2])
        + 4 * x[i + 1] * (x[i + 1] - x[i + 2])
        + x[i + 2] ** 2
        for i in range(k * k - 2)
    )


@pytest.mark.parametrize(
    "quadratic",
    [mesh, bending, lambda x, k: sum(v**2 for v in x.values()), lambda x, k: sum(x.values()) ** 2],
)
def test_large_quadratic_rows_stay_sparse_and_exact(quadratic):
    m, k = pyo.ConcreteModel(), 30
    values = np.random.default_rng(0).normal(size=k * k)
    m.v = pyo.Var(
        range(k * k), initialize=dict(enumerate(values)), bounds=lambda _, i: (values[i],) * 2
    )
    as_row(m, expression := quadratic(m.v, k))
    form, labels = extract(m)
    assert form.G.nnz < 15 * k * k
    assert least_cost_here(form, labels) == pytest.approx(pyo.value(expression), rel=1e-6)


def test_a_singular_covariance_is_convex_and_a_slightly_indefinite_one_is_not():
    loadings = np.random.default_rng(0).normal(size=(40, 3)) * np.logspace(-3, 3, 40)[:, None]
    covariance = loadings @ loadings.T
    for error in (0, 1e-9):
        m, entries = pyo.ConcreteModel(), (covariance * (1 - error * np.eye(40))).tolist()
        m.v = pyo.Var(range(40), bounds=(1, 1))
        as_row(m, sum(m.v[i] * entries[i][j] * m.v[j] for i in range(40) for j in range(40)))
        if error:
            with pytest.raises(ModelError, match=r"v\[\d+\].* convex"):
                extract(m)
        else:
            assert least_cost_here(*extract(m)) == pytest.approx(covariance.sum(), rel=1e-6)


def test_the_square_of_a_total_does_not_fill_the_hessian():
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(500), bounds=(1, 2))
    total = sum(m.v.values())
    m.cost = pyo.Objective(expr=(3 + 0.5 * total) * total)
    form, labels = extract(m)
    assert form.H.nnz == 1
    assert least_cost_here(form, labels) == pytest.approx(253 * 500)


def test_a_cobb_douglas_consumer_spends_by_the_exponents():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + 5 * m.x[2] <= 10)
    m.utility = pyo.Objective(expr=m.x[0] ** 0.1 * m.x[1] ** 0.2 * m.x[2] ** 0.7, sense=-1)
    solver = pyo.SolverFactory("dualdecomp")
    solver.solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx([1, 1, 1.4], abs=1e-3)
    m.utility.expr = sqrt(m.x[0] * m.x[1])
    solver.solve(m)
    assert m.utility() == pytest.approx(math.sqrt(5 * 2.5))
    m.x[0].domain = pyo.Reals
    with pytest.raises(ModelError, match="not provably convex"):
        solver.solve(m)
