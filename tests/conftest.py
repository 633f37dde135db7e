from hypothesis import HealthCheck, settings

# Seeded, and without a deadline: the first example pays for compilation.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
