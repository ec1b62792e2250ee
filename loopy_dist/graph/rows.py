"""A graph's rows, in memory or in a store, behind one interface.

A node's *strength* is the sum of its row without the diagonal entry: its weighted degree. In a
complex matrix it is the sum of the moduli.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
import xxhash

from loopy_dist.errors import DamagedStoreError, InputError, Loss, losing
from loopy_dist.graph.components import label_components, with_moduli
from loopy_dist.graph.tiles import TILE_OF_NODE, Format1Tiles, Tile, TileEdges, Tiles
from loopy_dist.storage.arrays import StoredArray, write_array
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, decode

CHUNK = 1 << 20  # the length of a chunk of every stored array
ARRAYS = "indptr", "indices", "data", "diagonal", "strength"


class Section(NamedTuple):
    """Some rows of a graph, with all that is needed to form the same rows of a Laplacian."""

    nodes: np.ndarray  # (rows,) ascending
    edges: sp.csr_array  # (rows, all nodes): the entries off the diagonal
    diagonal: np.ndarray  # (rows,)
    strength: np.ndarray  # (rows,)
    far_strength: np.ndarray  # (entries,) of each entry's column, if asked for


@dataclass(frozen=True)
class Statistics:
    """What is known about a graph without reading it."""

    nodes: int
    edges: int  # without self-loops
    components: int
    fingerprint: str  # of the matrix
    largest_entry: float  # in absolute value
    is_complex: bool = False

    def census(self) -> dict[str, Any]:
        """The form in which a saved graph's root stores them.

        ``is_complex`` appears only if true, so that releases without complex matrices can open a
        real graph and fail on a complex one.
        """
        return {key: one for key, one in asdict(self).items() if one is not False}


class Rows(Protocol):
    """A Hermitian matrix in CSR form, with sorted int32 columns and no stored zero."""

    @property
    def size(self) -> int: ...

    @property
    def tiles(self) -> int:
        """The number of tiles, which only a large imported graph has; otherwise 0."""

    @property
    def entries(self) -> int: ...

    @property
    def uniform_weight(self) -> float | None:
        """The value of all stored entries, if they are known to be equal."""

    @property
    def is_in_memory(self) -> bool: ...

    @property
    def indptr(self) -> np.ndarray: ...

    @property
    def diagonal(self) -> np.ndarray: ...

    @property
    def strength(self) -> np.ndarray:
        """The strength of each node."""

    @property
    def statistics(self) -> Statistics: ...

    def whole(self) -> sp.csr_array:
        """The matrix, with its diagonal. It must not be changed."""

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A range of one of the `ARRAYS`."""

    def slabs(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        """Yield one of the `ARRAYS` in pieces, each with its first index."""

    def sections(self, nodes: np.ndarray, far_strength: bool) -> Iterator[Section]:
        """Yield the rows of ascending, distinct ``nodes``, in one section or more."""


class MemoryRows:
    """The `Rows` of a matrix in memory."""

    tiles = 0
    is_in_memory = True

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self.size: int = matrix.shape[0]
        self.entries: int = matrix.nnz
        self.indptr, self.indices, self.data = matrix.indptr, matrix.indices, matrix.data

    @cached_property
    def uniform_weight(self) -> float | None:
        data = self.data
        return float(data[0].real) if len(data) and (data == data[0]).all() else None

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.ascontiguousarray(self._matrix.diagonal().real)

    @cached_property
    def strength(self) -> np.ndarray:
        # Subtracting the diagonal from the full sum would round small weights away.
        return with_moduli(without_diagonal(self._matrix)) @ np.ones(self.size)

    @cached_property
    def statistics(self) -> Statistics:
        return Statistics(
            nodes=self.size,
            edges=(self.entries - int(np.count_nonzero(self.diagonal))) // 2,
            components=int(label_components(self).max()) + 1,
            fingerprint=fingerprint_of(self),
            largest_entry=largest_modulus(self.data),
            is_complex=np.iscomplexobj(self.data),
        )

    def whole(self) -> sp.csr_array:
        return self._matrix

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return getattr(self, name)[start:stop]

    def slabs(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        yield 0, getattr(self, name)

    def sections(self, nodes: np.ndarray, far_strength: bool) -> Iterator[Section]:
        rows = self._matrix if len(nodes) == self.size else self._matrix[nodes]
        edges = without_diagonal(rows, nodes)
        far = self.strength[edges.indices] if far_strength else np.zeros(0)
        yield Section(nodes, edges, self.diagonal[nodes], self.strength[nodes], far)


@dataclass(frozen=True)
class StoredRows:
    """The `Rows` in a store, read a chunk at a time. Pickling sends only their address."""

    location: Location
    prefix: str  # of the arrays' names: empty in a saved graph, but not in a run's own copy
    statistics: Statistics
    tiles: int = 0
    version: int = 1  # of the format
    uniform_weight: float | None = None  # then the array "data" has no chunks
    # The fingerprint in a saved graph's root. A run's own copy and an import's draft have no root.
    saved_as: str = ""

    is_in_memory = False

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(getattr(self, one.name) for one in fields(self))

    @property
    def size(self) -> int:
        return self.statistics.nodes

    @cached_property
    def entries(self) -> int:
        return self._length("indices")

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

    def sections(self, nodes: np.ndarray, far_strength: bool) -> Iterator[Section]:
        """Read the nodes' tiles one by one, unless the CSR arrays hold them in fewer bytes."""
        if self.tiles and len(nodes):
            by_tile = dict(groups(self._gather(TILE_OF_NODE, nodes)))
            chunks = -(-self.entries // CHUNK)
            touched = 1 + np.count_nonzero(np.diff(nodes.astype(np.int64) * chunks // self.size))
            if len(by_tile) * chunks <= touched * self.tiles:
                for index, own in by_tile.items():
                    yield self.tile_section(index, far_strength, nodes[own])
                return
        edges = without_diagonal(self._take(nodes), nodes)
        diagonal, strength = self._gather("diagonal", nodes), self._gather("strength", nodes)
        far = self._gather("strength", edges.indices) if far_strength else np.zeros(0)
        yield Section(nodes, edges, diagonal, strength, far)

    def slabs(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        for first in range(0, self._length(name), 4 * CHUNK):
            yield first, self.read(name, first, first + 4 * CHUNK)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        with self._unchanged():
            return np.require(self._array(name)[start:stop], requirements=["C", "W"])

    @cached_property
    def tiling(self) -> Tiles:
        """The reader of the tiles, if there are any."""
        return (Format1Tiles if self.version == 1 else Tiles)(self._record)

    @property
    def tile_bounds(self) -> np.ndarray:
        """The first position of each tile, and then the number of nodes."""
        return self.tiling.bounds

    @property
    def tile_entries(self) -> np.ndarray:
        """The number of entries off the diagonal in each tile's rows."""
        return self.tiling.sizes["entries"]

    def tile(self, index: int) -> Tile:
        return self.tiling.rows(index)

    def tile_edges(self, index: int) -> TileEdges:
        return self.tiling.edges(index)

    def tile_section(
        self, index: int, far_strength: bool, nodes: np.ndarray | None = None
    ) -> Section:
        """The rows of a tile's own nodes: of all, or of these ascending ``nodes``."""
        tile = self.tile(index)
        own = np.argsort(tile.nodes[: tile.size])
        if nodes is not None:
            own = own[np.searchsorted(tile.nodes[own], nodes)]
        weights = np.ascontiguousarray(np.broadcast_to(tile.weights, tile.columns.shape))
        local = compact_csr(weights, tile.columns, tile.indptr, len(tile.nodes))[own]
        edges = compact_csr(local.data, tile.nodes[local.indices], local.indptr, self.size)
        far = tile.strength[local.indices] if far_strength else np.zeros(0)
        return Section(tile.nodes[own], edges, tile.diagonal[own], tile.strength[own], far)

    def copied_to(self, location: Location, prefix: str) -> "StoredRows":
        """Copy the rows and their tiles key by key into a run's store, and return that copy."""

        def copy(key: str) -> None:
            for name in (names := self.location.children(key)):
                copy(f"{key}/{name}")
            if not names and (found := self.location.get(key)) is not None:
                location.put(prefix + key, found)

        with self._unchanged():
            for name in *ARRAYS, TILE_OF_NODE, "tiles":
                copy(name)
        return replace(self, location=location, prefix=prefix, saved_as="")

    def _record(self, key: str) -> Arrays:
        with self._unchanged():
            try:
                return decode(self.location.get(self.prefix + key), key)
            except DamagedStoreError:
                raise DamagedStoreError(
                    f"{key} in {self.location} is missing or damaged: restore the graph from a "
                    "copy, or import it again"
                ) from None

    def _take(self, nodes: np.ndarray) -> sp.csr_array:
        """The rows of ``nodes``, from the CSR arrays."""
        if len(nodes) == self.size:
            return self.whole()
        first, last = np.split(self._gather("indptr", np.concatenate([nodes, nodes + 1])), 2)
        entries, indptr = ranges(first, last), np.cumsum(np.r_[0, last - first])
        indices, data = self._gather("indices", entries), self._gather("data", entries)
        return compact_csr(data, indices, indptr, self.size)

    def _gather(self, name: str, positions: np.ndarray) -> np.ndarray:
        """Index a stored array, holding only one chunk of it at a time."""
        values = np.empty_like(self.read(name, 0, 0), shape=len(positions))
        for chunk, own in groups(positions // CHUNK):
            first = chunk * CHUNK
            values[own] = self.read(name, first, first + CHUNK)[positions[own] - first]
        return values

    def _length(self, name: str) -> int:
        with self._unchanged():
            return len(self._array(name))

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        """Guard a read: fail if another graph has been saved here since this one was opened."""
        if not self.saved_as:  # then it can be written again
            with losing(Loss.INPUTS):
                yield
            return
        try:
            yield
        finally:
            root = read_root(self.location) or {}
            is_same = root.get("census", {}).get("fingerprint") == self.saved_as
            if not is_same or (self.tiles and root.get("tiles") != self.tiles):
                raise InputError(
                    f"the graph in {self.location} has been replaced or removed since it was "
                    "opened: put it back, or read it again and start a new run"
                )

    def _array(self, name: str) -> Any:
        if name == "data" and self.uniform_weight is not None:
            return np.broadcast_to(self.uniform_weight, self.entries)
        return StoredArray(self.location, self.prefix + name)


def store_rows(rows: Rows, location: Location, prefix: str = "") -> StoredRows:
    """Write the arrays of a saved graph, and return the rows as they are stored."""
    for name in ARRAYS:
        write_array(location, prefix + name, _as_stored(name, rows.read(name)), (CHUNK,))
    return StoredRows(location, prefix, rows.statistics)


def fingerprint_of(rows: Rows) -> str:
    """A digest of the matrix."""
    digest = xxhash.xxh3_128()
    for name in "indptr", "indices", "data":
        for _, values in rows.slabs(name):
            digest.update(_as_stored(name, values).data)
    return digest.hexdigest()


def _as_stored(name: str, values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.int64 if name == "indptr" else None)


def tiling_of(rows: Rows) -> str | None:
    """A digest that tells two divisions of a graph into tiles apart, or None without tiles."""
    if not (isinstance(rows, StoredRows) and rows.tiles):
        return None
    sizes = rows.tiling.sizes
    return xxhash.xxh3_64_hexdigest(np.r_[sizes["edges"], sizes["nodes"]].astype("<i8").tobytes())


def longest_rows(rows: Rows, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``count`` rows with the most entries, longest first, and their lengths."""
    found = lengths = np.empty(0, np.int64)
    for first in range(0, rows.size, CHUNK):
        own = np.diff(rows.read("indptr", first, first + CHUNK + 1))
        better = np.flatnonzero(own > (lengths[-1] if len(lengths) == count else -1))
        found, lengths = np.r_[found, first + better], np.r_[lengths, own[better]]
        order = np.argsort(-lengths, kind="stable")[:count]
        found, lengths = found[order], lengths[order]
    return found, lengths


def extreme_rows(rows: Rows) -> np.ndarray:
    """The rows with the least and greatest diagonal entry, and likewise for the strength."""
    found = []
    for name in "diagonal", "strength":
        ends = [
            (slab[at], first + at)
            for first, slab in rows.slabs(name)
            for at in (slab.argmin(), slab.argmax())
        ]
        found += [min(ends)[1], max(ends)[1]]
    return np.array(found)


def compact_csr(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int
) -> sp.csr_array:
    """A CSR matrix with int32 indices wherever they suffice; scipy would widen them."""
    kind = np.int32 if indptr[-1] < 2**31 else np.int64
    arrays = data, indices.astype(kind, copy=False), indptr.astype(kind, copy=False)
    return sp.csr_array(arrays, shape=(len(indptr) - 1, columns))


def largest_modulus(values: np.ndarray) -> float:
    values = abs(values) if np.iscomplexobj(values) else values
    return float(max(values.max(initial=0), -values.min(initial=0)))


def real_if_possible(values: np.ndarray) -> np.ndarray:
    """Double-precision values, which are complex only if one has an imaginary part."""
    if np.iscomplexobj(values) and values.imag.any():
        return values.astype(complex, copy=False)
    return values.real.astype(float, "C", copy=False)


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
    """The concatenation of ``range(first[k], last[k])`` over all k."""
    lengths = last - first
    return np.arange(lengths.sum()) + np.repeat(last - np.cumsum(lengths), lengths)


def groups(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct key, a small integer, with the ascending positions that have it."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    for key, positions in enumerate(np.split(order, np.cumsum(np.bincount(keys)))):
        if len(positions):
            yield key, positions
