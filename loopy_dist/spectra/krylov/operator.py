"""Some or all of a matrix's rows, arranged for products with bundles of vectors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.graph.rows import compact_csr, largest_modulus

LOOKAHEAD = 96  # entries
_WINDOW = 2048  # rows that are sorted by length, so that the processor can foresee each one's end


class Operator(NamedTuple):
    """Rows renumbered so that a product reads memory in a good order. Further columns follow."""

    start: np.ndarray  # (rows + 1,) uint64, into the next two
    columns: np.ndarray  # (entries + LOOKAHEAD,) uint32
    weights: np.ndarray  # (entries,) in units of `unit`, or (1,) if all are equal
    diagonal: np.ndarray  # (rows,)
    squares: np.ndarray  # (rows,) float32: the sum of each row's squared weights
    nodes: np.ndarray  # (rows,) int32: their rows in the matrix
    unit: float  # the largest weight, so that single precision can hold all


def parts_of(operator: Operator) -> int:
    """The real numbers in an entry of a vector that it multiplies."""
    return 2 if np.iscomplexobj(operator.weights) else 1


def prepare_operator(
    rows: MatrixRows, nodes: np.ndarray | None = None, groups: np.ndarray | None = None
) -> Operator:
    """The operator of rows whose own columns come first. ``nodes`` are their rows in the matrix.

    Rows with the same number in ``groups`` have most of their edges among each other.
    """
    edges, size = rows.edges, len(rows.diagonal)
    groups = np.zeros(size, np.int32) if groups is None else groups.astype(np.int32)
    order = _breadth_first(
        read_only(edges.indptr, np.int64), read_only(edges.indices, np.int32), groups
    )
    order = order[np.argsort(groups[order], kind="stable")]
    order = order[np.lexsort((np.diff(edges.indptr)[order], np.arange(size) // _WINDOW))]
    position = np.arange(edges.shape[1], dtype=np.uint32)
    position[order] = np.arange(size)
    edges = edges[order]
    columns = np.zeros(edges.nnz + LOOKAHEAD, np.uint32)
    np.take(position, edges.indices, out=columns[: edges.nnz], mode="clip")
    unit = largest_modulus(edges.data) or 1.0
    if (edges.data == edges.data[:1]).all():
        weights, squares = edges.data[:1] / unit, np.diff(edges.indptr)
    else:
        weights, edges.data = edges.data / unit, abs(edges.data / unit) ** 2
        squares = edges @ np.ones(edges.shape[1])
    own = order if nodes is None else nodes[order].astype(np.int32)
    start = edges.indptr.astype(np.uint64)
    arrays = start, columns, weights, rows.diagonal[order], squares.astype(np.float32), own
    return Operator(*map(read_only, arrays), unit)  # type: ignore[call-arg, arg-type]


def rows_of(operator: Operator) -> MatrixRows:
    """A whole matrix's operator, for scipy. It stays renumbered, and its columns are not sorted."""
    columns = operator.columns[:-LOOKAHEAD].view(np.int32)
    weights = operator.unit * np.broadcast_to(operator.weights, columns.shape)
    edges: sp.csr_array = compact_csr(weights, columns, operator.start, len(operator.nodes))
    return MatrixRows(edges, operator.diagonal)


@kernel
def _breadth_first(start: np.ndarray, columns: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """All rows in an order in which neighbors lie close: breadth first within each group."""
    size = len(start) - 1
    order, seen = np.empty(size, np.int32), np.zeros(size, np.bool_)
    root = filled = 0
    for head in range(size):
        if head == filled:
            while seen[root]:
                root += 1
            order[filled], seen[root] = root, True
            filled += 1
        row = order[head]
        for neighbor in columns[start[row] : start[row + 1]]:
            if neighbor < size and not seen[neighbor] and groups[neighbor] == groups[row]:
                order[filled], seen[neighbor] = neighbor, True
                filled += 1
    return order
