"""Sparse, uncertain and replicated calibrations."""

import functools
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse

import jaxsynth
from benchmarks import pymedm, rimpy, surveys
from benchmarks.datasets import DATA
from benchmarks.harness import Contender, workload


def meets(incidence, targets, start=None):
    def check(weights):
        weights = np.asarray(weights)
        assert np.abs(weights @ incidence - targets).max() <= 1e-10 * weights.sum(axis=-1).max()
        assert start is None or ((start / 2 <= weights) & (weights <= 2 * start)).all()

    return check


def bounded(incidence, targets, start):
    bounds = start / 2, 2 * start
    return jaxsynth.calibrate(incidence, targets, weights=start, bounds=bounds).check().weights


@workload("raking a survey of 100,000 records to 150 dummies")
def survey():
    from jax.experimental.sparse import BCOO

    codes, (incidence, targets, start) = surveys.survey()
    check = meets(incidence, targets)

    def ours(name, matrix):
        return Contender(
            name, lambda: jaxsynth.calibrate(matrix, targets, weights=start).weights, check
        )

    yield ours("jaxsynth, on a SciPy matrix", incidence)

    import polars
    import svy

    names = [f"x{number}" for number in range(len(codes))]
    table = polars.DataFrame(dict(zip(names, codes, strict=True)) | {"start": start})
    sample = svy.Sample(table, svy.Design(wgt="start"))
    margins = np.split(targets, np.cumsum(surveys.LEVELS)[:-1])
    controls = {
        name: dict(enumerate(own.tolist())) for name, own in zip(names, margins, strict=True)
    }
    yield Contender(
        "svy `rake`",
        lambda: sample.weighting.rake(controls=controls, tol=1e-9, max_iter=1000).data["rk_wgt"],
        check,
        target="≥ 2×",
    )
    yield ours("jaxsynth, on a dense NumPy array", incidence.toarray())
    yield ours("jaxsynth, on a BCOO", BCOO.from_scipy_sparse(incidence))


@workload("that raking from equal weights, since rimpy takes no others")
def survey_equal():
    codes, (incidence, targets, _) = surveys.survey()
    check = meets(incidence, targets)
    yield Contender(
        "jaxsynth, on a SciPy matrix", lambda: jaxsynth.calibrate(incidence, targets).weights, check
    )
    # The loosest power of ten at which rimpy is as accurate.
    given = codes, surveys.LEVELS, targets, 1e-4
    with TemporaryDirectory() as folder, rimpy.raker(*given, Path(folder)) as (rake, weights):
        yield Contender("rimpy 0.3.1", rake, lambda _: check(weights()), target="≥ 1×")


@workload("that survey from a DataFrame of labels, by `factorize` and `calibrate`")
def survey_frame():
    codes, (incidence, targets, start) = surveys.survey()
    names = [f"x{number}" for number in range(len(codes))]
    frame = pd.DataFrame(dict(zip(names, codes, strict=True))).map("group {}".format)
    frame["start"] = start
    margins = np.split(targets, np.cumsum(surveys.LEVELS)[:-1])
    tables = [
        pd.DataFrame({name: [f"group {i}" for i in range(len(own))], "count": own})
        for name, own in zip(names, margins, strict=True)
    ]

    def by_hand():
        columns, wanted = [], []
        for name, table in zip(names, tables, strict=True):
            own, labels = pd.factorize(frame[name])
            columns.append(scipy.sparse.eye_array(len(labels), format="csr")[own])
            wanted.append(table.set_index(name)["count"][labels].to_numpy())
        matrix = scipy.sparse.hstack(columns, format="csr")
        return jaxsynth.calibrate(matrix, np.concatenate(wanted), weights=start).weights

    def from_tables(backend):
        options = {"weight": "start", "weights_only": True, "backend": backend}
        return jaxsynth.synthesize(frame, tables, **options).weights["weight"].to_numpy()

    check = meets(incidence, targets)
    yield Contender("jaxsynth", by_hand, check)
    for backend in "numpy", "jax":
        name = f"`synthesize(weights_only=True)` on {backend}"
        yield Contender(name, functools.partial(from_tables, backend), check, target="≤ 3×")


