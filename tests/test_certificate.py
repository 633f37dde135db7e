"""What the certificate claims, against rational arithmetic and closed forms."""

from dataclasses import replace
from decimal import Decimal, localcontext
from fractions import Fraction
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from dualdecomp import Status
from dualdecomp.certificate.bound import column_losses
from dualdecomp.certificate.box import Box
from dualdecomp.certificate.certifier import Certifier
from dualdecomp.certificate.cones import measure_cones, move_into_duals
from dualdecomp.certificate.cutoff import cut_off
from dualdecomp.certificate.evaluation import admissible, evaluate
from dualdecomp.certificate.farkas import without_objective
from dualdecomp.certificate.interior import Blender
from dualdecomp.certificate.view import Matrices, View
from dualdecomp.form import Cone, Cones, Point
from dualdecomp_cvxpy.solver import read_problem
from exact import by_clarabel, exact_objective, exact_violations, nudged, planted, rational, rounded
from reference import make_form, objective, solve_with_clarabel

inf = np.inf


def certifier(form, **settings):
    return Certifier(form, form.H.diagonal(), **settings)


def point_of(form, x, y=0.0, z=0.0):
    sizes = form.columns, form.rows, form.columns
    return Point(*(np.full(n, v, dtype=float) for n, v in zip(sizes, (x, y, z), strict=True)))


def assess(form, x, y=0.0, z=0.0, **settings):
    return certifier(form, **settings).assess(point_of(form, x, y, z))


def final_bound(form, point):
    judge = certifier(form)
    return judge.tightened(judge.assess(point)).certificate.lower_bound


def view_of(form, curvature):
    return View.of(form, Matrices(form, curvature))


def one_cone(kind, size=3, alpha=0.3):
    return Cones(np.array([kind], np.uint8), np.array([0, size], np.int32), np.array([alpha]))


@pytest.mark.parametrize("distance", [0, 1e-15, 1e-9, 1e-3, 3])
def test_no_claim_is_false_in_exact_arithmetic(distance):
    rng, finite = np.random.default_rng(1), 0
    for _ in range(150):
        form, curvature, best = planted(rng, boxed=rng.choice([0.5, 1]))
        (x, _, _), _, claim, _ = Certifier(form, curvature).assess(nudged(rng, best, distance))
        assert claim.lower_bound <= exact_objective(form, best.x)
        assert claim.gap >= max(0, exact_objective(form, x) - rational(claim.lower_bound)[()])
        assert (form.lower <= x).all() and (x <= form.upper).all()
        assert claim.violation >= max(0, *exact_violations(form, x))
        assert claim.feasible == (claim.violation == 0)
        assert bool(claim.unbounded_columns) == (claim.lower_bound == -inf)
        finite += claim.lower_bound > -inf
    assert finite > 100


def test_rounding_bounds_cover_each_sum():
    rng = np.random.default_rng(2)
    for _ in range(200):
        form, curvature, best = planted(rng, columns=rng.integers(1, 9))
        view = view_of(form, curvature)
        at = evaluate(view, admissible(view, nudged(rng, best, rng.choice([0, 1.0]))))
        x, y = rational(at.point.x), rational(at.point.y * ~view.matrices.is_bound)
        slope = rational(form.H) @ x + rational(form.q) + y @ rational(form.G)
        assert (abs(slope - rational(at.columns.gradient)) <= at.columns.rounding).all()
        assert (exact_violations(form, at.point.x) <= at.rows.excess).all()
        miss = exact_objective(form, at.point.x) - Fraction(at.objective)
        assert abs(miss) <= at.objective_rounding


def test_an_optimum_passes_with_a_tight_bound_and_a_point_beside_it_fails():
    rng = np.random.default_rng(3)
    for _ in range(100):
        form, curvature, best = planted(rng, boxed=1)
        _, value, claim, error = Certifier(form, curvature).assess(best)
        assert error < 1e-9 and claim.gap < 1e-11
        assert value == pytest.approx(objective(form, best.x))
        assert Certifier(form, curvature).assess(nudged(rng, best, 1e-3)).error > 1e-6


