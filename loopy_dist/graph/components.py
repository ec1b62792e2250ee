"""Connected components of a graph of any size.

A small matrix in memory goes to scipy. Any other is streamed through the union-find kernels of
`joining.py`, which are imported only then, since loading numba takes a while.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

_SCIPY_ENTRIES = 1 << 21  # beyond these, union-find is several times as fast
_READ_ROWS = 1 << 20  # equal to a stored array's chunk
_READ_ENTRIES = 1 << 22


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
        return connected_components(with_moduli(rows.whole()), directed=False)[1]
    return _join(rows.size, _entries(rows))


def label_kept(rows: Pattern, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's component and degree, in the graph of the edges between ``kept`` nodes."""
    degrees = np.zeros(rows.size, np.int32)

    def kept_entries() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for tails, heads in _entries(rows):
            is_kept = kept[tails] & kept[heads] & (tails != heads)
            np.add.at(degrees, tails[is_kept], np.int32(1))
            yield tails[is_kept], heads[is_kept]

    return _join(rows.size, kept_entries()), degrees


def component_sizes(labels: np.ndarray) -> np.ndarray:
    """The number of nodes in each component."""
    sizes = np.zeros(int(labels.max()) + 1, np.int32)
    np.add.at(sizes, labels, np.int32(1))  # `bincount` would make a wider copy of the labels
    return sizes


def in_largest_component(labels: np.ndarray) -> np.ndarray:
    """A mask of the component with the most nodes; of several, the one with the first node."""
    return labels == np.argmax(component_sizes(labels))


def row_ranges(rows: Pattern, entries: int) -> Iterator[tuple[int, np.ndarray]]:
    """Cut the rows into ranges of about so many entries. Yields each one's first row and indptr."""
    for first in range(0, rows.size, _READ_ROWS):
        indptr = rows.read("indptr", first, first + _READ_ROWS + 1)
        cuts = np.flatnonzero(np.diff(indptr[:-1] // entries, prepend=-1, append=-1))
        for low, high in pairwise(cuts.tolist()):
            yield first + low, indptr[low : high + 1]


def _entries(rows: Pattern) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and columns of all entries, some at a time."""
    for first, indptr in row_ranges(rows, _READ_ENTRIES):
        own = np.arange(first, first + len(indptr) - 1, dtype=np.int32)
        yield own.repeat(np.diff(indptr)), rows.read("indices", indptr[0], indptr[-1])


def _join(size: int, entries: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Label the components of a symmetric pattern by union-find."""
    from loopy_dist.graph.joining import join_edges, number_trees

    parents = np.arange(size, dtype=np.int32)
    for tails, heads in entries:
        join_edges(parents, tails, np.require(heads, np.int32, ["C", "W"]))
    number_trees(parents)
    return parents
