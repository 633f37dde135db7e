"""One convex expression for each of CVXPY's atoms that needs no PSD cone.

Each takes a vector of four entries, and is finite where all of them are positive.
"""

import warnings

import cvxpy as cp
import numpy as np

BACKENDS = ["CPP", "SCIPY", "COO"] + ["DIFFENGINE"] * hasattr(
    cp.settings, "DIFFENGINE_CANON_BACKEND"
)
MIX = np.array([[1.0, 0.5, 0.0, 0.2], [0.0, 1.0, 2.0, 0.1], [0.3, 0.0, 0.4, 1.0]])
MIDDLE = np.array([1.0, 0.4, 2.0, 1.3])


def square_of(x):
    return cp.reshape(x, (2, 2), order="F")


ATOMS = {
    "abs": lambda x: cp.abs(2 * x - MIDDLE),
    "abs_mixed": lambda x: cp.abs(MIX @ x - 2),
    "cummax": lambda x: cp.cummax(x),
    "cumsum": lambda x: cp.abs(cp.cumsum(x) - 2),
    "dotsort": lambda x: cp.dotsort(x, np.array([3.0, 1.0, 1.0])),
    "entr": lambda x: -cp.entr(x),
    "entr_mixed": lambda x: -cp.entr(MIX @ x),
    "exp": lambda x: cp.exp(1 - 2 * x),
    "exp_of_abs": lambda x: cp.exp(cp.abs(x - MIDDLE)),
    "geo_mean": lambda x: -cp.geo_mean(x),
    "geo_mean_exact": lambda x: -cp.geo_mean(x, [1, 2, 3, 1], approx=False),
    "geo_mean_of_three": lambda x: -cp.geo_mean(x[:3], [1, 2, 4]),
    "harmonic_mean": lambda x: -cp.harmonic_mean(x),
    "huber": lambda x: cp.huber(x - MIDDLE, 0.3),
    "huber_mixed": lambda x: cp.huber(MIX @ x - 2),
    "inv_pos": lambda x: cp.inv_pos(x),
    "inv_prod": lambda x: cp.inv_prod(x[:3]),
    "kl_div": lambda x: cp.kl_div(x, MIDDLE),
    "kl_div_pair": lambda x: cp.kl_div(x[:2], x[2:]),
    "log": lambda x: -cp.log(x),
    "log1p": lambda x: -cp.log1p(3 * x),
    "log_mixed": lambda x: -cp.log(MIX @ x),
    "log_of_min": lambda x: -cp.log(cp.min(x)),
    "log_sum_exp": lambda x: cp.log_sum_exp(MIX @ x),
    "log_sum_exp_axis": lambda x: cp.log_sum_exp(square_of(x), axis=1),
    "logistic": lambda x: cp.logistic(1 - 3 * x),
    "logistic_mixed": lambda x: cp.logistic(2 - MIX @ x),
    "max": lambda x: cp.max(cp.abs(square_of(x) - 1), axis=0),
    "maximum": lambda x: cp.maximum(2 * x - 1, 1 - x),
    "maximum_of_three": lambda x: cp.maximum(x[:2], x[2:], 1),
    "minimum": lambda x: -cp.minimum(x, MIDDLE),
    "norm1": lambda x: cp.norm1(x - MIDDLE),
    "norm2": lambda x: cp.norm2(MIX @ x - 1),
    "norm2_axis": lambda x: cp.norm(square_of(x) - 0.1, 2, axis=1),
    "norm2_squared": lambda x: cp.norm2(x - MIDDLE) ** 2,
    "norm_inf": lambda x: cp.norm_inf(x - MIDDLE),
    "pnorm": lambda x: cp.pnorm(x - MIDDLE, 3),
    "pnorm_concave": lambda x: -cp.pnorm(x, 0.4),
    "pnorm_exact": lambda x: cp.pnorm(x - MIDDLE, 1.7, approx=False),
    "pos": lambda x: cp.pos(x - MIDDLE),
    "pos_squared": lambda x: cp.sum_squares(cp.pos(x - MIDDLE)),
    "power_0.3": lambda x: -cp.power(x, 0.3),
    "power_1.5": lambda x: cp.power(x, 1.5),
    "power_3": lambda x: cp.power(x, 3),
    "power_4": lambda x: cp.power(x - MIDDLE, 4),
    "power_5_mixed": lambda x: cp.power(MIX @ x / 3, 5),
    "power_-2": lambda x: cp.power(x, -2),
    "power_exact_0.7": lambda x: -cp.power(x, 0.7, approx=False),
    "power_exact_2.5": lambda x: cp.power(x, 2.5, approx=False),
    "power_exact_4": lambda x: cp.power(x - MIDDLE, 4, approx=False),
    "power_exact_-0.5": lambda x: cp.power(x, -0.5, approx=False),
    "quad_form": lambda x: cp.quad_form(x - MIDDLE, MIX.T @ MIX),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[:3] - 2, x[3]),
    "rel_entr": lambda x: cp.rel_entr(x[:2], x[2:]),
    "sqrt": lambda x: -cp.sqrt(x),
    "sqrt_shifted": lambda x: -cp.sqrt(3 * x + 0.1),
    "square": lambda x: cp.square(x - MIDDLE),
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "sum_largest_of_abs": lambda x: cp.pos(cp.sum_largest(cp.abs(x - MIDDLE), 2) - 0.1),
    "sum_squares": lambda x: cp.sum_squares(MIX @ x - 1),
    "tv": lambda x: cp.tv(x),
    "xexp": lambda x: cp.xexp(cp.abs(x)),
}
#: These keep an inner column that settling leaves alone, so it gives a bound and not the value.
INEXACT = {"dotsort", "huber", "huber_mixed", "sum_largest", "sum_largest_of_abs"}


def total(name, x):
    return cp.sum(ATOMS[name](x))


def quietly(call, *arguments, **keywords):
    """CVXPY warns of limits, of towers, and of the infinite bounds that it multiplies."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call(*arguments, **keywords)
