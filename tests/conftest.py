from functools import partial

import pytest
from hypothesis import HealthCheck, settings

from dualdecomp.solver import solve_form
from dualdecomp.solver.policy import Policy

# Seeded, and without a deadline: the first example pays for compilation.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture
def use_policy(monkeypatch):
    """Make `dualdecomp.solve` follow a policy with the given fields."""

    def use(**fields):
        monkeypatch.setattr(
            "dualdecomp.solver.solve_form", partial(solve_form, policy=Policy(**fields))
        )

    return use


@pytest.fixture(params=["active_set", "quasi_newton", "general"])
def method(request, monkeypatch):
    """Send a small problem down each of the controller's three paths."""
    if request.param != "active_set":
        monkeypatch.setattr("dualdecomp.mpc.planner.Condensed.of", lambda *given: None)
    if request.param == "general":
        monkeypatch.setattr("dualdecomp.mpc.planner.Decomposed.of", lambda horizon: None)
    return request.param
