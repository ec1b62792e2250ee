"""A graph's rows, in memory or in a store, behind one interface.

A node's *strength* is the sum of its row without the diagonal entry: its weighted degree. In a
complex matrix it is the sum of the moduli.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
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


class Section(NamedTuple):
    """Some rows of a graph, with all that is needed to form the same rows of a Laplacian."""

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
        """A range of the array "indptr", "indices" or "data"."""

    def take(self, nodes: np.ndarray) -> sp.csr_array:
        """The rows of ascending, distinct ``nodes``; columns keep their global numbers."""

    def section(self, nodes: np.ndarray, far_strength: bool = False) -> Section:
        """The same rows without their diagonal entries, with the values of their nodes."""

    def slabs(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the "diagonal" or the "strength" in pieces, each with its first row."""


class MemoryRows:
    """The `Rows` of a matrix in memory."""

    tiles = 0
    is_in_memory = True

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self.size: int = matrix.shape[0]
        self.entries: int = matrix.nnz
        self.indptr: np.ndarray = matrix.indptr

    @cached_property
    def uniform_weight(self) -> float | None:
        data = self._matrix.data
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
        matrix, digest = self._matrix, xxhash.xxh3_128()
        for array in (matrix.indptr.astype(np.int64), matrix.indices, matrix.data):
            digest.update(np.ascontiguousarray(array).data)
        components = label_components(self).max() + 1
        edges = (matrix.nnz - int(np.count_nonzero(self.diagonal))) // 2
        entries = largest_modulus(matrix.data), np.iscomplexobj(matrix.data)
        return Statistics(self.size, int(edges), int(components), digest.hexdigest(), *entries)

    def whole(self) -> sp.csr_array:
        return self._matrix

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        return getattr(self._matrix, name)[start:stop]

    def take(self, nodes: np.ndarray) -> sp.csr_array:
        return self._matrix if len(nodes) == self.size else self._matrix[nodes]

    def section(self, nodes: np.ndarray, far_strength: bool = False) -> Section:
        edges = without_diagonal(self.take(nodes), nodes)
        far = self.strength[edges.indices] if far_strength else np.zeros(0)
        return Section(edges, self.diagonal[nodes], self.strength[nodes], far)

    def slabs(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        yield 0, getattr(self, name)


@dataclass(frozen=True)
class StoredRows:
    """The `Rows` in a store, read a chunk at a time. Pickling sends only their address."""

    location: Location
    prefix: str  # of the arrays' names: empty in a saved graph, but not in a run's own copy
    statistics: Statistics
    tiles: int = 0
    version: int = 1  # of the format
    uniform_weight: float | None = None  # then the array "data" has no chunks
    is_draft: bool = False  # an import is still writing the store, which has no root yet

    is_in_memory = False

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), tuple(getattr(self, one.name) for one in fields(self))

    @property
    def size(self) -> int:
        return self.statistics.nodes

    @cached_property
    def entries(self) -> int:
        with self._unchanged():
            return len(self._array("indices"))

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
        with self._unchanged():
            if (tile_of := self._tiles_worth_reading(nodes)) is None:
                return self._from_arrays(nodes)
            edges, diagonal, *_ = self._from_tiles(nodes, tile_of, False)
            loops = compact_csr(diagonal, nodes, np.arange(len(nodes) + 1), self.size)
            return edges + loops  # a sum leaves out the zeros

    def section(self, nodes: np.ndarray, far_strength: bool = False) -> Section:
        with self._unchanged():
            if (tile_of := self._tiles_worth_reading(nodes)) is not None:
                return self._from_tiles(nodes, tile_of, far_strength)
            edges = without_diagonal(self._from_arrays(nodes), nodes)
            far = self._gather("strength", edges.indices) if far_strength else np.zeros(0)
            diagonal, strength = (self._gather(name, nodes) for name in ("diagonal", "strength"))
            return Section(edges, diagonal, strength, far)

    def slabs(self, name: str) -> Iterator[tuple[int, np.ndarray]]:
        for first in range(0, self.size, 4 * CHUNK):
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

    def tile_section(self, index: int, far_strength: bool = False) -> tuple[np.ndarray, Section]:
        """A tile's own nodes, ascending, and their rows."""
        tile = self.tile(index)
        nodes = np.sort(tile.nodes[: tile.size])
        return nodes, self._section_of(tile, nodes, far_strength)

    def copied_to(self, location: Location, prefix: str) -> "StoredRows":
        """Copy the rows and their tiles key by key into a run's store, and return that copy."""

        def copy(key: str) -> None:
            for name in (names := self.location.children(key)):
                copy(f"{key}/{name}")
            if not names and (found := self.location.get(key)) is not None:
                location.put(prefix + key, found)

        with self._unchanged():
            for name in "indptr", "indices", "data", "diagonal", "strength", TILE_OF_NODE, "tiles":
                copy(name)
        return self._at(location, prefix)

    def _at(self, location: Location, prefix: str) -> "StoredRows":
        return replace(self, location=location, prefix=prefix)

    def _tiles_worth_reading(self, nodes: np.ndarray) -> np.ndarray | None:
        """Each node's tile, or None if reading these rows from the CSR arrays takes fewer bytes."""
        if not self.tiles or not len(nodes):
            return None
        chunks = -(-self.entries // CHUNK)
        touched = 1 + np.count_nonzero(np.diff(nodes.astype(np.int64) * chunks // self.size))
        if touched * self.tiles <= chunks:
            return None
        tile_of = self._gather(TILE_OF_NODE, nodes)
        tiles = np.count_nonzero(np.bincount(tile_of))
        return tile_of if tiles * chunks <= touched * self.tiles else None

    def _from_tiles(self, nodes: np.ndarray, tile_of: np.ndarray, far_strength: bool) -> Section:
        """Read the rows of ``nodes`` from their tiles, and put them in the order of the nodes."""
        order = np.argsort(tile_of, kind="stable")
        pieces = [
            self._section_of(self.tile(int(tile_of[own[0]])), nodes[own], far_strength)
            for own in np.split(order, np.flatnonzero(np.diff(tile_of[order])) + 1)
        ]
        if len(pieces) == 1:
            return pieces[0]
        edges, back = sp.vstack([piece.edges for piece in pieces], format="csr"), np.argsort(order)
        diagonal, strength, far = map(np.concatenate, list(zip(*pieces, strict=True))[1:])
        del pieces
        if far_strength:
            far = compact_csr(far, edges.indices, edges.indptr, self.size)[back].data
        return Section(edges[back], diagonal[back], strength[back], far)

    def _section_of(self, tile: Tile, nodes: np.ndarray, far_strength: bool) -> Section:
        """The rows of some of a tile's own ``nodes``."""
        order = np.argsort(tile.nodes[: tile.size])
        wanted = order[np.searchsorted(tile.nodes[order], nodes)]
        weights = np.ascontiguousarray(np.broadcast_to(tile.weights, tile.columns.shape))
        local = compact_csr(weights, tile.columns, tile.indptr, len(tile.nodes))[wanted]
        edges = compact_csr(local.data, tile.nodes[local.indices], local.indptr, self.size)
        far = tile.strength[local.indices] if far_strength else np.zeros(0)
        return Section(edges, tile.diagonal[wanted], tile.strength[wanted], far)

    def _record(self, key: str) -> Arrays:
        with self._unchanged():
            try:
                return decode(self.location.get(self.prefix + key), key)
            except DamagedStoreError:
                raise DamagedStoreError(
                    f"{key} in {self.location} is missing or damaged: restore the graph from a "
                    "copy, or import it again"
                ) from None

    def _gather(self, name: str, positions: np.ndarray) -> np.ndarray:
        """Index an array over the nodes. For a large graph, only one chunk is held at a time."""
        if not self.tiles and not self.is_draft:
            return getattr(self, name)[positions]
        array = self._array(name)
        length, values = array.chunks[0], np.empty(len(positions), array.dtype)
        chunk = (positions // length).astype(np.min_scalar_type(len(array) // length))
        order = np.argsort(chunk, kind="stable")
        for k, (first, last) in enumerate(pairwise([0, *np.cumsum(np.bincount(chunk))])):
            if first < last:
                own, low = order[first:last], k * length
                values[own] = array[low : low + length][positions[own] - low]
        return values

    def _from_arrays(self, nodes: np.ndarray) -> sp.csr_array:
        """Read the rows of ``nodes`` from the CSR arrays, one chunk at a time."""
        if len(nodes) == self.size and not self.tiles:
            return self.whole()
        first, last = np.split(self._gather("indptr", np.concatenate([nodes, nodes + 1])), 2)
        indptr = np.concatenate([[0], np.cumsum(last - first)])
        data = np.empty(indptr[-1], complex if self.statistics.is_complex else float)
        indices = np.empty(indptr[-1], np.int32)
        stored_indices, stored_data = self._array("indices"), self._array("data")
        length, filled = stored_indices.chunks[0], 0
        begin, end = (int(first[0]), int(last[-1])) if len(nodes) else (0, 0)
        for low in range(begin - begin % length, end, length):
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
        """Guard a read: fail if another graph has been saved here since this one was opened."""
        if self.prefix or self.is_draft:  # a run's own copy, or an import's
            with losing(Loss.INPUTS):
                yield
            return
        try:
            yield
        finally:
            root = read_root(self.location) or {}
            is_same = root.get("census", {}).get("fingerprint") == self.statistics.fingerprint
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
