"""Our sorting and numbering agree with numpy's."""

import numpy as np
import pytest

from loopy_dist.graph import indexing

RANDOM = np.random.default_rng(0)
LIMITS = np.iinfo(np.int64)
VALUES = {
    "none": np.zeros(0, np.int64),
    "equal": np.full(100, -7),
    "spread": RANDOM.integers(LIMITS.min, LIMITS.max, 50_000),
    "extreme": RANDOM.choice([LIMITS.min, -1, 0, LIMITS.max], 1000),
    "dense": RANDOM.integers(-500, 500, 50_000),
    "in clumps": RANDOM.integers(3000, size=50_000) + (1 << RANDOM.integers(62, size=50_000)),
    "descending": np.arange(5000)[::-1] ** 3,
}


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_distinct_values_and_their_places(values):
    expected = np.unique(values, return_inverse=True, return_counts=True)
    assert all(map(np.array_equal, indexing.numbered(values), expected))
    assert np.array_equal(indexing.sorted_in_place(values.copy()), np.sort(values))


@pytest.mark.parametrize("count", [1, 50, 2**31])
def test_a_stable_order(count):
    keys = RANDOM.integers(count, size=20_000)
    assert np.array_equal(indexing.stable_order(keys), np.argsort(keys, kind="stable"))


@pytest.mark.parametrize("last", [255, 256, 2**16, 2**31, -1, 0.5, 1e300])
def test_narrowing_loses_nothing(last):
    assert indexing.narrowed(np.array([0.0, 3, last])).tolist() == [0, 3, last]


def test_the_entries_of_some_rows():
    lengths, rows = RANDOM.integers(5, size=300), RANDOM.integers(300, size=500)
    start = indexing.offsets(lengths)
    entries = RANDOM.random(start[-1])
    expected = np.concatenate([entries[start[row] : start[row + 1]] for row in rows])
    assert np.array_equal(indexing.gathered_rows(start, rows, entries), expected)
