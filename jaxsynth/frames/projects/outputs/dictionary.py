"""The data dictionary: the columns and types of the tables that were written."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxsynth.frames.projects.inputs.folders import Folders
from jaxsynth.frames.projects.inputs.keys import Keys
from jaxsynth.frames.projects.inputs.yaml_files import load_settings
from jaxsynth.frames.projects.outputs.typed_csv import Written, in_chunks, write_typed

_STEP = "write_data_dictionary"
_FIELDS = ["table_name", "column_name", "dtype", "checkpoint"]


class Described(NamedTuple):
    """A table in the dictionary, with the step of PopulationSim's that would have made it."""

    table: str
    step: str
    written: Written


class Dictionary(NamedTuple):
    """The names of the CSV and text files, or "" for no file, and the tables to describe."""

    csv: str = ""
    text: str = ""
    tables: tuple[str, ...] = ()

    @classmethod
    def asked(cls, steps: list[str], configs: Folders) -> "Dictionary":
        """Read the dictionary's options, from the step's own settings file if it has one."""
        if _STEP not in steps:
            return cls()
        name = f"{_STEP}.yaml"
        values = load_settings(name, configs).values if configs.every(name) else {}
        keys = Keys({key: value or "" for key, value in values.items()}, name)
        files = keys.name("csv_format", "data_dict.csv"), keys.name("txt_format", "data_dict.txt")
        return cls(*files, tuple(filter(None, keys.names("tables", []))))

    def write(self, folder: Path, tables: list[Described], escape_formulas: bool) -> None:
        """Describe the tables that were asked for, or else all, as CSV and as text."""
        tables = [each for each in tables if not self.tables or each.table in self.tables]
        if self.csv:
            rows = [(x.table, *column, x.step) for x in tables for column in x.written.columns]
            frame = pd.DataFrame(rows, columns=_FIELDS)
            write_typed(folder / self.csv, in_chunks(frame), escape_formulas)
        if self.text:
            (folder / self.text).parent.mkdir(parents=True, exist_ok=True)
            (folder / self.text).write_bytes("".join(map(_as_text, tables)).encode())


def _as_text(described: Described) -> str:
    """Lay out one table's part of the text file: a heading with its shape, then its columns."""
    columns, length = described.written
    rows = [_FIELDS[1:], *([*column, described.step] for column in columns)]
    width = max(len(name) for name, _, _ in rows) + 2
    lines = "".join(f"{name:{width}}{dtype:10}{step}\n" for name, dtype, step in rows)
    return f"###\n### {described.table} {length, len(columns)}\n###\n\n{lines}\n"
