import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import commands
from benchmarks.harness import Contender, workload
from benchmarks.studies.logit_scaling import SHARES, check, population, projection

SIZE = 1_000_000


def aligned(name, p, targets, tol=1e-10, target="", **options):
    def checked(fit):
        assert fit.converged.all()
        check(fit.probabilities, targets, tol, options.get("groups"))

    return Contender(
        name, lambda: jaxsynth.logit_scale(p, targets, **options), checked, target=target
    )


@workload("logit scaling of 1,000,000 × 4")
def logit_scaling():
    host, targets = population(), SHARES * SIZE
    p = jnp.asarray(host)
    yield aligned("jaxsynth", p, jnp.asarray(targets))

    import ot

    # POT stops on the Euclidean length of the misses, in counts.
    ones, cost = np.ones(SIZE), -np.log(host)
    yield Contender(
        "POT `sinkhorn`",
        lambda: ot.sinkhorn(ones, targets, cost, 1.0, stopThr=1e-10 * SIZE),
        lambda plan: check(plan, targets),
        target="≥ 10×",
    )
    yield aligned("jaxsynth on NumPy arrays", host, targets)
    yield Contender(
        "one copy of the input", p.copy, lambda copy: np.testing.assert_array_equal(copy, host)
    )


@workload("logit scaling of 1,000,000 × 4 as one group")
def logit_scaling_groups():
    p, rng = jnp.asarray(population()), np.random.default_rng(1)
    groups = rng.choice(1000, SIZE, p=rng.dirichlet([5] * 1000))
    yield aligned("jaxsynth", p, jnp.asarray(SHARES * SIZE))
    targets = jnp.asarray(np.bincount(groups)[:, None] * SHARES)
    name = "jaxsynth, 1,000 unequal groups in random order"
    yield aligned(name, p, targets, groups=jnp.asarray(groups), target="≤ 3×")


@workload("logit scaling of 30,000,000 × 4 in float32, checked in float64")
def logit_scaling_float32():
    p = jnp.asarray(np.concatenate([population(seed=i).astype("float32") for i in range(30)]))
    groups = np.random.default_rng(1).integers(1000, size=len(p), dtype="int32")
    yield aligned("jaxsynth", p, jnp.asarray(SHARES * len(p), "float32"), 1e-5)
    targets = jnp.asarray(np.bincount(groups)[:, None] * SHARES, "float32")
    yield aligned("jaxsynth, 1,000 groups", p, targets, 1e-5, groups=jnp.asarray(groups))


@workload("an exact draw of 4 outcomes for 1,000,000 people")
def exact_draws():
    p, counts = jnp.asarray(population()), np.round(SHARES * SIZE).astype(int)

    def near(drawn, within):
        assert np.abs(np.bincount(drawn) - counts).max() <= within

    yield Contender(
        "jaxsynth",
        lambda: jaxsynth.draw_outcomes(0, p, counts=counts),
        lambda drawn: near(drawn, 0),
    )
    yield Contender(
        "jaxsynth, aligned but independent",
        lambda: jaxsynth.draw_outcomes(0, jaxsynth.logit_scale(p, counts).probabilities),
        lambda drawn: near(drawn, 2000),
    )


@workload("50 years × 100 members × 1,000 people in 10 groups, aligned inside `scan`")
def aligned_projection():
    keys = jax.random.split(jax.random.key(0), 100)

    def mean_skill(growth):
        skill, converged = jax.vmap(lambda key: projection(key, growth, size=1000, groups=10))(keys)
        return skill.mean(), converged.all()

    def all_converged(result):
        assert result[1]

    def with_slope(result):
        all_converged(result[0])
        assert result[1] > 0

    value, both = jax.jit(mean_skill), jax.jit(jax.value_and_grad(mean_skill, has_aux=True))
    yield Contender("jaxsynth", lambda: value(0.01), all_converged)
    yield Contender("jaxsynth, with the gradient", lambda: both(0.01), with_slope)


def binary_draw(name, method, p, events):
    def exact(drawn):
        assert int(drawn.sum()) == events

    options = {"counts": events, "binary": True, "method": method}
    return Contender(name, lambda: jaxsynth.draw_outcomes(0, p, **options), exact)


@workload("an exact draw of one event for 1,000,000 people, by `sort`")
def sorted_draw():
    p, events = population()[:, 1].copy(), SIZE // 4
    yield (ours := binary_draw("jaxsynth", "sort", jnp.asarray(p), events))

    def by_hand():
        keys = np.log(p / (1 - p)) + np.random.default_rng(0).logistic(size=SIZE)
        drawn = np.zeros(SIZE, int)
        drawn[np.argpartition(-keys, events)[:events]] = 1
        return drawn

    yield Contender("NumPy: noise, then `argpartition`", by_hand, ours.check, target="≥ 1×")
    yield binary_draw("jaxsynth on NumPy arrays", "sort", p, events)


_EARLIER = """
import sys, jax, numpy as np, jaxsynth
jax.config.update("jax_enable_x64", True)
p = jax.numpy.asarray(np.load("p.npy"))
for line in sys.stdin:
    print(int(jaxsynth.draw_outcomes(0, p, counts=int(line), binary=True).sum()), flush=True)
"""


@workload("the same by `pivotal`")
def pivotal_draw():
    p, events = population()[:, 1].copy(), SIZE // 4
    yield binary_draw("jaxsynth", "pivotal", jnp.asarray(p), events)
    with tempfile.TemporaryDirectory() as scratch:
        root = commands.first_release(Path(scratch))
        np.save(root / "p.npy", p)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", _EARLIER], cwd=root, **pipes) as process:

            def earlier():
                print(events, file=process.stdin, flush=True)
                return int(process.stdout.readline())

            def exact(count):
                assert count == events

            yield Contender("release 0.1.0", earlier, exact, target="≥ 3×")
