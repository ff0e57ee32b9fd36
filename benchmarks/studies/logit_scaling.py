"""Stephensen's (2016) experiment: `python -m benchmarks.studies.logit_scaling`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import jaxsynth
from benchmarks import harness, pages

METHODS = ("biproportional", "newton_sampled", "newton", "auto")
SHARES = np.array([0.05, 0.25, 0.35, 0.35])


def population(size=1_000_000, seed=0):
    """The softmax of four normals, with the means and variances of the paper's footnote 5."""
    deviations = np.sqrt([0.8, 0.5, 0.5, 0.8])
    return softmax(np.random.default_rng(seed).normal([-3, -1, 0, -0.2], deviations, (size, 4)), 1)


def check(probabilities, targets, tol=1e-10, groups=None):
    """Assert, in float64 and on the host, that every target is met."""
    p, targets = np.asarray(probabilities), np.asarray(targets, float)
    ids = np.zeros(len(p), int) if groups is None else np.asarray(groups)
    for outcome, target in enumerate(targets.T):
        column = p[:, outcome].astype(float)
        achieved = column.sum() if groups is None else np.bincount(ids, column)
        assert (np.abs(achieved - target) <= tol * np.bincount(ids)).all()


def compare_methods(size=1_000_000, tol=1e-10):
    """For each method, its result and the median seconds of a warm call."""
    p, targets = jnp.asarray(population(size)), jnp.asarray(SHARES * size)
    measured = {}
    for method in METHODS:
        contender = harness.Contender(
            method,
            lambda method=method: jaxsynth.logit_scale(p, targets, method=method, tol=tol),
            lambda fit: check(fit.probabilities, targets, tol),
        )
        seconds = harness.time_calls(contender)[1]
        measured[method] = contender.run(), seconds
    return measured


def projection(key, growth, *, years=50, size=10_000, groups=100):
    """A labour market whose employment rate is aligned each year, in each group.

    Skill grows with the chance of work, and by luck. Returns the mean skill at the end, and
    whether every alignment converged.
    """
    group = jnp.arange(size) % groups
    sizes = jnp.bincount(group, length=groups)

    def year(skill, inputs):
        key, time = inputs
        rate = jax.nn.sigmoid(growth * time)
        fit = jaxsynth.logit_scale_binary(skill, rate * sizes, groups=group, logits=True)
        luck = 0.3 * jax.random.normal(key, (size,))
        return 0.9 * skill + 0.2 * fit.probabilities**2 + luck, fit.converged.all()

    steps = jax.random.split(key, years), jnp.arange(years)
    skill, converged = jax.lax.scan(year, jnp.zeros(size), steps)
    return skill.mean(), converged.all()


def main():
    jax.config.update("jax_enable_x64", True)
    measured = compare_methods()
    ratios = {
        name: seconds / measured["biproportional"][1] for name, (_, seconds) in measured.items()
    }
    rows = [
        [
            f"`{name}`",
            int(fit.iterations),
            harness.duration(seconds),
            f"{ratios[name]:.2f}",
            ", ".join(f"{shift:.6f}" for shift in fit.shifts),
        ]
        for name, (fit, seconds) in measured.items()
    ]
    header = ["Method", "Iterations", "Time", "Time over `biproportional`", "φ"]
    content = pages.table(header, rows)
    pages.write_section("alignment.md", "logit-scaling", content)
    print(content)


if __name__ == "__main__":
    main()
