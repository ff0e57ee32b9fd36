"""A made-up country: a sample, and tables for as many zones of about 300 people as wanted."""

import numpy as np
import pandas as pd
import pyarrow.parquet
from scipy.special import ndtr

LEVELS = {"age": 16, "sex": 2, "education": 6, "work": 7, "tenure": 5, "cars": 4}
FILES = ["sample.parquet", *(f"{attribute}.parquet" for attribute in LEVELS)]
RECORDS = 50_000


def write(directory, zones):
    """Write the files, and return the number of people."""
    rng = np.random.default_rng(0)
    common = rng.normal(size=(RECORDS, 1))
    scores = 0.6 * common + 0.8 * rng.normal(size=(RECORDS, len(LEVELS)))
    codes = (ndtr(scores) * list(LEVELS.values())).astype(int)
    sample = pd.DataFrame(
        {a: np.char.add(f"{a} ", c.astype(str)) for a, c in zip(LEVELS, codes.T, strict=True)}
    )
    directory.mkdir(exist_ok=True)
    sample.assign(income=np.exp(10 + common[:, 0] / 2).round().astype(int)).to_parquet(
        directory / FILES[0]
    )

    # Each zone's people lean toward one end of the common factor, so zones differ as real ones do.
    sizes = rng.multinomial(300 * zones, rng.dirichlet(np.full(zones, 20.0)))
    ranked, tilt = codes[np.argsort(common[:, 0])], rng.lognormal(0, 0.4, zones)
    tables = [np.zeros((zones, n), int) for n in LEVELS.values()]
    for start in range(0, zones, 2_000):
        zone = np.repeat(np.arange(min(2_000, zones - start)), sizes[start : start + 2_000])
        people = ranked[(rng.random(len(zone)) ** tilt[start + zone] * (RECORDS - 1)).astype(int)]
        for table, column in zip(tables, people.T, strict=True):
            np.add.at(table[start:], (zone, column), 1)
    for attribute, table in zip(LEVELS, tables, strict=True):
        frame = pd.DataFrame(table).add_prefix(f"{attribute} ").rename_axis("zone")
        frame.to_parquet(directory / f"{attribute}.parquet")
    return sizes.sum()


def recount(directory, population):
    """Assert that a written population meets every table."""
    for attribute in LEVELS:
        wanted = pd.read_parquet(directory / f"{attribute}.parquet")
        found = np.zeros(wanted.size, int)
        file = pyarrow.parquet.ParquetFile(population, read_dictionary=[attribute])
        for batch in file.iter_batches(2_000_000, columns=["zone", attribute]):
            labels = batch[attribute]
            level = wanted.columns.get_indexer(labels.dictionary.to_pylist())[
                labels.indices.to_numpy()
            ]
            found += np.bincount(
                batch["zone"].to_numpy() * wanted.shape[1] + level, minlength=wanted.size
            )
        np.testing.assert_array_equal(found.reshape(wanted.shape), wanted)
