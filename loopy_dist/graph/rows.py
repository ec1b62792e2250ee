"""A graph's rows, from memory or from a store, behind one interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp
import xxhash

from loopy_dist.errors import InputError, Loss, losing
from loopy_dist.storage.arrays import StoredArray, write_array
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location

CHUNK = 1 << 20


class Rows(Protocol):
    """A symmetric matrix in CSR form, with sorted int32 columns and no stored zero."""

    @property
    def size(self) -> int: ...

    @property
    def tiles(self) -> int:
        """The number of tiles of an imported graph that is too large for one; else 0."""

    @property
    def indptr(self) -> np.ndarray: ...

    @property
    def diagonal(self) -> np.ndarray: ...

    @property
    def strength(self) -> np.ndarray:
        """Each row's sum without its diagonal entry."""

    @property
    def statistics(self) -> "Statistics": ...

    def whole(self) -> sp.csr_array:
        """The matrix, with its diagonal. It must not be changed."""

    def take(self, nodes: np.ndarray) -> sp.csr_array:
        """The rows of ascending, distinct ``nodes``; columns keep their global numbers."""


@dataclass(frozen=True)
class Statistics:
    """What is known about a graph without reading it."""

    nodes: int
    edges: int  # without self-loops
    components: int
    fingerprint: str  # of the matrix
    largest_entry: float  # in absolute value


class MemoryRows:
    tiles = 0

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self.size: int = matrix.shape[0]
        self.indptr: np.ndarray = matrix.indptr

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._matrix.diagonal()

    @cached_property
    def strength(self) -> np.ndarray:
        # Subtracting the diagonal from the full sum would round small weights away.
        return without_diagonal(self._matrix) @ np.ones(self.size)

    @cached_property
    def statistics(self) -> Statistics:
        from loopy_dist.graph.components import label_components  # which imports this module

        matrix, digest = self._matrix, xxhash.xxh3_128()
        for array in (matrix.indptr.astype(np.int64), matrix.indices, matrix.data):
            digest.update(np.ascontiguousarray(array).data)
        components = label_components(self).max() + 1
        edges = (matrix.nnz - int(np.count_nonzero(self.diagonal))) // 2
        largest = max(matrix.data.max(initial=0), -matrix.data.min(initial=0))
        return Statistics(
            self.size, int(edges), int(components), digest.hexdigest(), float(largest)
        )

    def whole(self) -> sp.csr_array:
        return self._matrix

    def take(self, nodes: np.ndarray) -> sp.csr_array:
        return self._matrix if len(nodes) == self.size else self._matrix[nodes]


@dataclass(frozen=True)
class StoredRows:
    """Rows in a store, read a chunk at a time. Pickling it sends only the address."""

    location: Location
    prefix: str
    statistics: Statistics
    tiles: int = 0
    is_draft: bool = False  # an import is still writing the store, which has no root yet

    def __reduce__(self) -> tuple[object, ...]:
        return StoredRows, (self.location, self.prefix, self.statistics, self.tiles, self.is_draft)

    @property
    def size(self) -> int:
        return self.statistics.nodes

    @cached_property
    def indptr(self) -> np.ndarray:
        return self.read("indptr")

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.read("diagonal")

    @cached_property
    def strength(self) -> np.ndarray:
        return self.read("strength")

    def whole(self) -> sp.csr_array:
        indices, data = self.read("indices"), self.read("data")
        return compact_csr(data, indices, self.indptr, self.size)

    def take(self, nodes: np.ndarray) -> sp.csr_array:
        if len(nodes) == self.size:
            return self.whole()
        with self._unchanged():
            return self._some_rows(nodes)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        with self._unchanged():
            return self._array(name)[start:stop]

    def _some_rows(self, nodes: np.ndarray) -> sp.csr_array:
        first, last = self.indptr[nodes], self.indptr[nodes + 1]
        indptr = np.concatenate([[0], np.cumsum(last - first)])
        indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        stored_indices, stored_data = self._array("indices"), self._array("data")
        length, filled = stored_indices.chunks[0], 0
        for low in range(0, len(stored_indices), length):
            high = low + length
            rows = slice(np.searchsorted(last, low, "right"), np.searchsorted(first, high))
            inside = ranges(first[rows].clip(min=low) - low, last[rows].clip(max=high) - low)
            if len(inside):
                target = slice(filled, filled + len(inside))
                indices[target] = stored_indices[low:high][inside]
                data[target] = stored_data[low:high][inside]
                filled = target.stop
        return compact_csr(data, indices, indptr, self.size)

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        """Fail a read if another graph has been saved here since this one was opened."""
        if self.prefix or self.is_draft:  # a run's own copy, or an import's
            with losing(Loss.INPUTS):
                yield
            return
        try:
            yield
        finally:
            statistics = (read_root(self.location) or {}).get("census", {})
            if statistics.get("fingerprint") != self.statistics.fingerprint:
                raise InputError(
                    f"the graph in {self.location} has been replaced or removed since it was "
                    "opened: put it back, or read it again and start a new run"
                )

    def _array(self, name: str) -> StoredArray:
        return StoredArray(self.location, self.prefix + name)


def store_rows(rows: Rows, location: Location, prefix: str = "") -> StoredRows:
    matrix = rows.whole()
    for name, values in {
        "indptr": matrix.indptr.astype(np.int64),
        "indices": matrix.indices,
        "data": matrix.data,
        "diagonal": rows.diagonal,
        "strength": rows.strength,
    }.items():
        write_array(location, prefix + name, values, (CHUNK,))
    return StoredRows(location, prefix, rows.statistics)


def compact_csr(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int
) -> sp.csr_array:
    """A CSR matrix with int32 indices wherever they suffice; scipy would widen them."""
    kind = np.int32 if indptr[-1] < 2**31 else np.int64
    arrays = data, indices.astype(kind, copy=False), indptr.astype(kind, copy=False)
    return sp.csr_array(arrays, shape=(len(indptr) - 1, columns))


def without_diagonal(rows: sp.csr_array, nodes: np.ndarray | None = None) -> sp.csr_array:
    """The rows of ``nodes`` (default: all) without their diagonal entries."""
    own = np.arange(rows.shape[0], dtype=np.int32) if nodes is None else nodes.astype(np.int32)
    loops = np.flatnonzero(rows.indices == np.repeat(own, np.diff(rows.indptr)))
    if not len(loops):
        return rows
    indptr = rows.indptr - np.searchsorted(loops, rows.indptr)
    return compact_csr(
        np.delete(rows.data, loops), np.delete(rows.indices, loops), indptr, rows.shape[1]
    )


def ranges(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """All of ``range(first[k], last[k])``, one after another."""
    lengths = last - first
    return np.arange(lengths.sum()) + np.repeat(last - np.cumsum(lengths), lengths)
