"""Settings shared by the tests and the doctests, fixed before any of them runs."""

import jax
from hypothesis import HealthCheck, settings

# Tests of JAX's default precision ask for it with `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
