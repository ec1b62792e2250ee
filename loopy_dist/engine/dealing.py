"""Helpers for a round of a shuffle: grouping rows by receiver, and joining what was received."""

from collections.abc import Iterator, Mapping

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.storage.records import Arrays


def groups(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct key, a small integer, with the ascending positions that have it."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    counts = np.bincount(keys)
    ends = np.cumsum(counts)
    for key in np.flatnonzero(counts).tolist():
        yield key, order[ends[key] - counts[key] : ends[key]]


def joined(received: Mapping[int, Arrays], name: str, dtype: type = np.int32) -> np.ndarray:
    """Concatenate the arrays of one name from all senders."""
    return np.concatenate([np.zeros(0, dtype), *(one[name] for one in received.values())])


def numbered(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes in ascending order, and the position of each node among them."""
    return _numbered(read_only(nodes, np.int32), int(nodes.max(initial=0)) // 32 + 1)


@kernel
def _numbered(nodes: np.ndarray, words: int) -> tuple[np.ndarray, np.ndarray]:
    """Rank the nodes in a bit set with a running count for each word: far quicker than sorting."""
    table, count = np.zeros((words, 2), np.uint32), 0
    for node in nodes:
        table[node >> 5, 0] |= 1 << (node & 31)
    for word in range(words):
        table[word, 1] = count
        count += _ones(table[word, 0])
    distinct, positions = np.empty(count, np.int32), np.empty(len(nodes), np.int32)
    for k, node in enumerate(nodes):
        positions[k] = table[node >> 5, 1] + _ones(table[node >> 5, 0] & ((1 << (node & 31)) - 1))
        distinct[positions[k]] = node
    return distinct, positions


@inline
def _ones(word: int) -> int:
    """The number of bits that are set among 32."""
    bits = signed(word)
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return (((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24) & 0xFF