@pytest.mark.parametrize("cancelling", ["row", "slope"])
def test_the_bound_pays_for_rounding_where_large_terms_cancel(cancelling):
    rng = np.random.default_rng(4)
    for _ in range(100):
        a, b = rng.uniform(1, 2, 2)
        if cancelling == "row":  # minimise u subject to u ≥ a v - b w, with v and w fixed
            v, w = 1e9 * b, 1e9 * a + 1
            form = make_form(
                [0, 0, 1], G=[[a, -b, -1]], row_upper=0, lower=[v, w, -9], upper=[v, w, 9]
            )
            optimum = Fraction(a) * Fraction(v) - Fraction(b) * Fraction(w)
            claim = assess(form, [v, w, a * v - b * w], 1).certificate
        else:  # a slope that rounds to zero still falls along a long box
            form = make_form([-a * b, b], G=[[a, -1]], row_upper=0, lower=-1e9, upper=1e9)
            optimum = -abs(Fraction(a) * Fraction(b) - Fraction(a * b)) * Fraction(1e9) / 2
            claim = assess(form, 0, b).certificate
        assert -3 < claim.lower_bound <= optimum


def test_a_columns_loss_covers_every_slope_in_its_interval():
    rng = np.random.default_rng(13)
    x, g, lower = rng.normal(size=(3, 600))
    upper, m = lower + rng.random(600), rng.choice([0, 0.3, 7], 600)
    doubt = rng.choice([0, 0.1], 600)
    _, loss = column_losses(x, g, doubt, m, Box(lower, upper))
    for x_, g_, doubt_, m_, low, high, lost in rational([x, g, doubt, m, lower, upper, loss]).T:
        for slope in (g_ - doubt_, g_ + doubt_):
            s = min(max(-slope / m_ if m_ else -slope * inf, low - x_), high - x_)
            assert slope * s + m_ * s * s / 2 >= -lost


def test_a_constant_does_not_round_the_bound_up():
    form = make_form([1], lower=-1e-20, constant=1.0)
    assert assess(form, 0).certificate.lower_bound < 1


def test_negative_curvature_weakens_the_bound():
    saddle = make_form([0], H=[[-1e-3]], lower=-1, upper=2)
    assert assess(saddle, 0).certificate.lower_bound == pytest.approx(-2e-3)
    assert assess(replace(saddle, lower=np.array([-3.0])), 0).certificate.lower_bound < -4.5e-3
    assert assess(replace(saddle, upper=np.array([inf])), 0).certificate.lower_bound == -inf


def test_the_best_bound_is_kept_for_one_form_only():
    form = make_form([0, 0], np.eye(2), [[1, 1]], row_lower=2)
    judge, poor = certifier(form), point_of(form, 0)
    judge.assess(point_of(form, 1, -1))
    assert judge.assess(poor).certificate.lower_bound == pytest.approx(1)
    easier = replace(form, row_lower=np.zeros(1))
    renewed = certifier(easier, matrices=Matrices(form, np.ones(2)))
    assert renewed.assess(poor).certificate.lower_bound == 0
    assert judge.assess(poor).certificate.lower_bound == pytest.approx(1)


def test_a_dual_point_gives_the_bound_and_the_prices():
    form = make_form([0, 0], np.eye(2), [[1, 1]], row_lower=2)
    found = certifier(form).assess(point_of(form, [1.01, 0.99]), point_of(form, 1, -1))
    assert found.point.x.tolist() == [1.01, 0.99] and found.point.y.tolist() == [-1]
    assert found.certificate.gap == pytest.approx(1e-4)
    assert found.error == pytest.approx(1e-4, rel=0.01)


def test_numbers_that_are_not_finite_prove_nothing():
    form = make_form([1, 0], np.eye(2), [[1, 1]], row_lower=2)
    for x, y in [(np.nan, -1), (1, np.nan), (inf, -inf), (1e200, -1e200)]:
        found = assess(form, x, y)
        assert found.error > 1e-3 and found.certificate.lower_bound <= 1.75
        assert found.certificate.gap >= 0


# Finite bounds


def test_implied_boxes_hold_every_feasible_point_below_the_ceiling():
    rng, closed = np.random.default_rng(5), 0
    for _ in range(300):
        form, curvature, best = planted(rng, columns=4, rows=6, boxed=0.3)
        view = view_of(form, curvature)
        box, ceiling = view.box, rounded([exact_objective(form, best.x)], 1)[0]
        for _ in range(4):
            box = cut_off(view, box, ceiling)
            box = view.implied(box)
            assert (box.lower <= best.x).all() and (best.x <= box.upper).all()
        closed += np.isinf(view.box).sum() - np.isinf(box).sum()
    assert closed > 600


