"""From parsed flags to the arguments of functions."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.cli.usage.flags import names
from jaxsynth.frames.output.folder import Results


def pairs(texts: list[str], rule: str) -> dict[str, str]:
    """Parse arguments of the form NAME=VALUE. `rule` describes that form in the error."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not name or not value or name in found:
            raise InputError(f"{rule}, each name once, not {text!r}")
        found[name] = value
    return found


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
    found: dict[str, list[str]] = {}
    for column, _, codes in named:
        found.setdefault(column, []).extend(names(codes))
    return found


def output_file(arguments: argparse.Namespace, *sources: str | None) -> Results:
    """Return the single file that `--out` names, after checking that it may be written."""
    results = Results.one_file(arguments.out, arguments.force, sources)
    results.check()
    return results
