"""The dtype of text: pandas 3's `str`, under the name that each supported release has for it."""

import numpy as np
import pandas as pd

try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
except TypeError:
    # Before 2.3, `astype("str")` would write a gap as the word None.
    TEXT = pd.StringDtype("pyarrow_numpy")
