"""A summary, and its file."""

import copy
import os
from pathlib import Path
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.summaries.format import from_bytes, to_text, validate
from jaxsynth.frames.summaries.trees.layout import model_of
from jaxsynth.trees.sample_trees import TreeModel

_MOST_BYTES = 2**28


class Summary:
    """A table's distributions and dependence, without its records. `summarize` makes one.

    `Summary(content)` makes one from what `to_dict` returned.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        validate(content, "the summary")
        self._content = copy.deepcopy(content)

    @property
    def method(self) -> str:
        """How the dependence is modelled."""
        return str(self._content["method"])

    @property
    def rows(self) -> int:
        """How many records the table had."""
        return int(self._content["rows"])

    @property
    def min_count(self) -> int:
        """The fewest records on which any number rests."""
        return int(self._content["min_count"])

    @property
    def columns(self) -> dict[str, str]:
        """The kind of each column."""
        return {column["name"]: column["kind"] for column in self._content["columns"]}

    @property
    def withheld(self) -> dict[str, str]:
        """Why each of the other columns was left out."""
        return {column["name"]: column["reason"] for column in self._content["withheld"]}

    def trees(self) -> TreeModel:
        """The trees as NumPy arrays, for `sample_trees`."""
        if self.method != "trees":
            raise InputError(f"this summary's method is {self.method!r}, not 'trees'")
        return model_of(self._content)[1]

    def to_dict(self) -> dict[str, Any]:
        """Everything that the summary holds, as in its file."""
        return copy.deepcopy(self._content)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the summary as JSON. An existing file is replaced only with `force`."""
        results = Results.one_file(path, force)
        with results.staged() as scratch:
            (scratch / results.names[0]).write_text(to_text(self._content) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Summary":
        """Read a summary saved by this or any earlier release.

        Raises
        ------
        InputError
            If the file is damaged or comes from a later format. The message names the place.
        """
        path = Path(path).expanduser()
        try:
            limits.require_at_most(f"the size of {path} in bytes", path.stat().st_size, _MOST_BYTES)
            content = from_bytes(path.read_bytes(), str(path))
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        validate(content, str(path))
        summary = cls.__new__(cls)
        summary._content = content
        return summary

    def __repr__(self) -> str:
        return (
            f"Summary(method={self.method!r}, rows={self.rows}, min_count={self.min_count}, "
            f"columns={listing(list(self.columns))})"
        )