def test_bounds_travel_along_a_long_chain_in_any_order():
    n, rng = 300, np.random.default_rng(6)
    steps = (np.eye(n, k=1) - np.eye(n))[rng.permutation(n - 1)]
    start = np.r_[0, np.full(n - 1, inf)]
    form = make_form(np.eye(n)[-1], None, steps, -1, 1, -start, start)
    assert assess(form, 0).certificate.lower_bound == pytest.approx(1 - n)


@pytest.mark.parametrize("no_bound", [inf, 1e20])
def test_an_epigraph_column_is_bounded_by_the_objective(no_bound):
    # Minimise t, with |x - 1| ≤ t and x ≤ 0.
    rows = [[1, -1], [-1, -1]]
    form = make_form([0, 1], None, rows, None, [1, -1], -no_bound, [0, no_bound])
    assert assess(form, [0, 1], [1e-9, 1 + 1e-9]).certificate.lower_bound == pytest.approx(1)


@pytest.mark.parametrize("shape", ["triangular", "dense"])
@pytest.mark.parametrize("equal", [False, True])
def test_free_columns_pass_their_slopes_on_through_the_rows(shape, equal):
    rng = np.random.default_rng(12)
    for distance in np.repeat([0, 1e-9, 1e-4, 0.3], 15):
        # Five free columns without curvature, and five with it.
        A, u, y = rng.normal(size=(5, 5)), rng.integers(-9, 9, 5), rng.uniform(0.5, 2, 5)
        A = (np.tril(A) if shape == "triangular" else A).round(1) * 10 + 40 * np.eye(5)
        G, x, m = np.hstack([A, -np.eye(5)]), np.r_[u, u / 4], np.repeat([0, 1.0], 5)
        limit = rounded(rational(G) @ rational(x), 1)
        form = make_form(-m * x - y @ G, np.diag(m), G, limit if equal else None, limit)
        bound = final_bound(form, nudged(rng, point_of(form, x, y), distance))
        assert bound <= exact_objective(form, x)
        assert distance > 0.1 or bound > objective(form, x) - 1e5 * distance - 1e-9


@pytest.mark.parametrize("rows", [[[1, 0], [0, 1]], [[1, 0.5], [0.5, 1]]])
def test_no_slope_is_passed_on_by_a_multiplier_of_the_wrong_sign(rows):
    G = np.c_[rows, [1, 1]]
    unbounded = make_form([0.001, 0.001, 0], None, G, None, 1, [-inf, -inf, 0], [inf, inf, 1])
    assert final_bound(unbounded, point_of(unbounded, 0, 0.1)) == -inf
    assert assess(make_form([-0.1], G=[[1]], row_lower=0), 0, -1).certificate.lower_bound == -inf


def test_dependent_free_columns_with_a_slope_stay_unbounded():
    rng = np.random.default_rng(16)
    for _ in range(10):
        G = rng.integers(1, 50, (4, 2)) @ [[1, 0, 1], [0, 1, 1]]
        form = make_form([1e-9, 0, 0], None, G, 0, 0)
        assert final_bound(form, point_of(form, 0, 1e-3)) == -inf


@pytest.mark.parametrize("sign", [1, -1])
def test_opposite_rows_and_rotated_cones_bound_their_common_column(sign):
    rows, defines = [[1, 3, -sign], [-1, -3, -sign]], np.array([2, 2], np.int32)
    pair = make_form([0, 0, 0], None, rows, None, [0.1, 0.5], defines=defines)
    rows = [[-1, 0, -sign], [-1, 0, sign], [0, -2, 0]]
    cone = make_form([0, 0, 0], None, rows, None, [0.6, 0, 0], cones=one_cone(Cone.SECOND_ORDER))
    for form in (pair, cone):
        view = view_of(form, np.zeros(3))
        ends = sorted(sign * side[2] for side in view.implied(view.box))
        assert ends == [pytest.approx(-0.3), inf] and ends[0] < -0.3


def test_rows_that_leave_two_columns_bound_neither():
    rows, defines = [[1, 3, -1], [-1, -2, -1]], np.array([2, 2], np.int32)
    view = view_of(make_form([0, 0, 0], None, rows, None, 1, defines=defines), np.zeros(3))
    assert np.isinf(view.implied(view.box)).all()


