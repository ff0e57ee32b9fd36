"""How many outcomes a small change moves, and how far `sort` is from the aligned chances.

`python -m benchmarks.studies.stability` rewrites both tables in docs/alignment.md.
"""

import numpy as np

import jaxsynth
from benchmarks import pages

SIZE, GROUPS = 10_000, 10
SHARES = np.array([0.5, 0.3, 0.2])


def _drawn(method, seed, p, groups, ids):
    """Each group's counts are the same shares of its size."""
    if method == "independent":
        return jaxsynth.draw_outcomes(seed, p, ids=ids)
    edges = np.round(np.bincount(groups)[:, None] * SHARES.cumsum())
    counts = np.diff(edges, prepend=0)
    return jaxsynth.draw_outcomes(seed, p, counts=counts, groups=groups, ids=ids, method=method)


def changed_outcomes(method, change, seed):
    """Among those who are in both runs. The second has its rows in another order."""
    rng = np.random.default_rng(seed)
    p, groups = rng.dirichlet([2] * 3, SIZE), rng.integers(GROUPS, size=SIZE)
    before, ids = _drawn(method, seed, p, groups, np.arange(SIZE)), rng.permutation(SIZE)
    if change == "people":
        groups[ids[:5]] = (groups[ids[:5]] + 1) % GROUPS
        ids = ids[:-5]
    else:
        p = p * rng.lognormal(0, 0.01, p.shape)
        p /= p.sum(axis=1, keepdims=True)
    return np.count_nonzero(_drawn(method, seed, p[ids], groups[ids], ids) != before[ids])


def sort_bias(size, members=2_000_000):
    """The largest gap between a chance and the aligned one, among five kinds of people."""
    kinds = np.random.default_rng(0).dirichlet([1] * 3, 5)
    p, counts = np.tile(kinds, (size // 5, 1)), (size * np.array([0.4, 0.4, 0.2])).round()
    drawn = jaxsynth.draw_outcomes(0, p, counts=counts, method="sort", members=members // size)
    seen = np.stack([(drawn.reshape(-1, 5) == k).mean(axis=0) for k in range(3)], axis=1)
    return np.abs(seen - jaxsynth.logit_scale(p, counts).probabilities[:5]).max()


def main():
    def cell(method, change):
        found = [changed_outcomes(method, change, seed) for seed in range(30)]
        return f"{np.mean(found):.0f} ({max(found)})"

    header = ["Draw", "5 leave and 5 change group", "Each probability moves by about 1%"]
    rows = [
        [name, *(cell(name.strip("`"), change) for change in ("people", "probabilities"))]
        for name in ("independent", "`sort`", "`pivotal`")
    ]
    pages.write_section("alignment.md", "stability", pages.table(header, rows))
    sizes = 5, 10, 20, 50, 200
    row = ["Largest error of a chance", *(f"{sort_bias(size):.3f}" for size in sizes)]
    table = pages.table(["People in the group", *map(str, sizes)], [row])
    pages.write_section("alignment.md", "sort-bias", table)


if __name__ == "__main__":
    main()
