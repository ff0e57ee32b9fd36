import dataclasses

import jax
import numpy as np
import pandas as pd

from jaxsynth import sample_trees, summarize
from tests.contract import Row, fixed

_SIZES = fixed().integers(40, size=300)
MODEL = summarize(pd.DataFrame({"size": _SIZES, "large": _SIZES > 25}), method="trees").trees()


def call(bins):
    narrow = jax.tree.map(lambda x: x.astype("float32") if x.dtype.kind == "f" else x, MODEL)
    return sample_trees(7, dataclasses.replace(narrow, bins=bins), 9, members=2)


ROWS = [
    Row(
        sample_trees,
        lambda rng, size: (np.nan_to_num(MODEL.bins) + rng.random(),),
        call,
        batched=(),
    )
]
