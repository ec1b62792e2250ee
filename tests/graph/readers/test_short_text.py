"""The scanning kernels give the same cells as plain Python and compiled."""

import numpy as np
import pytest

from loopy_dist.graph.readers import scanning, short_text

PIECES = [
    *' \t\n\n,;"#%(){}`/!e.-é',
    *["", "0", "7", "007", "12345678", "#N/A", "// ", "```", "A b", '""', " # "],
    *map(str, [2**63 - 1, 2**63, 10**19 - 1, 2**64, 10**25]),
]


def cells(count_bounds, cut_cells, join_cells, text, separator, hashtags):
    most_rows, most_cells = count_bounds(text, separator)
    cuts = scanning.Cuts(*map(np.zeros, (most_cells, most_rows, most_rows), ("i8", "i4", "u4")))
    rows, count, fault = cut_cells(text, separator, hashtags, cuts)
    joined = np.zeros(len(text) + 21 * count, np.uint8)
    first = join_cells(text, cuts.codes[:count], joined)
    return rows, count, fault, [array.tolist() for array in cuts], joined[first:].tobytes()


@pytest.mark.parametrize("separator", b" \t,")
def test_random_text(separator):
    random, names = np.random.default_rng(separator), ("count_bounds", "cut_cells", "join_cells")
    plain, compiled = ([one[name] for name in names] for one in (short_text._PLAIN, vars(scanning)))
    for trial in range(1500):
        text = ("".join(random.choice(PIECES, random.integers(30))) + "\n").encode()
        options = separator, trial % 4 == 0
        expected = cells(*compiled, np.frombuffer(text, np.uint8), *options)
        assert cells(*plain, text, *options) == expected, text
