"""A graph with all weights 1. A saved graph stays in its store, and is read as if it were so."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from loopy_dist.graph.graph import Graph, graph_from_symmetric, rows_of_graph
from loopy_dist.graph.rows import CHUNK, StoredRows
from loopy_dist.storage.arrays import StoredArray
from loopy_dist.storage.records import Arrays

_STEP = 4 * CHUNK
_WEIGHTED = ("data", "diagonal", "strength")


def unweighted(graph: Graph) -> Graph:
    rows = rows_of_graph(graph)
    if not isinstance(rows, StoredRows):
        if (graph.matrix.data == 1).all():
            return graph
        return graph_from_symmetric(sp.csr_array(graph.matrix != 0), graph.nodes)
    slabs = (rows.read("data", start, start + _STEP) for start in range(0, rows.entries, _STEP))
    if all((data == 1).all() for data in slabs):
        return graph
    view = _UnweightedRows(rows.location, rows.prefix, rows.statistics, rows.tiles, saved=rows)
    changes = {"fingerprint": streamed_fingerprint(view), "largest_entry": 1.0, "is_complex": False}
    statistics = replace(rows.statistics, **changes)  # type: ignore[arg-type]
    return Graph(replace(view, statistics=statistics), lambda: graph.nodes)


def streamed_fingerprint(rows: StoredRows) -> str:
    """The digest that `MemoryRows.statistics` gives, a few chunks at a time."""
    digest, entries = xxhash.xxh3_128(), rows.entries
    for name, length in {"indptr": rows.size + 1, "indices": entries, "data": entries}.items():
        for start in range(0, length, _STEP):
            digest.update(rows.read(name, start, start + _STEP).data)
    return digest.hexdigest()


@dataclass(frozen=True)
class _UnweightedRows(StoredRows):
    saved: Any = None  # the `StoredRows` as they are in the store

    def __reduce__(self) -> tuple[object, ...]:
        return _UnweightedRows, (*super().__reduce__()[1], self.saved)  # type: ignore[misc]

    def _unchanged(self) -> Any:
        return self.saved._unchanged()

    def _array(self, name: str) -> Any:
        stored = super()._array(name)
        return _Derived(self.saved, name, stored) if name in _WEIGHTED else stored

    def _record(self, key: str) -> Arrays:
        record = super()._record(key)
        if "weights" in record:
            record["weights"] = np.ones(min(len(record["weights"]), 1))
            record["diagonal"] = (record["diagonal"] != 0).astype(np.float64)
            record["strength"] = self._gather("strength", record["nodes"])
        return record


class _Derived:
    """Stands in for the stored array of weights, of their sums, or of the diagonal."""

    def __init__(self, saved: StoredRows, name: str, stored: StoredArray) -> None:
        self._saved, self._name, self._length = saved, name, len(stored)
        self.chunks, self.dtype = stored.chunks, np.dtype(float)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice) -> np.ndarray:
        start, stop, _ = part.indices(self._length)
        if self._name == "data":
            return np.ones(stop - start)
        loops = (self._saved.read("diagonal", start, stop) != 0).astype(np.float64)
        if self._name == "diagonal":
            return loops
        return np.diff(self._saved.read("indptr", start, stop + 1)) - loops
