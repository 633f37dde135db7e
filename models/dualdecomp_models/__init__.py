"""Ready models, to run by name or to copy: `python -m dualdecomp_models NAME`.

Each is a module with three functions. `build(size, seed, ...)` makes the model from your arrays,
with seeded synthetic data for those you leave out. `solve(model, **options)` solves it, and
`plot(model, outcome)` returns a Matplotlib figure.
"""

MODELS = {
    "ev_charging": "a day of charging under one site limit (CVXPY)",
    "bandwidth": "fair rates for flows that share links (CVXPY)",
    "reservoirs": "a storage LP: hydro plants meet a week's demand (CVXPY)",
    "crop_plan": "a stochastic LP: sow before the harvest is known (CVXPY)",
    "dispatch": "economic dispatch of ramp-limited plants (Pyomo)",
    "buildings": "heat pumps under a common power cap (Pyomo)",
    "power_grid": "frequency control of a meshed grid (mpc)",
    "traffic_ring": "a ring road under the guaranteed scheme (mpc)",
}

__all__ = ["MODELS"]
