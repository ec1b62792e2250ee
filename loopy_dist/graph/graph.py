"""The class `Graph`: making, saving and opening one, and dropping its weights."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.graph.components import in_largest_component, label_components
from loopy_dist.graph.labels import decode_labels, encode_labels
from loopy_dist.graph.rows import (
    CHUNK,
    MemoryRows,
    Rows,
    Statistics,
    StoredRows,
    compact_csr,
    fingerprint_of,
    real_if_possible,
    store_rows,
)
from loopy_dist.graph.tiles import Tile, TileEdges
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.documents import read_root, write_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import new_store


class Graph:
    """An undirected, weighted graph, or a Hermitian matrix. `read_graph` makes one.

    A graph opened from a store reads its matrix and labels only when they are asked for.
    """

    def __init__(self, _rows: Rows, _labels: Callable[[], np.ndarray] | np.ndarray) -> None:
        self._rows = _rows
        self._labels = _labels

    @property
    def matrix(self) -> sp.csr_array:
        """The Hermitian matrix, nodes × nodes, with self-loops on its diagonal. Read-only."""
        matrix = self._whole
        arrays = [array.view() for array in (matrix.data, matrix.indices, matrix.indptr)]
        for array in arrays:
            array.flags.writeable = False
        return sp.csr_array(tuple(arrays), shape=matrix.shape)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The label of each row."""
        return self._labels() if callable(self._labels) else self._labels

    def largest_component(self) -> "Graph":
        """The connected component with the most nodes; of several, the one with the first row."""
        if isinstance(self._rows, StoredRows) and self._rows.statistics.components == 1:
            return self  # and so it stays in its store
        kept = np.flatnonzero(in_largest_component(label_components(MemoryRows(self._whole))))
        return graph_from_symmetric(self._whole[kept][:, kept], self.nodes[kept])

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a zarr store that `read_graph` opens lazily and workers read in parts."""
        labels, encoding = encode_labels(self.nodes)
        with new_store(Location.parse(path, storage_options), "graph", overwrite) as location:
            statistics = store_rows(self._rows, location).statistics
            write_array(location, "nodes", labels, (CHUNK,))
            write_root(location, "graph", {"census": statistics.census(), "labels": encoding})

    def __repr__(self) -> str:
        statistics = self._rows.statistics
        return f"<Graph: {statistics.nodes:,} nodes, {statistics.edges:,} edges>"

    @cached_property
    def _whole(self) -> sp.csr_array:
        return self._rows.whole()


def graph_from_symmetric(matrix: sp.csr_array, labels: np.ndarray) -> Graph:
    """Wrap a matrix that is known to be square, exactly Hermitian and finite.

    The matrix is not copied, and may be changed. ``labels`` come from `label_array`.
    """
    if matrix.shape[0] == 0:
        raise InputError("the graph is empty: it has no nodes")
    if matrix.shape[0] >= 2**31:
        raise InputError(f"the graph has {matrix.shape[0]:,} nodes, and the limit is 2³¹ − 1")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    data = real_if_possible(matrix.data)
    matrix = compact_csr(data, matrix.indices, matrix.indptr, matrix.shape[0])
    return Graph(MemoryRows(matrix), labels)


def open_graph(location: Location) -> Graph:
    """Open a saved graph. Only its root is read."""
    root = read_root(location)
    if root is None or root["loopy_dist"] != "graph":
        found = "no saved graph" if root is None else f"a {root['loopy_dist']}, not a graph"
        raise InputError(f"{location} holds {found}; Graph.save writes one")
    try:
        rows = StoredRows(
            location,
            "",
            statistics := Statistics(**root["census"]),
            tiles=int(root.get("tiles", 0)),
            version=root["format_version"],
            uniform_weight=root.get("uniform_weight"),
            saved_as=statistics.fingerprint,
        )
        encoding = root["labels"]
    except (KeyError, TypeError) as error:
        raise DamagedStoreError(f"zarr.json in {location} is damaged: {error}") from None
    return Graph(rows, lambda: decode_labels(rows.read("nodes"), encoding))


def rows_of_graph(graph: Graph) -> Rows:
    """The rows of a graph, through which the package reads it without loading all of it."""
    return graph._rows


def unweighted(graph: Graph) -> Graph:
    """The same graph with all weights 1. A saved graph stays in its store."""
    rows = rows_of_graph(graph)
    if rows.uniform_weight == 1:
        return graph
    if not isinstance(rows, StoredRows):
        return graph_from_symmetric(sp.csr_array(graph.matrix != 0), graph.nodes)
    if all((data == 1).all() for _, data in rows.slabs("data")):
        return graph
    view = _UnweightedRows(
        rows.location, rows.prefix, rows.statistics, rows.tiles, rows.version, 1.0, rows.saved_as
    )
    statistics = replace(
        rows.statistics, fingerprint=fingerprint_of(view), largest_entry=1.0, is_complex=False
    )
    return Graph(replace(view, statistics=statistics), lambda: graph.nodes)


class _UnweightedRows(StoredRows):
    """A view of stored rows in which every weight is 1."""

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        if name == "diagonal":
            return 1.0 * (super().read(name, start, stop) != 0)
        if name == "strength":
            loops = self.read("diagonal", start, stop)
            return np.diff(self.read("indptr", start, start + len(loops) + 1)) - loops
        return super().read(name, start, stop)

    def tile(self, index: int) -> Tile:
        return self._without_weights(super().tile(index))

    def tile_edges(self, index: int) -> TileEdges:
        return self._without_weights(super().tile_edges(index))

    def _without_weights(self, tile: Any) -> Any:
        return tile._replace(
            weights=np.ones(min(len(tile.weights), 1)),
            diagonal=1.0 * (tile.diagonal != 0),
            strength=self._gather("strength", tile.nodes),
        )
