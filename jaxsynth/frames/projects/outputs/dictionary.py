"""The data dictionary: the columns and types of the tables that were written."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxsynth.frames.projects.inputs.folders import Folders
from jaxsynth.frames.projects.inputs.keys import Keys
from jaxsynth.frames.projects.inputs.yaml_files import load_settings
from jaxsynth.frames.projects.outputs.typed_csv import Sheet

_STEP = "write_data_dictionary"
_FIELDS = ["table_name", "column_name", "dtype", "checkpoint"]


class Written(NamedTuple):
    table: str
    step: str
    columns: list[tuple[str, str]]
    rows: int


class Dictionary(NamedTuple):
    """The names of its two files, of which either may be empty, and the tables to describe."""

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

    def write(self, folder: Path, written: list[Written], escape_formulas: bool) -> None:
        written = [each for each in written if not self.tables or each.table in self.tables]
        if self.csv:
            rows = [(x.table, *column, x.step) for x in written for column in x.columns]
            sheet = Sheet.of(pd.DataFrame(rows, columns=_FIELDS), escape_formulas)
            sheet.write(folder / self.csv, escape_formulas)
        if self.text:
            (folder / self.text).parent.mkdir(parents=True, exist_ok=True)
            (folder / self.text).write_bytes("".join(map(_described, written)).encode())


def _described(written: Written) -> str:
    rows = [_FIELDS[1:], *([*column, written.step] for column in written.columns)]
    width = max(len(name) for name, _, _ in rows) + 2
    lines = "".join(f"{name:{width}}{dtype:10}{step}\n" for name, dtype, step in rows)
    return f"###\n### {written.table} {written.rows, len(written.columns)}\n###\n\n{lines}\n"
