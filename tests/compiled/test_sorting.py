import numpy as np
import pytest

from loopy_dist.compiled.arrays import group_by_key


@pytest.mark.parametrize(("items", "count"), [(0, 0), (0, 3), (5, 1), (20, 50), (500, 7)])
def test_grouping_equals_a_stable_sort(items, count):
    keys = np.random.default_rng(0).integers(max(count, 1), size=items, dtype=np.int32)
    start, order = group_by_key(keys, count)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    np.testing.assert_array_equal(start, np.searchsorted(np.sort(keys), np.arange(count + 1)))
