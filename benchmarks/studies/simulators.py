"""Cugliari and Rolland's comparison of simulators, by the energy test's p-values.

`python -m benchmarks.studies.simulators` rewrites the table in docs/simulation.md.
"""

import jax
import numpy as np
import pandas as pd

import jaxsynth
from benchmarks import pages
from benchmarks.datasets import DATA

FITS = {
    "independent": jaxsynth.fit_independent,
    "PCA": jaxsynth.fit_pca,
    "vine": jaxsynth.fit_vine,
    "Gaussian": jaxsynth.fit_gaussian_copula,
}
BASE = {"columns": 4, "rows": 30, "correlation": 0.5}
FACTORS = {"columns": (3, 4, 5, 6), "rows": (20, 30, 40, 50), "correlation": (0.2, 0.4, 0.6, 0.8)}
TABLES = ("cars", "nuclear-waste")


def reference_data(columns, rows, correlation, sets=30, seed=0):
    """Equally correlated normal columns, the first exponentiated and the second logged, scaled."""
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(sets, rows, 1)), rng.normal(size=(sets, rows, columns))
    data = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    data[..., 0] = np.exp(data[..., 0])
    # The paper does not say how the values are made positive for the logarithm.
    data[..., 1] = np.log(data[..., 1] - data[..., 1].min(axis=1, keepdims=True) + 1)
    return (data - data.mean(axis=1, keepdims=True)) / data.std(axis=1, ddof=1, keepdims=True)


def real_table(name):
    return pd.read_csv(DATA / "multicriteria" / f"{name}.csv", index_col=0).to_numpy(float)


def p_values(data, method, simulations=30, standardize=False, xp=np):
    """The values behind one box plot, (simulations, sets), for data (sets, rows, columns)."""
    data = xp.asarray(data)
    keys = jax.random.split(jax.random.key(1), len(data))
    drawn = FITS[method](data, interpolation="cubic").sample(
        keys, data.shape[1], members=simulations
    )
    return np.asarray(jaxsynth.energy_test(2, data, drawn, standardize=standardize).p_value)


def boxes(data, **options):
    """Each method's median p-value and quartiles."""
    quartiles = (np.quantile(p_values(data, m, **options), [0.5, 0.25, 0.75]) for m in FITS)
    return ["{:.2f} ({:.2f}–{:.2f})".format(*values) for values in quartiles]


def main():
    jax.config.update("jax_enable_x64", True)
    rows = [
        [f"{factor} = {value}", *boxes(reference_data(**BASE | {factor: value}))]
        for factor, values in FACTORS.items()
        for value in values
    ]
    rows += [
        [f"`{name}`{note}", *boxes(real_table(name)[None], simulations=500, standardize=bool(note))]
        for name in TABLES
        for note in ("", ", standardised")
    ]
    pages.write_section("simulation.md", "simulators", pages.table(["Data", *FITS], rows))


if __name__ == "__main__":
    main()
