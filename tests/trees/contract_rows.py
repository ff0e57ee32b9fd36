import dataclasses

import jax
import numpy as np
import pandas as pd

from jaxsynth import sample_trees, summarize
from tests.contract import Row, fixed

_SIZES = fixed().integers(40, size=300)
_DAYS = 7 * fixed().integers(200, size=300) + _SIZES % 2
_TABLE = {"size": _SIZES, "large": _SIZES > 25, "part": _SIZES - _SIZES % 4}
MODEL = summarize(pd.DataFrame(_TABLE | {"day": _DAYS.astype("M8[D]")}), method="trees").trees()
assert MODEL.rules.orders
assert MODEL.rules.calendars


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
