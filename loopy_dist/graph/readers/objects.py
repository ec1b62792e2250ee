"""Matrices, data frames and networkx graphs that are already in memory."""

import sys
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.graph.readers.entries import ROUNDING, Entries
from loopy_dist.graph.readers.options import ReadOptions, shown
from loopy_dist.graph.rows import real_if_possible


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def matrix_entries(matrix: Any, options: ReadOptions) -> Entries:
    """The entries of a sparse or dense matrix, with a sparse one's repeats added as scipy does."""
    if not sp.issparse(matrix):
        matrix = _dense(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        is_list = matrix.ndim == 2 and matrix.shape[1] in (2, 3)
        hint = "; save a list of edges with numpy.savetxt, and pass the path" if is_list else ""
        raise InputError(f"the matrix must be square, but its shape is {matrix.shape}{hint}")
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"the matrix must hold numbers, not {matrix.dtype.name} values")
    options.limits.check_nodes(matrix.shape[0])
    precision = float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind in "fc" else 0
    if sp.issparse(matrix):
        summed = _checked_copy(matrix).tocsr()
        summed.sum_duplicates()
        listing = summed.tocoo()
        rows, columns, values = listing.row, listing.col, listing.data
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    return Entries(
        np.arange(matrix.shape[0], dtype=np.int64),
        rows,
        columns,
        real_if_possible(values),
        directed=True,
        rounding=max(ROUNDING, 8 * precision),
    )


def frame_entries(frame: Any, options: ReadOptions) -> Entries:
    if not frame.index.is_unique or not frame.index.equals(frame.columns):
        raise InputError(
            "a square DataFrame is a matrix, and must have the same distinct labels on its rows "
            "and columns; if it lists edges, name the two nodes' columns with columns"
        )
    return replace(matrix_entries(frame.to_numpy(), options), labels=label_array(frame.index))


def networkx_entries(graph: Any, options: ReadOptions) -> Entries:
    """As networkx has it, an edge without the attribute weighs 1."""
    name = "weight" if options.weight == "auto" else options.weight
    row_of = dict(zip(graph, range(len(graph)), strict=True))
    rows, columns, values = [], [], []
    for source, target, attributes in graph.edges(data=True):
        rows.append(row_of[source])
        columns.append(row_of[target])
        values.append(1 if name is None else attributes.get(name, 1))
    if name not in ("weight", None) and rows and all(name not in e[2] for e in graph.edges.data()):
        raise InputError(f"no edge has the attribute {shown(name)} that weight names")
    entries = Entries(
        label_array(graph),
        np.array(rows, np.int32),
        np.array(columns, np.int32),
        directed=graph.is_directed(),
    )
    if (bad := _first_other_than_number(values)) is not None:
        raise InputError(
            f"the weight of {entries.pair(rows[bad], columns[bad])} is {shown(values[bad])}, and "
            "must be a real number; convert it, or pass weight=None"
        )
    weights = _numbers(values)
    if np.iscomplexobj(weights) and not graph.is_directed():
        raise InputError(
            "a complex weight needs a direction: use a DiGraph with both arcs of each edge, or "
            "pass weight=None"
        )
    if graph.is_directed() and options.symmetrize is None and not np.iscomplexobj(weights):
        raise InputError("the graph is directed; pass symmetrize='max', 'mean' or 'sum'")
    return replace(entries, weights=weights)


def _dense(values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError("the matrix has masked entries; fill them, as with matrix.filled(0)")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("the matrix must be square, but its rows differ in length") from None
    if array.dtype.kind == "O" and _first_other_than_number(array.ravel().tolist()) is None:
        return _numbers(array)
    return array


def _checked_copy(matrix: Any) -> Any:
    """scipy's conversions trust the index arrays, and crash the process if they are wrong."""
    try:
        copy = matrix.copy()
        if hasattr(copy, "indptr"):
            copy.check_format(full_check=True)
            if (np.diff(copy.indptr) < 0).any():
                raise ValueError("indptr must not decrease")
    except ValueError as error:
        raise InputError(f"the sparse matrix is damaged: {error}") from None
    # Narrow integers would wrap round when repeats are added.
    return copy.astype(np.float64, copy=False) if copy.dtype.kind in "iu" else copy


def _first_other_than_number(values: list[Any]) -> int | None:
    kinds = list(map(type, values))
    others = [kind for kind in set(kinds) if not issubclass(kind, Number | np.bool_)]
    return min(map(kinds.index, others), default=None)


def _numbers(values: Any) -> np.ndarray:
    try:
        return real_if_possible(np.array(values, dtype=complex))
    except OverflowError:
        raise InputError("a weight is too large to be finite in double precision") from None
