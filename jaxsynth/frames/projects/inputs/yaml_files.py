"""Load `settings.yaml` safely, together with the files that it inherits from."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.projects.inputs.csv_files import as_text
from jaxsynth.frames.projects.inputs.folders import Folders

_LONGEST_CHAIN = 50


class Loaded(NamedTuple):
    values: dict[str, Any]
    files: list[Table]
    """Each file as a table with no cells, for the record of the run."""


def load_settings(name: str, configs: Folders, above: tuple[Table, ...] = ()) -> Loaded:
    """Load the first settings file of this name. Inherited files add the keys that it lacks.

    `inherit_settings` inherits from the file of the same name in the next folder or, if its value
    is a name, from that file. A file with `include_settings` is replaced by the one that it names.
    `above` holds the files that led here, so that a cycle is caught.
    """
    name = name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml"
    configs.file(name, "the settings file")
    values: dict[str, Any] = {}
    files = list(above)
    for path in configs.every(name):
        if str(path) in [file.name for file in files]:
            raise InputError(f"{path} inherits from itself, by way of {files[-1].name}")
        limits.require_at_most("the number of settings files", len(files) + 1, _LONGEST_CHAIN)
        of_file, (file,) = load_file(path)
        files.append(file)
        included, inherited = (
            of_file.pop("include_settings", None),
            of_file.pop("inherit_settings", None),
        )
        if included and (of_file or inherited):
            raise InputError(f"{path}: include_settings must be the only key of its file")
        values = of_file | values
        if other := included or (isinstance(inherited, str) and inherited):
            rest = load_settings(str(other), configs, tuple(files))
            return Loaded(rest.values | values, rest.files)
        if not inherited:
            break
    return Loaded(values, files)


def load_file(path: Path) -> Loaded:
    """Load one YAML file, which must hold plain keys and values."""
    size = path.stat().st_size
    limits.require_at_most(f"the size of {path} in bytes", size, limits.SETTINGS_BYTES)
    data = path.read_bytes()
    text = as_text(data, str(path)).decode()
    try:
        _require_small(yaml.parse(text, yaml.SafeLoader), path)
        values = yaml.safe_load(text) or {}
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line} cannot be read as YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError) as error:
        # PyYAML lets Python's own errors through for a value that does not suit its type.
        raise InputError(f"{path} cannot be read as YAML: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold keys and their values, as in `seed_geography: PUMA`")
    file = Table(str(path), pd.DataFrame(), np.zeros(0, int), hashlib.sha256(data).hexdigest())
    return Loaded({str(key): value for key, value in values.items()}, [file])


def _require_small(events: Iterable[yaml.Event], path: Path) -> None:
    """Refuse YAML that would be too large or deep with its aliases expanded, before it is built."""
    count, sizes = 0, dict[str | None, int]()
    unfinished: list[tuple[str | None, int]] = []
    for event in events:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor in [anchor for anchor, _ in unfinished]:
                raise InputError(f"{path}: the alias *{event.anchor} stands inside its own anchor")
            count += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unfinished.pop()
            sizes[anchor] = count - before
        elif isinstance(event, yaml.NodeEvent):
            if isinstance(event, yaml.CollectionStartEvent):
                unfinished.append((event.anchor, count))
            count += 1
        limits.require_at_most(f"the nesting of {path}", len(unfinished), limits.SETTINGS_DEPTH)
        what = f"the number of values in {path}, with its aliases written out,"
        limits.require_at_most(what, count, limits.SETTINGS_VALUES)
