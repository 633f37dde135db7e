"""The CVXPY adapter."""
