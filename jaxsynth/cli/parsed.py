"""Turn parsed flags into the arguments of functions."""

import argparse
import importlib
import inspect
import os
from collections.abc import Callable
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.cli.usage.flags import names
from jaxsynth.frames.output.folder import Results


def pairs(texts: list[str], rule: str) -> dict[str, str]:
    """Parse arguments of the form NAME=VALUE. `rule` describes that form in the error."""
    values: dict[str, str] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not name or not value or name in values:
            raise InputError(f"{rule}, each name once, not {text!r}")
        values[name] = value
    return values


def is_one_file(texts: list[str]) -> bool:
    """Whether a flag that takes either a file or NAME=VALUE pairs was given a file."""
    return len(texts) == 1 and (os.path.exists(texts[0]) or "=" not in texts[0])


def require_plots(flag: str) -> None:
    """Refuse a flag that asks for a report, before any work, if its libraries are missing."""
    try:
        importlib.import_module("jaxsynth.plot")
    except ImportError as error:
        raise InputError(f"{flag}: {error}") from None


def keywords(arguments: argparse.Namespace, function: Callable[..., Any]) -> dict[str, Any]:
    """Fill a function's keyword-only parameters, each from the flag of the same name."""
    parameters = inspect.signature(function).parameters.values()
    given = {p.name: getattr(arguments, p.name) for p in parameters if p.kind is p.KEYWORD_ONLY}
    if given.get("rename"):
        given["rename"] = pairs(given["rename"], "--rename takes OLD=NEW")
    if given.get("missing"):
        given["missing"] = _missing(given["missing"])
    return given


def _missing(texts: list[str]) -> list[str] | dict[str, list[str]]:
    """Parse `--missing` as codes for all columns, or as codes for each named column."""
    named = [text.partition("=") for text in texts if "=" in text]
    if not named:
        return [code for text in texts for code in names(text)]
    if len(named) < len(texts):
        raise InputError("--missing takes codes for all columns, or COL=CODE for each, not both")
    by_column: dict[str, list[str]] = {}
    for column, _, codes in named:
        by_column.setdefault(column, []).extend(names(codes))
    return by_column


def output_file(arguments: argparse.Namespace, *sources: str | None) -> Results:
    """Return the single file that `--out` names, after checking that it may be written.

    It must not be one of the input files, `sources`.
    """
    results = Results.one_file(arguments.out, arguments.force, sources)
    results.check()
    return results
