"""Checks on one value of a summary's file. Each names the value's `place` if it is wrong."""

import re
import reprlib
from collections.abc import Collection
from typing import Any, NoReturn

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.labels import listing


def record(value: Any, place: str, required: list[str], optional: Collection[str] = ()) -> None:
    """Require an object with all the `required` fields, and no others but the `optional` ones."""
    if not isinstance(value, dict):
        refuse(place, "an object", value)
    if absent := [field for field in required if field not in value]:
        raise InputError(f"{place} lacks {listing(absent)}")
    if unknown := [field for field in value if field not in required and field not in optional]:
        raise InputError(f"{place} should not have {listing(unknown)}")


def items(value: Any, place: str, length: int | None = None, empty: bool = False) -> list[Any]:
    """Require a list, of this `length` if one is given. It may be empty only with `empty`."""
    if not isinstance(value, list) or not (value or empty) or length not in (None, len(value)):
        refuse(place, "a list of items" if length is None else f"a list of {length} items", value)
    return value


def number(value: Any, place: str, lowest: float, highest: float) -> float:
    if type(value) not in (int, float) or not lowest <= value <= highest:
        refuse(place, f"a number from {lowest:g} to {highest:g}", value)
    return float(value)


def whole(value: Any, place: str, lowest: int, highest: int) -> int:
    if type(value) is not int or not lowest <= value <= highest:
        refuse(place, f"a whole number from {lowest} to {highest:g}", value)
    return value


def text(value: Any, place: str) -> str:
    """Require a string that can be written as UTF-8, which half of a surrogate pair cannot."""
    if not isinstance(value, str) or re.search("[\ud800-\udfff]", value):
        refuse(place, "text", value)
    return value


def one_of(value: Any, place: str, choices: Collection[Any]) -> None:
    """Require one of the choices, and of the same type, so that 1 does not pass for `true`."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        refuse(place, f"one of {listing(list(choices))}", value)


def refuse(place: str, wanted: str, value: Any) -> NoReturn:
    raise InputError(f"{place} must be {wanted}, not {reprlib.repr(value)}")
