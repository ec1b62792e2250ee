"""Dealing arrays out to the blocks in a round of a shuffle, and putting them together again."""

from collections.abc import Iterator, Mapping

import numpy as np

from loopy_dist.storage.records import Arrays


def groups(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each of some small keys that occurs, with its ascending positions."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    counts = np.bincount(keys)
    ends = np.cumsum(counts)
    for key in np.flatnonzero(counts).tolist():
        yield key, order[ends[key] - counts[key] : ends[key]]


def joined(received: Mapping[int, Arrays], name: str, dtype: type = np.int32) -> np.ndarray:
    """The arrays of one name, from all senders in turn."""
    return np.concatenate([np.zeros(0, dtype), *(one[name] for one in received.values())])


def numbered(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes, and the position of each among them. `np.unique` is slower."""
    keys = nodes.astype(np.int64) << 32
    keys |= np.arange(len(nodes))
    keys.sort()
    ascending, is_new = (keys >> 32).astype(np.int32), np.ones(len(nodes), bool)
    is_new[1:] = ascending[1:] != ascending[:-1]
    keys &= 0xFFFFFFFF
    positions = np.empty(len(nodes), np.int32)
    positions[keys] = np.cumsum(is_new, dtype=np.int32) - 1
    return ascending[is_new], positions