def replicated(incidence, convert):
    _, (sparse, targets, weights) = surveys.survey()
    matrix, starts = incidence(sparse), surveys.replicates(weights)
    batch = convert(starts)
    yield Contender(
        "jaxsynth, one batch",
        lambda: bounded(matrix, targets, batch),
        meets(sparse, targets, starts),
    )
    yield Contender(
        "jaxsynth, separate fits",
        lambda: [bounded(matrix, targets, start) for start in batch[:8]],
        meets(sparse, targets, starts[:8]),
        scale=10,
        target="≥ 25×",
    )


@workload("that survey with bounds and 80 replicate weights, as a dense JAX array")
def replicates():
    yield from replicated(lambda sparse: jnp.asarray(sparse.toarray()), jnp.asarray)


@workload("the same as a SciPy matrix")
def replicates_sparse():
    yield from replicated(lambda sparse: sparse, np.asarray)


@workload("a tax model of 100,000 × 2,800, 1% filled, bounded, with 20 totals that contradict")
def tax_model():
    incidence, targets, start = surveys.tax_model()

    def meets_share(least):
        def check(weights):
            share = np.mean(np.abs(weights @ incidence - targets) <= 0.005 * np.abs(targets))
            print(f"{share:.1%} of the targets are met to 0.5%", file=sys.stderr)
            assert share >= least

        return check

    def ours():
        with warnings.catch_warnings(action="ignore"):
            bounds = start / 10, 10 * start
            return jaxsynth.calibrate(incidence, targets, weights=start, bounds=bounds).weights

    yield Contender("jaxsynth, on a SciPy matrix", ours, meets_share(0.95))

    from l0.calibration import SparseCalibrationWeights

    def theirs():
        model = SparseCalibrationWeights(len(start), init_weights=start, use_gates=False)
        model.fit(incidence.T.tocsr(), targets, lambda_l0=0, epochs=30, loss_type="relative")
        return model.get_weights(deterministic=True).detach().numpy()

    def moved(weights):
        assert np.isfinite(weights).all()
        assert not np.allclose(weights, start, rtol=1e-3)

    yield Contender("l0-python, 300 epochs", theirs, moved, scale=10, target="≥ 5×")


@workload("300,000 records under 30,002 sparse controls")
def many_controls():
    incidence, targets, start = surveys.small_areas()
    yield Contender(
        "jaxsynth, on a SciPy matrix",
        lambda: jaxsynth.calibrate(incidence, targets, weights=start).check(),
        lambda fit: np.testing.assert_allclose(fit.weights @ incidence, targets, 1e-6),
    )


@workload("weights for the 73 block groups and 24 tracts of `knox`, from estimates with errors")
def knox():
    given = surveys.knox(DATA / "knox", "4701601")

    def check(rows):
        share, size = surveys.knox_scores(given, rows)
        print(f"{share:.2%} within the margin of error; effective size {size:.0f}", file=sys.stderr)
        assert share >= 0.995

    def ours(backend):
        with warnings.catch_warnings(action="ignore"):
            return jaxsynth.synthesize(**given, weights_only=True, backend=backend).weights

    def check_table(weights):
        groups = given["crosswalk"].block_group
        table = pd.DataFrame(weights, columns=groups).rename_axis("record")
        check(table.stack().reset_index())

    yield Contender("`synthesize`, on NumPy as the command runs it", lambda: ours("auto"), check)
    yield Contender("the same on JAX", lambda: ours("jax"), check)
    with TemporaryDirectory() as folder, pymedm.solver(DATA / "knox", "4701601", Path(folder)) as f:
        yield Contender("pymedm 2.2.8", f, check_table, target="≥ 10×")
