"""Read the numbers of a table that pandas put in an HDF5 file, such as `pipeline.h5`.

pandas pickles columns of text, and loading a pickle can run any code. Those are left out.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.table import Table


def read_store(path: Path, keys: Sequence[str]) -> Table | None:
    """Read the first of the tables in `keys` that the file holds, or return `None`."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"reading {path} needs h5py: pip install 'jaxsynth[hdf5]'") from None
    try:
        with h5py.File(path, "r") as store:
            key = next((key for key in keys if f"{key}/axis0" in store), None)
            if key is None:
                return None
            frame = _frame(store[key], name := f"{path}#{key}")
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} cannot be read as tables of pandas in HDF5: {error}") from None
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return Table(name, frame, np.arange(len(frame)), digest)


def _frame(group: Any, name: str) -> pd.DataFrame:
    """Read a data frame in pandas' "fixed" format.

    It has the column names in `axis0`, the index in `axis1`, and a block for each dtype.
    """

    def array(key: str) -> np.ndarray:
        limits.require_memory(f"reading {name}", 3 * group[key].nbytes, "")
        return np.asarray(group[key][()])

    def names(key: str) -> list[str]:
        return [item.decode() for item in array(key).tolist()]

    columns: dict[str, np.ndarray] = {}
    for block in range(int(group.attrs["nblocks"])):
        if (kind := group[key := f"block{block}_values"].id.get_type()).dtype.kind in "biuf":
            # PyTables keeps True and False in a field of bits.
            values = array(key).astype(bool) if "Bitfield" in type(kind).__name__ else array(key)
            columns |= zip(names(f"block{block}_items"), values.T, strict=True)
    order = names("axis0")
    if text := [column for column in order if column not in columns]:
        doubt(
            f"{name}: {listing(text)} are stored as a pickle, and were not read. If they are "
            "needed, list the table's CSV file in input_table_list."
        )
    frame = pd.DataFrame({column: columns[column] for column in order if column in columns})
    # An index with no name stores a pickled None, `N.`, in place of one.
    index = bytes(group["axis1"].attrs["name"]).decode()
    if index != "N." and index not in frame:
        values = array("axis1")
        frame.insert(0, index, np.char.decode(values) if values.dtype.kind == "S" else values)
    return frame
