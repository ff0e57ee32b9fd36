import functools

import pytest

import jaxsynth
from jaxsynth.cli.town import made_up_town


@pytest.fixture(scope="session")
def synthesize():
    """`synthesize` without compile time; other tests check that JAX gives the same."""
    return functools.partial(jaxsynth.synthesize, backend="numpy")


@pytest.fixture
def town():
    """The demo's sample, and its three control tables."""
    sample, *controls = made_up_town().values()
    return sample, controls
