"""Connected components of a graph of any size.

A small matrix in memory goes to scipy. Any other is streamed through the union-find kernels of
`joining.py`, which are imported only then, since loading numba takes a while.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

_SCIPY_ENTRIES = 1 << 21  # beyond these, union-find is several times as fast
_READ_LENGTH = 1 << 20  # equal to a stored array's chunk, so that no chunk is read twice


class Pattern(Protocol):
    """As much of `Rows` as is needed here."""

    @property
    def size(self) -> int: ...

    @property
    def entries(self) -> int: ...

    @property
    def is_in_memory(self) -> bool: ...

    def whole(self) -> sp.csr_array: ...

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray: ...


def with_moduli(matrix: sp.csr_array) -> sp.csr_array:
    """A complex matrix with each entry replaced by its modulus. A real one is returned as it is."""
    return abs(matrix) if np.iscomplexobj(matrix.data) else matrix


def components_of(matrix: sp.csr_array) -> tuple[int, np.ndarray]:
    """The number of components of a Hermitian matrix in memory, and a label for each node."""
    # For a symmetric pattern, strong components are the same, and need no transpose.
    return connected_components(with_moduli(matrix), connection="strong")


def label_components(rows: Pattern) -> np.ndarray:
    """Each node's component, as int32. Components are numbered in the order of their first nodes.

    A stored graph is read a chunk at a time, with four bytes of memory for each node.
    """
    if rows.is_in_memory and rows.entries < _SCIPY_ENTRIES:
        count, labels = components_of(rows.whole())
        first = np.full(count, rows.size, np.int32)
        np.minimum.at(first, labels, np.arange(rows.size, dtype=np.int32))
        return np.argsort(np.argsort(first)).astype(np.int32)[labels]
    from loopy_dist.graph.joining import join_rows, number_trees

    parents = np.arange(rows.size, dtype=np.int32)
    for first_row, indptr, indices in _slabs(rows):
        join_rows(parents, first_row, indptr, np.require(indices, np.int32, ["C", "W"]))
    number_trees(parents)
    return parents


def label_kept(rows: Pattern, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's component and degree, in the graph of the edges between ``kept`` nodes."""
    from loopy_dist.graph.joining import join_rows, number_trees

    parents, degrees = np.arange(rows.size, dtype=np.int32), np.zeros(rows.size, np.int32)
    for first_row, indptr, indices in _slabs(rows):
        own = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        tails, heads = first_row + own, indices[indptr[0] : indptr[-1]]
        counts = kept[tails] & kept[heads] & (tails != heads)
        lengths = np.bincount(own[counts], minlength=len(indptr) - 1)
        degrees[first_row:][: len(lengths)] += lengths
        join_rows(parents, first_row, np.r_[0, np.cumsum(lengths)], heads[counts].astype(np.int32))
    number_trees(parents)
    return parents, degrees


def component_sizes(labels: np.ndarray) -> np.ndarray:
    """The number of nodes in each component."""
    sizes = np.zeros(int(labels.max()) + 1, np.int32)
    np.add.at(sizes, labels, np.int32(1))  # `bincount` would make a wider copy of the labels
    return sizes


def in_largest_component(labels: np.ndarray) -> np.ndarray:
    """A mask of the component with the most nodes; of several, the one with the first node."""
    return labels == np.argmax(component_sizes(labels))


def _slabs(rows: Pattern) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield pieces of the pattern: a first row, an indptr and indices. A row may span several."""

    loaded, chunk = -1, np.empty(0, np.int32)
    for first_row in range(0, rows.size, _READ_LENGTH):
        starts = rows.read("indptr", first_row, first_row + _READ_LENGTH + 1).astype(np.int64)
        for low in range(starts[0] // _READ_LENGTH * _READ_LENGTH, starts[-1], _READ_LENGTH):
            if low != loaded:
                loaded, chunk = low, rows.read("indices", low, low + _READ_LENGTH)
            first = max(int(np.searchsorted(starts, low, "right")) - 1, 0)
            last = np.searchsorted(starts, low + _READ_LENGTH)
            yield first_row + first, (starts[first : last + 1] - low).clip(0, len(chunk)), chunk
