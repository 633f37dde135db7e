"""A primal-dual interior-point method, for whatever gradient steps cannot finish."""

from dualdecomp.methods.ipm.method import Newton

__all__ = ["Newton"]
