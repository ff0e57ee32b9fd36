"""Write cells as CSV text that a spreadsheet will not run as formulas, and undo the escape."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.compatibility import TEXT, if_else
from jaxsynth.frames.files.numerals import Text

# Text that already starts with apostrophes gets one more, so that removing one is always right.
_FORMULA = r"'*\s*[=+\-@\t\r]"
# These start with a sign as a formula may, but are harmless and are not escaped.
_SIGNED_NUMBER = (
    rf"{numerals.NUMBER}|-|[+-][£$€]?\d[\d.,' ]*([eE][+-]?\d+)? ?%?|[+-](?i:inf(inity)?)"
)
_TEXT = pa.large_string()


def restore_formulas(cells: Text) -> Text:
    """Remove the apostrophe that `csv_lines` puts before a formula."""
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1", max_replacements=1)


def csv_lines(frame: pd.DataFrame, escape_formulas: bool) -> Text:
    """Return each row as one CSV string, without its line end."""
    return join_cells(*(_cells(frame.iloc[:, i], escape_formulas) for i in range(frame.shape[1])))


def csv_header(names: list[str], escape_formulas: bool) -> bytes:
    """The header line."""
    return (",".join(_cells(pd.Series(names), escape_formulas).to_pylist()) + "\n").encode()


def join_cells(*parts: Text) -> Text:
    """Join cells, or runs of cells, with commas."""
    return pc.binary_join_element_wise(*parts, pa.scalar(",", _TEXT))


def as_bytes(lines: Text) -> Any:
    """The lines, each with its line end, as one buffer."""
    if not len(lines):
        return b""
    ended = pc.binary_join_element_wise(lines, pa.scalar("", _TEXT), pa.scalar("\n", _TEXT))
    offsets = np.frombuffer(ended.buffers()[1], np.int64)
    return ended.buffers()[2][offsets[0] : offsets[len(ended)]]


def plain_cells(values: pd.Series) -> Text:
    """Return a column as the text that is written for it, before any quotes or escapes."""
    if pd.api.types.is_integer_dtype(values) or pd.api.types.is_float_dtype(values):
        return _whole(pc.cast(pa.array(values, from_pandas=True), _TEXT))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _by_category(values, plain_cells(pd.Series(values.cat.categories)))
    return _whole(pa.array(values.astype(TEXT), _TEXT, from_pandas=True))


def _by_category(values: pd.Series, labels: Text) -> Text:
    codes = values.cat.codes.to_numpy()
    return _whole(labels.take(pa.array(codes, mask=codes < 0)))


def _cells(values: pd.Series, escape_formulas: bool) -> Text:
    """Return a column as CSV cells, quoted and escaped where they need it."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _by_category(values, _cells(pd.Series(values.cat.categories), escape_formulas))
    cells = plain_cells(values)
    if pd.api.types.is_integer_dtype(values) or pd.api.types.is_float_dtype(values):
        return cells
    if numerals.matches(pc.unique(cells), rf"(\w[\w .+-]*)?|{numerals.NUMBER}").all():
        return cells
    if escape_formulas:
        risky = numerals.matches(cells, f"(?s){_FORMULA}.*")
        harmless = numerals.matches(cells, _SIGNED_NUMBER)
        cells = if_else(risky & ~harmless, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)
    # Other delimiters are quoted too: a spreadsheet in another locale would split on them.
    quote = pa.scalar('"', _TEXT)
    doubled = pc.replace_substring(cells, '"', '""')
    quoted = pc.binary_join_element_wise(quote, doubled, quote, pa.scalar("", _TEXT))
    return if_else(pc.match_substring_regex(cells, '[",;|\t\r\n]'), quoted, cells)


def _whole(cells: Any) -> Text:
    """Return the cells as one unchunked array, with nulls as empty strings."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return cells.fill_null("")