@pytest.mark.parametrize("kind", Cone)
def test_bounds_from_a_cone_keep_its_points(kind):
    rng = np.random.default_rng(14)
    for fixed in np.tile(~np.eye(3, dtype=bool), (30, 1)):
        s, _ = boundary_pair(rng, kind, 0.3)
        box = np.where(fixed, s, -inf), np.where(fixed, s, inf)
        form = make_form([0] * 3, None, -np.eye(3), None, 0, *box, cones=one_cone(kind))
        lower, upper = (view := view_of(form, np.zeros(3))).implied(view.box)
        assert (lower <= s).all() and (s <= upper).all()


def test_a_ceiling_leaves_room_for_rounding():
    rng = np.random.default_rng(15)
    for _ in range(100):
        form = make_form(rng.uniform(1, 2, 2), lower=0, constant=rng.uniform(-1e9, -2e8))
        form.lower[0] = rng.random()
        view = view_of(form, np.zeros(2))
        ceiling = form.constant + 5
        corner = [form.lower[0], cut_off(view, view.box, ceiling).upper[1]]
        assert ceiling <= exact_objective(form, corner) <= ceiling + 1e-4


@pytest.mark.parametrize(("limit", "span"), [(50, 0), (0, 50)])
def test_passing_slopes_on_is_paid_for(limit, span):
    # u + v equals limit - w, for a free pair that no single row can level.
    box = np.array([inf, inf, span])
    form = make_form([-1, -1, 0], None, [[3, 1, 2], [1, 3, 2]], 2 * limit, 2 * limit, -box, box)
    assert -1e4 < final_bound(form, point_of(form, 0)) <= -50


def test_a_ceiling_below_the_optimum_is_itself_the_bound():
    form = make_form([1, 1], G=[[1, 2]], row_lower=10, lower=0)
    rows = [[1, 2, 0, 0], [0, 0, 3, 1], [0, 0, 1, 3]]
    wider = make_form([1, 1, 0, 0], None, rows, [10, 0, 0], [inf, 0, 0], [0, 0, -inf, -inf])
    for x in (0.1, 1, 4):
        assert -inf < assess(form, x, -3).certificate.lower_bound <= 5
        assert -inf < final_bound(wider, point_of(wider, [x, x, 0, 0], [-3, 1e-3, 0])) <= 5


def test_columns_without_a_bound_are_named():
    form = make_form([1, 1, 0], G=[[1, 1, 0]], row_lower=1)
    claim = assess(form, [0.5, 0.5, 0], -1.001).certificate
    assert (claim.lower_bound, claim.gap, claim.unbounded_columns) == (-inf, inf, (0, 1))


# The test for optimal


def test_each_measure_can_fail_alone():
    form = make_form([0, 0, 0], np.diag([1, 1, 0]), [[1, 1, 0], [0, 1, 1]], [2, 3], [inf, 3])
    assert assess(form, [1, 1, 2], [-1, 0]).error < 1e-12
    assert assess(form, [1, 1, 2.001], [-1, 0]).error > 1e-4  # a row without a price
    assert assess(form, [1.0001, 0.9999, 2.0001], [-1, 0]).error > 1e-5  # the gap is only 1e-8
    assert assess(form, [1.001, 1.001, 1.999], [-1.001, 0]).error > 1e-4  # a priced row is slack
    bounded = make_form([1], lower=1)
    assert assess(bounded, 1, z=-1).error < 1e-12 < 1e-4 < assess(bounded, 1.001, z=-1).error


def test_a_small_violation_at_a_high_price_fails():
    form = make_form([1e4, -1e4], None, [[1, -1]], 1e-4, inf, [-inf, 1], [inf, 1])
    assert assess(form, [1 + 1e-4, 1], -1e4).error < 1e-6
    assert assess(replace(form, lower=np.full(2, -inf)), [1 + 0.999e-4, 1], -1e4).error > 1e-4


