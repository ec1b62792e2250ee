"""Dividing arrays among the blocks that a round of a shuffle sends them to."""

from itertools import pairwise

import numpy as np

from loopy_dist.graph.indexing import gathered_rows, offsets
from loopy_dist.graph.rows import groups
from loopy_dist.storage.records import Arrays


def sections(cuts: np.ndarray, arrays: Arrays) -> dict[int, Arrays]:
    """Give block k the items from ``cuts[k]`` up to ``cuts[k + 1]`` of every array."""
    return {
        block: {name: values[first:last] for name, values in arrays.items()}
        for block, (first, last) in enumerate(pairwise(cuts))
        if first < last
    }


def dealt(receivers: np.ndarray, by_row: Arrays, by_entry: Arrays) -> dict[int, Arrays]:
    """Give each row of a sparse matrix to its receiver. ``by_row`` has the rows' "lengths"."""
    start = offsets(by_row["lengths"])
    return {
        block: {name: values[own] for name, values in by_row.items()}
        | entries_of(own, start, by_entry)
        for block, own in groups(receivers)
    }


def entries_of(rows: np.ndarray, start: np.ndarray, by_entry: Arrays) -> Arrays:
    """The entries of these rows in turn. An array with one value for all entries stays as it is."""
    return {
        name: values if len(values) < start[-1] else gathered_rows(start, rows, values)
        for name, values in by_entry.items()
    }
