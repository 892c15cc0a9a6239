"""Tests run in float64; float32 tests pass float32 inputs."""

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    # xdist would hand out the files with the fewest tests last, and those compile the most.
    config.option.loadscopereorder = False