def test_multipliers_of_a_forbidden_sign_are_dropped():
    form = make_form([-1, 0], G=[[1, 1]], row_lower=1, lower=[1, 0], upper=[inf, 0])
    for y, z in [(1, [0, -1]), (0, [1, 0])]:
        found = assess(form, [1, 0], y, z)
        assert found.error > 0.1 and found.point.y <= 0 and found.point.z[0] <= 0


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_the_objectives_unit_does_not_matter(unit):
    form = make_form([0, 0], unit * np.eye(2), [[1, 1]], row_lower=2)
    assert assess(form, 1 + 1e-8, -unit).error < 1e-6 < assess(form, 1 + 1e-4, -unit).error


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_rows_unit_does_not_matter(unit):
    form = make_form([0, 0], G=[[unit, unit]], row_upper=2 * unit)
    assert assess(form, 1 + 1e-8).error < 1e-6 < assess(form, 1 + 1e-4).error


def test_offsets_and_constants_hide_no_decision():
    far = 1e6
    form = make_form(-far - np.array([4, 1]), np.eye(2), [[1, 1]], None, 2 * far + 3, constant=2e12)
    assert assess(form, [far + 3, far], 1).error < 1e-6
    assert assess(form, [far + 2.9, far - 0.1], 1.1).error > 1e-6
    assert assess(form, [far + 3.1, far + 0.1], 0.9).error > 1e-6
    assert assess(form, [far + 3.1, far - 0.1], 1).error > 1e-6
    unpriced = make_form([0, 0], G=[[1, 1]], row_upper=2 * far + 3, lower=far)
    assert assess(unpriced, far + 1.55).error > 1e-6


@pytest.mark.parametrize("top", [1, 1e20, inf])
def test_zero_rows_and_a_zero_optimum_pass_but_loose_bounds_excuse_nothing(top):
    form = make_form([1, 1, 0], None, [[1, -1, 0], [0, 1, -1]], 0, 0, [0, 0, -top], top)
    assert assess(form, [1e-11, 2e-11, 0], 1e-12, [-1, -1, 0]).error < 1e-6
    assert assess(form, [0, 0, 1e-4], 0, [-1, -1, 0]).error > 1e-6
    assert assess(form, 1e-5, 0, [-1, -1, 0]).error > 1e-6


def test_floors_follow_the_data_down():
    rows = [[1, -1, 0], [0, 1, -1]]
    form = make_form([1, 0, 0], None, rows, 0, 0, [0, -inf, -inf], [1e-8, inf, inf])
    assert assess(form, [0, 0, 1e-11], 0, [-1, 0, 0]).error > 1e-6
    assert assess(form, 1e-11, 0, [-1, 0, 0]).error > 1e-6
    assert assess(form, [1e-18, 0, 1e-18], 0, [-1, 0, 0]).error < 1e-6


def test_huge_multipliers_that_cancel_excuse_nothing():
    twice = [[1, -1], [1, -1]]
    assert assess(make_form([-1, 0], None, twice, 0, 0), 0, [1e12, -1e12]).error > 1e-6
    steep = make_form([-1, 0, 1e6], None, np.c_[twice, [0, 0]], 0, 0, [-inf, -inf, 0])
    assert assess(steep, 0, [1e12, -1e12], [0, 0, -1e6]).error > 1e-6
    chained = make_form([0, 0, -1], None, [[1, -1, 0], [1, -1, 0], [0, -1, 1]], 0, 0)
    assert assess(chained, 0, [1e12, -1e12, 1]).error > 1e-6
    slack = make_form([1, 0], None, twice, 0, 0, lower=[1, -inf])
    assert assess(slack, 1.01, [1e12, -1e12], [-1, 0]).error > 1e-6


def test_drifting_far_away_hides_no_violation():
    form = make_form([0, 0], None, [[1, -1], [1, -1]], [4590, -inf], [inf, 4510])
    assert assess(form, [1e8 + 4550, 1e8]).error > 5e-4


def test_without_an_objective_any_feasible_point_is_optimal():
    form = make_form([0, 0], G=[[1, 2]], row_lower=1, constant=42.0)
    found = assess(form, 1, -1e-3)
    assert found.error == 0 and found.certificate.lower_bound == 42


def test_a_huge_box_does_not_hold_up_an_optimum():
    form = make_form([1, 1], G=[[1, 1]], row_lower=1, lower=-1e12, upper=1e12)
    found = assess(form, 0.5, -1 + 1e-10)
    assert found.error < 1e-6 and found.certificate.gap > 1


# Cones


