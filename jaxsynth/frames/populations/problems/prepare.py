"""`prepare`: read a sample and its controls into a `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsynth._backend.calls.checks import require_choice
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.read_table import Source
from jaxsynth.frames.populations.options import Options
from jaxsynth.frames.populations.problems.kernels import Arrays
from jaxsynth.frames.populations.problems.labels import Labels
from jaxsynth.frames.populations.problems.problem import Problem, require_64_bits
from jaxsynth.frames.populations.study import read_study
from jaxsynth.frames.populations.synthesize import synthesize
from jaxsynth.synthesis.layout.padding import for_jax
from jaxsynth.synthesis.layout.perturbation import MOST_CONTROLS, relations_of
from jaxsynth.synthesis.traced.stacking import region_of


def prepare(
    sample: Source | None,
    controls: Sequence[Source] | Mapping[str, Source],
    *,
    zone: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    rename: Mapping[str, str] | None = None,
    method: str = "entropy",
    spec: Source | None = None,
    persons: Source | None = None,
    household_id: str | None = None,
    crosswalk: Source | None = None,
    sample_zone: str | None = None,
    bounds: tuple[float, float] | None = None,
    backend: str = "jax",
    total: float | Source | None = None,
    drop: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    max_expansion: float | None = None,
    polish: bool = False,
    columns: str | Sequence[str] | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | Source | None = None,
    unanswered: str = "drop",
    where: Mapping[str, Any] | None = None,
    standard_errors: Sequence[Source | None] | Mapping[str, Source] | None = None,
    margins_of_error: bool = False,
    misses: str = "proportional",
    accept: str | Sequence[str] | None = None,
) -> Problem:
    """Read a sample and its control tables into a `Problem`, which fits and draws inside `jit`.

    The arguments are those of `synthesize`, which describes them, but `misses` is
    `"proportional"` by default. `backend` is `"jax"` or `"numpy"`, and says whose arrays the
    problem holds. Under `max_expansion` it fits once, to see how many records reach their caps.

    Raises
    ------
    InputError
        As `synthesize`. Also on JAX without its 64-bit mode, and for `polish` and
        `method="cbjf"`, which run on the host and so cannot be traced.

    Examples
    --------
    >>> import pandas as pd
    >>> sample = pd.DataFrame({"sex": ["f", "m", "m"], "income": [30, 20, 50]})
    >>> sexes = pd.DataFrame({"zone": ["north", "south"], "f": [2, 0], "m": [2, 2]})
    >>> problem = prepare(sample, [sexes], backend="numpy")
    >>> fit = problem.fit()
    >>> problem.totals(fit, problem.column("income")).round()
    array([130.,  70.])
    >>> problem.draw(0, fit).record
    array([0, 0, 1, 2, 1, 2], dtype=int32)
    """
    given = {**(synthesize.__kwdefaults__ or {}), **locals()}
    require_choice("backend", backend, ("jax", "numpy"))
    if polish or method == "cbjf":
        name = "polish" if polish else "method='cbjf'"
        raise InputError(f"{name} runs on the host and cannot be traced; use synthesize for it")
    if backend == "jax":
        require_64_bits()
    options = Options.named(given, has_sample=sample is not None)
    study = read_study(sample, controls, replace(options, prepared=True))
    study.begin()
    design, labels, records = study.design, Labels(study), study.sample
    arrays = Arrays(
        region_of(design, backend),
        labels.cells,
        relations_of(design) if len(design.importance) <= MOST_CONTROLS else None,
        records.household_of,
        (np.append(0, np.cumsum(records.sizes)), records.by_household),
    )
    problem = Problem(design.targets[labels.cells.places], design.weights.copy(), arrays, labels)
    return jax.device_put(for_jax(problem)) if backend == "jax" else problem
