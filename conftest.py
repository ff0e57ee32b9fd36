"""Settings shared by the tests and the doctests, fixed before any of them runs."""

import os
import tempfile

import jax
from hypothesis import HealthCheck, settings

# Tests of JAX's default precision ask for it with `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)

# The commands that the tests start leave the user's own cache of compiled programs alone.
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHE.name

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
