import functools
import itertools
import warnings

import pytest

import jaxsynth
from jaxsynth.cli.town import made_up_town


@pytest.fixture(scope="session")
def synthesize():
    """`synthesize` without compile time; other tests check that JAX gives the same."""
    return functools.partial(jaxsynth.synthesize, backend="numpy")


@pytest.fixture
def file(tmp_path):
    """Writes a new file. In its text, ` / ` ends a line."""
    numbers = itertools.count()

    def file(text, name=None):
        path = tmp_path / (name or f"t{next(numbers)}.csv")
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return path

    return file


@pytest.fixture(scope="session")
def told(synthesize):
    """`synthesize`, and all its warnings as one text."""

    def told(*tables, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            population = synthesize(*tables, **options)
        return population, "\n".join(str(warning.message) for warning in caught)

    return told


@pytest.fixture
def town():
    """The demo's sample, and its three control tables."""
    sample, *controls = made_up_town().values()
    return sample, controls
