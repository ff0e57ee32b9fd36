"""Flags that several commands share."""

import argparse
import csv
from collections.abc import Mapping
from typing import Any

from jaxsynth._choices import DEFAULT_MODEL, FORMATS, MODELS

TABLE = "CSV, TSV, Parquet, xlsx, Stata, SPSS or SAS, perhaps packed; FILE#NAME picks a part"


def names(text: str) -> list[str]:
    """Split a list at its commas. A name that holds a comma is quoted as in CSV."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])


def integer(text: str) -> int:
    """Parse a whole number, which may have marks between its thousands."""
    from jaxsynth.frames.files.numerals import without_thousands

    return int(without_thousands(text))


def number(text: str) -> float:
    """Parse a number whose decimal mark may be a comma."""
    return float(text.replace(",", "."))


COLUMNS: dict[str, Any] = {"action": "extend", "type": names, "metavar": "COL,..."}
"""The `add_argument` keywords of a flag that takes columns, as a list or by being repeated."""


def choice(meanings: Mapping[str, str], default: str | None, about: str = "") -> dict[str, Any]:
    """Return the `add_argument` keywords of a flag whose help explains each of its choices."""
    shown = {name: f"{name} (default)" if name == default else name for name in meanings}
    told = (f"{shown[name]}: {meaning}" for name, meaning in meanings.items())
    help = (f"{about}. " if about else "") + "; ".join(told)
    return {"choices": tuple(meanings), "default": default, "help": help}


def add_rename(parser: "argparse._ActionsContainer") -> None:
    """Add the flag that gives a column one name in all tables."""
    parser.add_argument(
        "--rename",
        action="append",
        metavar="OLD=NEW",
        help="a column, in whichever table has it; repeatable",
    )


def add_strict(parser: "argparse._ActionsContainer", missed: str) -> None:
    """Add `--strict` and `--accept`. `missed` is the help's phrase for a miss in this command."""
    parser.add_argument(
        "--strict",
        action="store_true",
        help=f"if {missed} or the reading is in doubt, write nothing and exit with 1",
    )
    parser.add_argument(
        "--accept",
        action="append",
        metavar="WORDS",
        help="settle the warnings about the reading that hold these words, such as a file's "
        "name; repeatable",
    )


def add_dialect(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read an ambiguous text file."""
    group = parser.add_argument_group("reading text files (detected unless given)")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    group.add_argument("--delimiter", metavar="CHAR", help="such as ';' or tab")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")


def add_output_directory(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add the flags of a command that writes tables into a directory."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=required, metavar="DIR", help="where to write")
    group.add_argument("--format", **choice(FORMATS, "csv"))
    add_write_options(group)


def add_force(group: "argparse._ActionsContainer") -> None:
    """Add the flag that allows earlier results to be replaced."""
    group.add_argument("--force", action="store_true", help="replace earlier results")


def add_write_options(group: "argparse._ActionsContainer") -> None:
    """Add the flags of any command that writes a table."""
    add_force(group)
    group.add_argument(
        "--escape-formulas",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="in CSV, put ' before text that a spreadsheet would run (default: on)",
    )


def add_ensemble(parser: "argparse._ActionsContainer") -> None:
    """Add the flags of a command that draws at random."""
    parser.add_argument(
        "--members",
        type=integer,
        default=1,
        metavar="N",
        help="how many versions to draw; each is a member of the ensemble (default: 1)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the random numbers (default: 0)"
    )


def add_model(parser: argparse.ArgumentParser, title: str) -> "argparse._ActionsContainer":
    """Add the flags that say how a table is summarised."""
    group = parser.add_argument_group(title)
    group.add_argument("--method", **choice(MODELS, DEFAULT_MODEL))
    group.add_argument(
        "--keep", help="columns to use although they look like identifiers", **COLUMNS
    )
    group.add_argument("--drop", help="columns to leave out", **COLUMNS)
    add_records(group)
    add_progress(group)
    return group


def add_records(group: "argparse._ActionsContainer") -> None:
    """Add the flags for a survey's weights and its codes for missing values."""
    group.add_argument("--weight", metavar="COL", help="the column of survey weights")
    group.add_argument(
        "--missing",
        action="append",
        metavar="[COL=]CODE,...",
        help="codes that stand for a gap, as in --missing=-9,-8 or --missing age=99; repeatable",
    )


def add_progress(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="a bar for long runs (default: on)",
    )


def add_scheduler(parser: "argparse._ActionsContainer") -> None:
    """Add `--scheduler`, and an `executor` that is `None` until the command has connected."""
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="fit and draw on the workers of this Dask scheduler, which you must trust",
    )
    parser.set_defaults(executor=None)


def add_cache(parser: "argparse._ActionsContainer") -> None:
    """Add the flag that turns the compilation cache on or off."""
    parser.add_argument(
        "--cache",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="keep compiled programs in your cache folder, for later runs (default: on)",
    )
