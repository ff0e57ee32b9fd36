"""Sobol points, and integer populations sampled with them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks.harness import Contender, workload


@workload("Sobol, 2²⁰ points × 8")
def sobol():
    n, dim = 2**20, 8

    def is_a_net(points):
        assert (np.sort(np.asarray(points), axis=0) * n == np.arange(n)[:, None]).all()

    def is_filled(array):
        assert (np.asarray(array) == 0.5).all()

    yield Contender("jaxsynth", lambda: jaxsynth.sobol(n, dim), is_a_net)
    yield Contender("jaxsynth on NumPy", lambda: jaxsynth.sobol(n, dim, xp=np), is_a_net)
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False)
    yield Contender("SciPy", lambda: engine.reset().random(n), is_a_net, target="≥ 1.7×")
    fill = jax.jit(lambda value: jnp.full((n, dim), value))
    yield Contender("filling the array, JAX", lambda: fill(0.5), is_filled, target="≥ 0.83×")
    name = "filling the array, NumPy"
    yield Contender(name, lambda: np.full((n, dim), 0.5), is_filled, target="≥ 0.83×")


def against_humanleague(shape, people, members, target, rival_members):
    rng = np.random.default_rng(0)
    margins = [rng.multinomial(people, np.ones(levels) / levels) for levels in shape]

    def meets_margins(counts):
        tables = np.asarray(counts).reshape(-1, *shape)
        for axis, margin in enumerate(margins, 1):
            others = tuple(a for a in range(1, tables.ndim) if a != axis)
            assert (tables.sum(others) == margin).all()

    def ours(convert, method):
        given = [convert(margin) for margin in margins]
        return lambda: jaxsynth.qiws(given, members=members, method=method).counts

    yield Contender("jaxsynth", ours(jnp.asarray, "sequential"), meets_margins)
    import humanleague

    axes = [np.array([axis]) for axis in range(len(shape))]
    yield Contender(
        "humanleague `qis`",
        lambda: [humanleague.qis(axes, margins)[0] for _ in range(rival_members)],
        meets_margins,
        scale=members / rival_members,
        target=target,
    )
    yield Contender("jaxsynth, `ranks`", ours(jnp.asarray, "ranks"), meets_margins)
    yield Contender("jaxsynth, `ranks` on NumPy", ours(np.asarray, "ranks"), meets_margins)


@workload("QIWS of 10 × 10, 1,000 people, 10,000 members")
def qiws_ensemble():
    yield from against_humanleague((10, 10), 1000, 10_000, "≥ 20×", 1000)


@workload("QIWS of 2 × 12 × 8 × 6 × 14, 5,000 people, 1,000 members")
def qiws_five_axes():
    yield from against_humanleague((2, 12, 8, 6, 14), 5000, 1000, "≥ 20×", 100)


@workload("QIWS of 10 × 10, 1,000,000 people, one member")
def qiws_million():
    yield from against_humanleague((10, 10), 1_000_000, 1, "≥ 10×", 1)


@workload("QIWS of 10 × 10, 1,000,000 people, 500 members; their points would fill 4 GB")
def qiws_memory():
    def sample(people):
        margins = [jnp.full(10, people // 10)] * 2
        return lambda: jaxsynth.qiws(margins, members=500)

    def converged(sampled):
        assert sampled.converged.all()

    yield Contender("jaxsynth", sample(1_000_000), converged)
    yield Contender("jaxsynth, 100,000 people", sample(100_000), converged, target="about 0.1×")