def in_cone(kind, s, alpha):
    """Decide membership in 60 digits."""
    with localcontext(prec=60):
        a, b, c = map(Decimal, s)
        if kind == Cone.SECOND_ORDER:
            return (b * b + c * c).sqrt() <= a
        if kind == Cone.EXPONENTIAL:
            return a <= b * (c / b).ln() if b > 0 < c else b == 0 and a <= 0 <= c
        alpha = Decimal(alpha)
        return a >= 0 and b >= 0 and abs(c) <= a**alpha * b ** (1 - alpha)


def in_dual(kind, y, alpha):
    with localcontext(prec=60):
        u, v, w = map(Decimal, y)
        if kind == Cone.EXPONENTIAL:
            return in_cone(kind, (u - v, -u, w), alpha)
        if kind == Cone.POWER:
            u, v = u / Decimal(alpha), v / (1 - Decimal(alpha))
        return in_cone(kind, (u, v, w), alpha)


def boundary_pair(rng, kind, alpha):
    """Return a point on the cone's boundary, and the normal there."""
    a, b, price = np.exp(rng.normal(size=3))
    if kind == Cone.SECOND_ORDER:
        return np.array([np.hypot(a, b), a, -b]), price * np.array([np.hypot(a, b), -a, b])
    if kind == Cone.EXPONENTIAL:
        r = np.log(a)
        return np.array([r * b, b, a * b]), price * np.array([-a, a * (r - 1), 1])
    c = a**alpha * b ** (1 - alpha)
    return np.array([a, b, c]), price * np.array([alpha * c / a, (1 - alpha) * c / b, -1])


@pytest.mark.parametrize("kind", Cone)
def test_cone_membership_is_decided_on_the_safe_side(kind):
    rng, cones = np.random.default_rng(7), one_cone(kind)
    for distance in np.repeat([0, 1e-12, 1e-6, 2], 150):
        s, y = (v + distance * rng.normal(size=3) for v in boundary_pair(rng, kind, 0.3))
        moved, excess, rounding = y.copy(), np.empty(3), np.full(3, rng.choice([0, distance]))
        move_into_duals(cones, moved)
        assert in_dual(kind, moved, 0.3)
        measure_cones(cones, s, rounding, y, np.ones(3), excess)
        assert excess[0] > 0 or in_cone(kind, s + 0.99 * rounding * rng.choice([-1, 1], 3), 0.3)
        if distance < 1:
            assert np.abs(moved - y).max() <= 1e3 * distance + 1e-11
            assert excess[0] <= 30 * distance + 1e-12


@pytest.mark.parametrize("kind", Cone)
def test_conic_bounds_are_true_and_tight(kind):
    rng = np.random.default_rng(8)
    for _ in range(40):
        s, y = boundary_pair(rng, kind, 0.3)
        # Minimise yᵀx over the cone, whose optimum is zero, with one bound to enclose the rest.
        lower, upper = np.full(3, -inf), 1.0 * s
        if kind == Cone.SECOND_ORDER:
            upper[1:] = inf
        elif kind == Cone.POWER:
            upper[2] = inf
        else:
            lower[0], upper[:2] = s[0], inf
        cones = one_cone(kind)
        form = make_form(y, None, -np.eye(3), None, 0, lower, upper, cones=cones, constant=1.0)
        best = point_of(form, s, y)
        assert certifier(form).assess(best).error < 1e-6
        for distance in (0, 1e-9, 1e-2, 1):
            bound = certifier(form).assess(nudged(rng, best, distance)).certificate.lower_bound
            assert 1 - 1e6 * distance - 1e-9 <= bound <= 1 + 1e-13


@pytest.mark.parametrize("kind", Cone)
def test_a_priced_cone_must_be_tight(kind):
    s, y = boundary_pair(np.random.default_rng(17), kind, 0.3)
    form = make_form(y, None, -np.eye(3), None, 0, cones=one_cone(kind))
    assert assess(form, s, y).error < 1e-6 < assess(form, s + 1e-3 * y, y).error


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_point_outside_a_terms_domain_has_no_gap():
    x = cp.Variable(2)
    form, _ = read_problem(
        cp.Problem(cp.Maximize(cp.log(x[0] - x[1]) + cp.log(x[1] - x[0] - 2)), [])
    )
    point = np.zeros(form.columns)
    point[np.setdiff1d(np.arange(form.columns), form.defines)] = 0, 1
    found = assess(form, point)
    assert found.certificate.gap == found.certificate.violation == inf and found.error >= 1


