"""Read the files of Stata, SPSS and SAS, with their value labels. Missing codes become gaps."""

import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.labels import as_label

ValueLabels = dict[str, dict[str, str]]
"""For each column that has them, the label of each code."""

_MAGIC = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]@\(#\)",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def survey_format(data: bytes) -> str | None:
    """Return the survey format that a file's first bytes show, or `None`."""
    return next((format for format, magic in _MAGIC.items() if re.match(magic, data)), None)


def read_survey(
    data: bytes, format: str, path: Path, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Read the data and the value labels. SAS keeps its labels in a catalogue beside `path`."""
    limits.require_memory(f"reading {path}", 20 * len(data), "Leave out the columns not needed.")
    try:
        with warnings.catch_warnings(action="ignore"):
            if format == "dta":
                frame, labels = _stata(data, encoding)
            else:
                frame, labels = _spss_or_sas(data, format, path, encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Neither reader has an error of its own for a damaged file.
        raise InputError(f"{path} cannot be read as {_PROGRAMS[format]}: {error}") from None
    for column, values in frame.items():
        # These programs store every number as a float.
        if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
            frame[column] = values.astype("int64")
    return frame, {
        column: {as_label(code): str(label) for code, label in by_code.items()}
        for column, by_code in labels.items()
        if by_code
    }


def _stata(data: bytes, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Read a Stata file with pandas, and return its codes and each column's value labels."""
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which column has which set of labels.
        names = getattr(reader, "_lbllist", frame.columns)
    labels = [sets.get(name) or {} for name in names]
    if encoding and not re.match(rb"<stata_dta><header><release>(?!117)", data):
        # Before Stata 14 a file did not say its encoding, and pandas takes it for Latin-1.
        def decoded(cell: Any) -> Any:
            return cell.encode("latin-1").decode(encoding) if isinstance(cell, str) else cell

        frame = frame.apply(lambda x: x.map(decoded) if x.dtype.kind == "O" else x)
        frame = frame.rename(columns=decoded)
        labels = [{code: decoded(label) for code, label in by_code.items()} for by_code in labels]
    return frame, dict(zip(frame, labels, strict=True))


def _spss_or_sas(
    data: bytes, format: str, path: Path, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Read an SPSS or SAS file with pyreadstat."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path} is a file of {_PROGRAMS[format]}, which needs the extra 'surveys': "
            "pip install pyreadstat"
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "table"
        copy.write_bytes(data)
        frame, about = getattr(pyreadstat, f"read_{format}")(str(copy), encoding=encoding)
    catalogues = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    if format == "sas7bdat" and (catalogue := next(filter(Path.exists, catalogues), None)):
        note(f"{path}: its value labels were taken from {catalogue}.")
        sets = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
        return frame, {column: sets.get(name) for column, name in about.variable_to_label.items()}
    return frame, about.variable_value_labels
