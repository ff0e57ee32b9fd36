"""Flags that several commands share."""

import argparse

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.output import FORMATS
from jaxsynth.frames.reading import Dialect


def pairs(texts: list[str], rule: str) -> dict[str, str]:
    """Arguments of the form NAME=VALUE. `rule` says what they should be, for the error."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not name or not value or name in found:
            raise InputError(f"{rule}, each name once, not {text!r}")
        found[name] = value
    return found


def add_dialect(parser: argparse.ArgumentParser) -> None:
    """The flags that settle an ambiguous text file."""
    group = parser.add_argument_group("reading text files (detected unless given)")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    group.add_argument("--delimiter", metavar="CHAR", help="such as ';' or tab")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")


def dialect(options: argparse.Namespace) -> Dialect:
    """The values of the flags of `add_dialect`."""
    return Dialect(encoding=options.encoding, delimiter=options.delimiter, decimal=options.decimal)


def add_output_directory(parser: argparse.ArgumentParser) -> None:
    """The flags of a command that writes tables into a directory."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=True, metavar="DIR", help="where to write")
    group.add_argument("--format", choices=FORMATS, default="csv", help="default: csv")
    add_write_options(group)


def add_write_options(group: "argparse._ActionsContainer") -> None:
    """The flags of any command that writes a table."""
    group.add_argument("--force", action="store_true", help="replace earlier results")
    group.add_argument(
        "--escape-formulas",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="in CSV, put ' before text that a spreadsheet would run (default: on)",
    )


def add_ensemble(parser: "argparse._ActionsContainer") -> None:
    """The flags of a command that draws at random."""
    parser.add_argument(
        "--members", type=int, default=1, metavar="N", help="replicates (default: 1)"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
