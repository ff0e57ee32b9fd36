"""What the supported releases of pandas and Arrow do differently."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# pandas 3's `str`, under the name that each release has for it.
try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
except TypeError:
    # Before 2.3, `astype("str")` would write a gap as the word None.
    TEXT = pd.StringDtype("pyarrow_numpy")


def if_else(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Call Arrow's `if_else` on unsliced copies of the values.

    Older releases garble a slice of a text array if the other value is a scalar.
    """
    return pc.if_else(condition, _unsliced(chosen), _unsliced(otherwise))


def _unsliced(cells: Any) -> Any:
    if isinstance(cells, pa.ChunkedArray):
        return pa.chunked_array([*map(_unsliced, cells.chunks)], cells.type)
    return pa.concat_arrays([cells]) if isinstance(cells, pa.Array) and cells.offset else cells


def for_caller(frame: pd.DataFrame) -> pd.DataFrame:
    """Give text columns the default dtype of the caller's pandas: `object` before release 3."""
    if pd.Series(["text"]).dtype != object:
        return frame
    return frame.astype({name: object for name, dtype in frame.dtypes.items() if dtype == TEXT})
