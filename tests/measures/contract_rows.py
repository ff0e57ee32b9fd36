import numpy as np

import jaxsynth
from tests.contract import Row, fixed


def margin(rng, levels):
    return 100 * rng.dirichlet(np.full(levels, 5.0))


def table(rng, size):
    return (rng.uniform(0.1, 1, (size, size + 1)) + np.eye(size, size + 1),)


def fitting(rng, size):
    return *table(rng, size), margin(rng, size + 2)


def records(rng, size):
    codes = fixed().integers(0, 3, (size, 2))
    return rng.uniform(1, 2, len(codes)), margin(rng, 4), codes


def splitting(function):
    def call(weights, margin, codes):
        size = 4 * codes.shape[0]
        return function(codes=codes, margins=[margin, None], weights=weights, size=size)

    return Row(
        function,
        records,
        call,
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda rows: rows.weights,
    )


ROWS = [
    Row(
        jaxsynth.cbjf,
        fitting,
        lambda seed, rows: jaxsynth.cbjf(seed, [rows, None], ndim=2),
        batched=(0, 1),
        differentiable=(0, 1),
        size=3,
    ),
    splitting(jaxsynth.cbjf_resample),
    splitting(jaxsynth.cbjf_sparse),
    Row(
        jaxsynth.cbjf_continuous,
        lambda rng, size: (rng.uniform(1, 2, size), rng.normal(size=(size, 2)).round()),
        lambda weights, sample: jaxsynth.cbjf_continuous(
            sample, [lambda u: u / (1 - u), None], weights=weights
        ),
        batched=(0, 1),
        differentiable=(0,),
    ),
    Row(
        jaxsynth.empirical_copula,
        lambda rng, size: (*table(rng, size), rng.random((7, 2))),
        lambda seed, points: jaxsynth.empirical_copula(seed, points, ndim=2),
        batched=(0, 1),
        differentiable=(0, 1),
        size=3,
    ),
    Row(
        jaxsynth.pearson,
        lambda rng, size: (*table(rng, size), rng.normal(size=size)),
        lambda table, x: jaxsynth.pearson(table, x=x),
        batched=(0, 1),
        differentiable=(0, 1),
    ),
    Row(jaxsynth.spearman, table, differentiable=(0,)),
    Row(
        jaxsynth.kendall,
        table,
        lambda table: jaxsynth.kendall(table, variant="b"),
        differentiable=(0,),
    ),
    Row(jaxsynth.mic, lambda rng, size: rng.normal(size=(2, size)), batched=(0, 1), size=30),
]
