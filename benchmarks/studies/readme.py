"""Run the README's first example on the real files, and draw its picture.

`python -m benchmarks.studies.readme`
"""

import contextlib
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks import datasets, pages
from jaxsynth import plot


def run_example():
    """The variables that the example leaves."""
    text = (pages.DOCS.parent / "README.md").read_text(encoding="utf-8")
    names = {}
    with contextlib.chdir(datasets.DATA / "namur"):
        exec(re.search(r"^```py\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[1], names)
    return names


def main():
    example = run_example()
    problem, counts = example["problem"], np.asarray(example["counts"])
    sizes = problem.totals(problem.fit(), np.ones(len(problem.weights)))
    lower, mean, upper = np.quantile(1000 * counts / sizes, [0.025, 0.5, 0.975], axis=0)
    rates = pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}, index=problem.zones.com)
    slopes = problem.labels.assign(slope=example["slopes"]).groupby("control").slope.mean()
    largest = slopes[slopes.abs().nlargest(8).index].sort_values()

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    plot.intervals(rates, ax=left)
    left.get_legend().remove()
    left.set(title="The ensemble: median and 95% of members", yticks=[], ylabel="Municipalities")
    left.set_xlabel("Unemployed graduates per 1,000 residents")
    right.barh(largest.index, largest, color="#0072b2")
    right.set(title="The gradient: the census counts that matter most")
    right.set_xlabel("Change for one more, averaged over municipalities")
    figure.savefig(pages.DOCS / "images" / "namur-ensemble.png", dpi=110)


if __name__ == "__main__":
    main()
