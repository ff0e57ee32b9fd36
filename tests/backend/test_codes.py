import numpy as np
import pytest

from jaxsynth._backend.indexed.codes import combined_codes


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize(("width", "levels"), [(1, 5), (3, 3), (70, 2), (20, 100)])
@pytest.mark.parametrize("copies", [0, 1, 2])
def test_combined_codes_number_the_distinct_rows(sort, width, levels, copies):
    """The wide tables have more combinations than 64 bits can count."""
    columns = np.tile(np.random.default_rng(0).integers(-1, levels, (width, 50), np.int8), copies)
    rows = [tuple(row) for row in columns.T]
    distinct = sorted(set(rows)) if sort else list(dict.fromkeys(rows))
    assert combined_codes(columns, sort=sort).tolist() == [distinct.index(row) for row in rows]
