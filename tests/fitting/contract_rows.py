from jaxsynth import expand, ipf, lp_fit, qp_fit, relative_entropy, tabulate, total_variation
from tests.contract import Row


def two_way(rng, size):
    seed, table = rng.uniform(0.5, 2, (2, size, size + 1))
    return seed, table.sum(axis=1), table.sum(axis=0)


def fitting(function, **options):
    return Row(
        function,
        two_way,
        lambda seed, *margins: function(seed, margins, ndim=2),
        batched=(0, 1, 2),
        output=lambda fit: fit.table,
        **options,
    )


def divergence(function):
    return Row(
        function,
        lambda rng, size: rng.uniform(0.5, 2, (2, size, 3)),
        lambda p, q: function(p, q, ndim=2),
        batched=(0, 1),
        differentiable=(0, 1),
    )


ROWS = [
    fitting(ipf, differentiable=(0, 1, 2)),
    fitting(qp_fit, differentiable=(0, 1, 2)),
    fitting(lp_fit),
    divergence(relative_entropy),
    divergence(total_variation),
    Row(
        tabulate,
        lambda rng, size: (rng.integers(0, (2, 3), (4 * size, 2)), rng.random(4 * size)),
        lambda codes, weights: tabulate(codes, (2, 3), weights=weights),
        batched=(0, 1),
        differentiable=(1,),
    ),
    Row(
        expand,
        lambda rng, size: [rng.integers(0, 3, (size, 2))],
        lambda counts: expand(counts, size=20, ndim=2),
    ),
]
