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
