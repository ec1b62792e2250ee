"""`read_graph`: any supported source to a `Graph`."""

import bz2
import gzip
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, graph_from_symmetric, open_graph
from loopy_dist.graph.labels import label_array
from loopy_dist.storage.location import Location

FORMATS = (
    "edgelist", "matrix-market", "metis", "pajek", "gml", "graphml", "gexf", "npz", "mat", "dense",
)  # fmt: skip
SYMMETRIZE = ("max", "mean", "sum")
DUPLICATES = ("error", "sum", "max", "first")


def read_graph(
    source: Any,
    *,
    format: str | None = None,
    weight: Any = "auto",
    symmetrize: str | None = None,
    duplicates: str = "error",
    variable: str | None = None,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    limit_factor: float = 1,
    storage_options: Mapping[str, Any] | None = None,
) -> Graph:
    if isinstance(source, Graph):
        return source
    labels = None
    if isinstance(source, str | os.PathLike):
        if "://" in str(source) or os.path.isdir(source):
            return open_graph(Location.parse(source, storage_options))
        source, labels = _file(Path(source))
    elif hasattr(source, "adj"):
        import networkx as nx

        if len(source) == 0 or source.is_directed():
            raise InputError("the graph is empty or directed")
        labels = label_array(source)
        source = nx.to_scipy_sparse_array(source, weight="weight" if weight == "auto" else weight)
    if np.iscomplexobj(source):
        raise InputError("the matrix is complex, and must be real")
    matrix = sp.csr_array(source, dtype=float, copy=True)
    if matrix.shape[0] != matrix.shape[-1] or matrix.ndim != 2:
        raise InputError("the matrix is not square")
    if not np.isfinite(matrix.data).all():
        raise InputError("the matrix is not finite")
    if weight is None:
        matrix = (matrix != 0).astype(float)
    if (matrix != matrix.T).nnz:
        raise InputError("the matrix is not symmetric")
    return graph_from_symmetric(matrix, np.arange(matrix.shape[0]) if labels is None else labels)


def _file(path: Path) -> tuple[Any, np.ndarray]:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    data = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix, bytes)(
        path.read_bytes()
    )
    if data.startswith(b"%%MatrixMarket"):
        from scipy.io import mmread

        matrix = mmread(io.BytesIO(data))
        return matrix, np.arange(1, matrix.shape[0] + 1)
    if ".graph" in path.suffixes:
        head, *lines = data.split(b"\n")
        size = int(head.split()[0])
        rows = np.repeat(np.arange(size), [len(line.split()) for line in lines[:size]])
        columns = np.array(b" ".join(lines).split(), dtype=np.int64) - 1
        return sp.coo_array((np.ones(len(rows)), (rows, columns))), np.arange(1, size + 1)
    table = np.loadtxt(io.BytesIO(data), comments=("#", "%"))
    labels, ends = np.unique(table[:, :2].astype(np.int64), return_inverse=True)
    pairs, first = np.unique(ends.min(1) * len(labels) + ends.max(1), return_index=True)
    weights = table[first, 2] if table.shape[1] > 2 else np.ones(len(pairs))
    upper = sp.csr_array((weights, np.divmod(pairs, len(labels))), shape=(len(labels),) * 2)
    return upper + sp.triu(upper, 1).T, labels
