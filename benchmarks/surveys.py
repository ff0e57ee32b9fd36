"""Made-up calibrations as surveys and tax models have them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special

LEVELS = 51, 36, 8, 10, 20, 7, 18


class Calibration(NamedTuple):
    incidence: scipy.sparse.csr_array
    targets: np.ndarray
    weights: np.ndarray


def one_hot(codes, levels, values=1.0):
    entries = np.broadcast_to(values, codes.shape).astype(float)
    matrix = scipy.sparse.csr_array((entries, (np.arange(len(codes)), codes)), (len(codes), levels))
    matrix.eliminate_zeros()
    return matrix


def unequal(rng, scores, levels):
    """Normal scores cut into levels whose shares differ about tenfold."""
    shares = rng.lognormal(0, 0.7, levels)
    return np.searchsorted(np.cumsum(shares / shares.sum())[:-1], scipy.special.ndtr(scores))


def survey(records=100_000):
    """Seven correlated variables, whose levels answer the survey at different rates."""
    rng = np.random.default_rng(0)
    scores = 0.6 * rng.normal(size=records) + 0.8 * rng.normal(size=(len(LEVELS), records))
    codes = [unequal(rng, own, levels) for own, levels in zip(scores, LEVELS, strict=True)]
    incidence = scipy.sparse.hstack(list(map(one_hot, codes, LEVELS)), format="csr")
    weights = rng.lognormal(5, 0.5, records)
    factors = np.exp(incidence @ rng.normal(0, 0.1, sum(LEVELS))).clip(0.55, 1.9)
    return codes, Calibration(incidence, (weights * factors) @ incidence, weights)


def replicates(weights, count=80):
    return weights * np.random.default_rng(1).choice([0.5, 1.5], (count, len(weights)))


def tax_model(records=100_000, local=True):
    """Amounts and counts of 12 incomes: in all, by band and, if `local`, by state and area.

    That is 500 targets, or 2,800. The first 20 are national totals, of each income and of eight
    sums of them, and are off by 2 to 10%.
    """
    rng = np.random.default_rng(0)
    means = rng.normal(size=records)
    incomes = []
    for number, share in enumerate([0.9, 0.7, *np.geomspace(0.52, 0.06, 10)]):
        has = 0.5 * means + 0.87 * rng.normal(size=records) > scipy.special.ndtri(1 - share)
        sign = np.where((number % 4 == 3) & (rng.random(records) < 0.25), -1, 1)
        incomes.append(
            has * sign * np.exp(10 - number / 4 + 0.7 * means + rng.normal(size=records))
        )
    measures = [x for income in incomes for x in (income, income != 0)]
    bands = np.argsort(np.argsort(sum(incomes))) * 20 // records
    national = [*incomes, *(sum(incomes[:count]) for count in range(5, 13))]
    parts = [one_hot(0 * bands, 1, x) for x in national]
    parts += [one_hot(bands, 20, x) for x in measures]
    if local:
        areas = unequal(rng, rng.normal(size=records), 269)
        parts += [one_hot(areas * 51 // 269, 51, x) for x in measures]
        parts += [one_hot(areas, 269, x) for x in measures[:4]]
    incidence = scipy.sparse.hstack(parts, format="csr")
    weights = rng.lognormal(7, 0.5, records)
    targets = (
        weights * np.exp(0.2 * means + rng.normal(0, 0.4, records)).clip(0.15, 8)
    ) @ incidence
    targets[:20] *= 1 + rng.choice([-1, 1], 20) * rng.uniform(0.02, 0.1, 20)
    return Calibration(incidence, targets, weights)


def small_areas(records=300_000, areas=1_000):
    """In each area, three attributes of ten levels: 30 controls an area, and two for the nation."""
    rng = np.random.default_rng(0)
    area = rng.integers(0, areas, records)
    scores = 0.6 * rng.normal(size=records) + 0.8 * rng.normal(size=(3, records))
    levels = (10 * scipy.special.ndtr(scores)).astype(int)
    parts = [one_hot(10 * area + own, 10 * areas) for own in levels]
    parts += [one_hot(0 * area, 1, x) for x in rng.lognormal(9 + scores[:2], 0.5)]
    incidence, weights = scipy.sparse.hstack(parts, format="csr"), rng.lognormal(5, 0.5, records)
    return Calibration(incidence, (weights * rng.lognormal(0, 0.5, records)) @ incidence, weights)


def knox(folder, area):
    """The arguments of `synthesize` for one area of the American Community Survey."""

    def read(name):
        return pd.read_csv(folder / f"{name}_{area}.csv.gz", dtype={"GEOID": str, "SERIALNO": str})

    sample = pd.concat([read("cind"), read("wt")["0"].rename("weight")], axis=1)
    levels = {"block_group": 2, "tract": 1}
    controls, errors = (
        {level: read(f"{kind}{n}").rename(columns={"GEOID": level}) for level, n in levels.items()}
        for kind in ("cg", "sg")
    )
    spec = pd.DataFrame(
        {
            "target": name,
            "geography": level,
            "seed_table": "households",
            "importance": 1,
            "control_field": name,
            "expression": f"households[{name!r}]",
        }
        for level in levels
        for name in sample.columns[1:-1]
    )
    groups = controls["block_group"]["block_group"]
    return {
        "sample": sample,
        "controls": controls,
        "standard_errors": errors,
        "spec": spec,
        "crosswalk": pd.DataFrame({"block_group": groups, "tract": groups.str[:-1]}),
        "weight": "weight",
        "household_id": "SERIALNO",
    }


def knox_scores(given, drawn):
    """From rows of `block_group`, `record` and a last column of weights or counts: the share of
    totals within their margins of error, and the median effective sample size."""
    targets, errors = (
        given[name]["block_group"].set_index("block_group")
        for name in ("controls", "standard_errors")
    )
    weights = np.zeros((len(targets), len(given["sample"])))
    weights[targets.index.get_indexer(drawn.block_group.astype(str)), drawn.record] = drawn.iloc[
        :, -1
    ]
    misses = weights @ given["sample"][targets.columns].to_numpy() - targets
    sizes = weights.sum(axis=1) ** 2 / np.maximum((weights**2).sum(axis=1), 1e-300)
    return (misses.abs() <= 1.645 * errors).to_numpy().mean(), np.median(sizes)