@pytest.mark.parametrize("kind", Cone)
def test_a_cones_violation_is_at_least_its_distance(kind):
    rng = np.random.default_rng(9)
    for s in 2 * rng.normal(size=(30, 3)):
        form = make_form(-s, np.eye(3), -np.eye(3), None, 0, cones=one_cone(kind))
        distance = np.linalg.norm(solve_with_clarabel(form)[1].x - s)
        claim = assess(form, s).certificate
        assert claim.violation >= distance - 1e-4
        assert claim.feasible == in_cone(kind, s, 0.3)


# feasible=True


def test_blended_points_meet_every_row_exactly():
    rng, blended = np.random.default_rng(10), 0
    for _ in range(150):
        form, curvature, best = planted(rng, rows=4, equalities=False, boxed=1)
        if Blender(without_objective(form), by_clarabel).interior() is None:
            continue
        judge = Certifier(form, curvature, feasible=True, solve=by_clarabel)
        for distance in (1, 1e-8, 1e-16):
            start = nudged(rng, best, distance)
            found = judge.assess(start)
            assert found.certificate.feasible and found.certificate.violation == 0
            assert max(exact_violations(form, found.point.x)) <= 0
            assert found.objective == pytest.approx(objective(form, found.point.x))
            assert np.abs(found.point.x - best.x).max() <= 1e4 * distance + 1e-10
        blended += 1
    assert blended > 120


def test_equalities_and_cones_survive_blending():
    rows = np.vstack([[1, 1, 1], np.zeros(3), -np.eye(3)[:2]])
    cones = one_cone(Cone.SECOND_ORDER)
    form = make_form([-3, -4, 0], None, rows, [1, -inf, -inf, -inf], [1, 1, 0, 0], cones=cones)
    x = assess(form, [0.6, 0.8001, -0.4001], feasible=True, solve=by_clarabel).point.x
    assert sum(rational(x[:2]) ** 2) <= 1
    assert x.sum() == pytest.approx(1) and x[1] == pytest.approx(0.8, abs=1e-3)


def test_without_an_interior_the_point_stays_and_is_not_called_feasible():
    form = make_form([0, 0], np.eye(2), [[0.1, 0.2], [0.1, 0.2]], [0.3, -inf], [inf, 0.3])
    assert Blender(without_objective(form), by_clarabel).interior() is None
    found = assess(form, [0.6, 1.2], [-6, 0], feasible=True, solve=by_clarabel)
    assert found.point.x.tolist() == [0.6, 1.2] and found.error < 1e-9
    assert not found.certificate.feasible


def test_a_search_for_the_interior_that_was_cut_short_blocks_optimal():
    form = make_form([0, 0], np.eye(2), [[1, 1]], row_lower=2)
    stopped = SimpleNamespace(status=Status.TIME_LIMIT, x=np.zeros(3), multipliers=np.zeros(1))
    assert assess(form, 1 - 1e-9, -1, feasible=True, solve=lambda _: stopped).error >= 1
    assert assess(form, 1 - 1e-9, -1, feasible=True, solve=by_clarabel).error < 1e-6


def test_the_users_rows_are_proved_through_rounded_definitions():
    rng = np.random.default_rng(11)
    for _ in range(60):
        # t = a u - b v is lifted, and the user asks for t ≤ 1.
        a, b = rng.uniform(1, 2, 2)
        rows, defines = [[a, -b, -1], [0, 0, 1]], np.array([2, -1], np.int32)
        form = make_form([0, 0, -1], None, rows, [0, -inf], [0, 1], defines=defines)
        x = [1e6 * b + 1 / a, 1e6 * a, 0]
        for wanted in (False, True):
            found = assess(form, x, feasible=wanted, solve=by_clarabel)
            u, v, _ = rational(found.point.x)
            assert found.certificate.feasible == wanted
            assert not wanted or 1 - 1e-7 <= Fraction(a) * u - Fraction(b) * v <= 1
        assert assess(form, [0.1, 0.3, 7]).certificate.feasible
        assert assess(form, [0.1, 0.3, 7]).objective == pytest.approx(0.3 * b - 0.1 * a)


def test_a_row_that_overflows_at_no_cost_is_not_optimal():
    form = make_form([0, 0, 0], np.diag([0, 0, 1]), [[4, -4, 1]], 0, 0)
    assert certifier(form).assess(point_of(form, [1e308, 1e308, 0])).error == inf
