"""Special functions, which the array API lacks."""

import jax.numpy as jnp
import jax.scipy.special as jax_special

from jaxsynth._backend.arrays import Array, constant, is_jax, is_torch, namespace, to_numpy

_MANY_DEGREES = 1000


def chi_square_tail(statistic: Array, dof: Array) -> Array:
    """The chance that χ² exceeds `statistic`. Both arguments are positive floats."""
    if is_torch(statistic):
        return namespace(statistic).special.gammaincc(dof.detach() / 2, statistic / 2)
    if not is_jax(statistic):
        from scipy.special import chdtrc  # slow to import

        return constant(chdtrc(to_numpy(dof), to_numpy(statistic)), statistic)
    if statistic.dtype == jnp.float64:
        return jax_special.gammaincc(dof / 2, statistic / 2)
    # In float32, JAX's gamma function loses a digit for each digit of `dof`. Wilson and Hilferty's
    # cube root is then the more accurate.
    many = dof > _MANY_DEGREES
    variance = 2 / (9 * dof)
    root = jnp.expm1(jnp.log1p((statistic - dof) / dof) / 3)
    normal = jax_special.ndtr(-(root + variance) / jnp.sqrt(variance))
    exact = jax_special.gammaincc(jnp.where(many, 1, dof / 2), statistic / 2)
    return jnp.where(many, normal, exact)
