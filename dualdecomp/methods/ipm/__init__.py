"""A primal-dual interior-point method, for whatever the dual methods cannot finish."""
