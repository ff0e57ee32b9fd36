"""Figures 5 to 8 of Smith, Lovelace and Birkin (2017): the p-values of sampled populations.

`python -m benchmarks.studies.p_values` rewrites the table in docs/integers.md.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import pages

DENSITIES = (1, 3, 10, 100)
METHODS = ("pseudorandom", "sequential", "ranks")
LEVELS = 10


def populations(density, method, members=10_000, xp=np):
    """Tables of 10 × 10 equally likely states, with `density` people to a state."""
    margin = xp.full(LEVELS, LEVELS * density)
    key = 0 if method == "pseudorandom" else None
    return jaxsynth.qiws([margin, margin], members=members, skip=1, key=key, method=method)


def p_values(density, method, members=10_000, xp=np):
    """The values behind one histogram."""
    return np.asarray(populations(density, method, members, xp).p_value)


def summary(density, method):
    sampled = populations(density, method, xp=jnp)
    p, counts = np.asarray(sampled.p_value), np.asarray(sampled.counts)
    bins = np.histogram(p, [0, 0.2, 0.4, 0.6, 0.8, 1])[0]
    return [
        density,
        f"`{method}`",
        *(f"{100 * n / len(p):.1f}%" for n in bins),
        f"{np.mean(sampled.chi2):.1f}",
        f"{np.sqrt(counts.var(axis=0).mean()):.2f}",
        f"{len(np.unique(counts, axis=0)):,}",
    ]


def main():
    jax.config.update("jax_enable_x64", True)
    bins = ["p < 0.2", "0.2–0.4", "0.4–0.6", "0.6–0.8", "p ≥ 0.8"]
    header = ["Density", "Method", *bins, "Mean χ²", "SD of a cell", "Distinct tables"]
    rows = [summary(density, method) for density in DENSITIES for method in METHODS]
    pages.write_section("integers.md", "p-values", pages.table(header, rows))


if __name__ == "__main__":
    main()
