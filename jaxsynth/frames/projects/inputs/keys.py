"""Read typed values from the settings, and keep track of the keys that nothing has read."""

import difflib
import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

from jaxsynth._backend.errors import InputError

_REQUIRED: Any = object()


class Keys:
    """A mapping in the settings. An empty key counts as absent, and is an error if required."""

    def __init__(self, values: Any, place: str) -> None:
        """Wrap a mapping. `place` names it in messages."""
        if not isinstance(values, Mapping):
            raise InputError(f"{place} must hold keys and values, not {reprlib.repr(values)}")
        self.place = place
        self.values = {str(key): value for key, value in values.items() if value is not None}
        self._asked: set[str] = set()
        self._parts: list[Keys] = []

    def get(self, key: str, default: Any = None) -> Any:
        """Return a key's value, and note that the key is known."""
        self._asked.add(key)
        if key not in self.values and default is _REQUIRED:
            near = difflib.get_close_matches(key, list(self.values.keys() - self._asked), 1, 0.85)
            hint = f". Is {near[0]} meant as that?" if near else ""
            raise InputError(f"{self.place} has no {key}{hint}")
        return self.values.get(key, default)

    def name(self, key: str, default: str = _REQUIRED) -> str:
        """Return a value as text, even if YAML took it for a number."""
        return self._as_name(key, self.get(key, default))

    def names(self, key: str, default: list[str] = _REQUIRED) -> list[str]:
        return [self._as_name(key, item) for item in self.items(key, default)]

    def items(self, key: str, default: list[Any] = _REQUIRED) -> list[Any]:
        """Return a list without its empty items. A single name counts as a list of one."""
        value = self.get(key, default)
        if not isinstance(value, list | str):
            raise self.wrong(key, "a list")
        return [value] if isinstance(value, str) else [x for x in value if x is not None]

    def pairs(self, key: str) -> dict[str, str]:
        """Return a mapping from names to names."""
        pairs = Keys(self.get(key) or {}, f"{self.place}: {key}")
        return {name: pairs.name(name) for name in pairs.values}

    def flag(self, key: str, default: bool = False) -> bool:
        if (value := self.get(key, default)) not in (True, False):
            raise self.wrong(key, "True or False")
        return bool(value)

    def number(self, key: str) -> float | None:
        """Return a positive number, or `None`. As in PopulationSim, 0 means none."""
        try:
            value = float(self.get(key, 0))
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        if not value >= 0 or self.values.get(key) is True:
            raise self.wrong(key, "a number of 0 or more")
        return value or None

    def part(self, key: str, values: Any = _REQUIRED) -> "Keys":
        """Wrap the mapping under `key`, so that `left` covers it too.

        If the key holds a list of mappings, pass the one that is wanted as `values`.
        """
        values = self.get(key, _REQUIRED) if values is _REQUIRED else values
        self._parts.append(Keys(values, f"{self.place}: {key}"))
        return self._parts[-1]

    def refuse(self, key: str, reason: str) -> None:
        """Raise if a key is set that would change the result and is not supported."""
        if self.get(key):
            raise InputError(f"{self.place}: {key} is not supported. {reason}")

    def wrong(self, key: str, wanted: str) -> InputError:
        """Make the error for a value that is not what is `wanted`."""
        shown = reprlib.repr(self.values.get(key))
        return InputError(f"{self.place}: {key} must be {wanted}, not {shown}")

    def left(self) -> Iterable[tuple[str, str | None]]:
        """Yield each unused key, at any depth, with the key that it may be a misspelling of."""
        absent = {key.lower(): key for key in sorted(self._asked - self.values.keys())}
        for key in self.values:
            if key not in self._asked:
                near = difflib.get_close_matches(key.lower(), list(absent), 1, 0.85)
                yield key, absent[near[0]] if near else None
        for part in self._parts:
            yield from part.left()

    def _as_name(self, key: str, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            quote = ". Put a name such as NO or ON in quotes" if isinstance(value, bool) else ""
            raise InputError(f"{self.place}: {key} takes names, not {reprlib.repr(value)}{quote}")
        return str(value)
