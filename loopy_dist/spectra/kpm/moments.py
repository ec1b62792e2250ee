"""Chebyshev moments ``vᵀ T_n(H) v`` of a bundle of vectors, where ``H = (A − centre) / radius``.

A *bundle* is a C-contiguous (nodes, vectors) array. Kernels load each row as one value of lanes,
and take the number of vectors as the length of the tuple ``width``.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import aligned_zeros, as_row, load_row, store_row
from loopy_dist.compiled.memory import prefetch
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.bounds import disc_bounds

_WINDOW = 2048  # rows that are sorted by length, so that the processor can foresee each one's end
_SHORT_SUM = 64  # terms added up in the vectors' own precision
_LOOKAHEAD = 96  # entries
_ONE = unsigned(1)  # unsigned indices need no test for wrapping round
_ENTRIES_PER_CALL = 10**8  # between looks at the moments' growth


class Operator(NamedTuple):
    """A matrix renumbered so that a product with it reads memory in a good order."""

    start: np.ndarray  # (nodes + 1,) uint64, into the next two
    columns: np.ndarray  # (entries + _LOOKAHEAD,) uint32
    weights: np.ndarray  # (entries,), or (1,) if all are equal
    diagonal: np.ndarray  # (nodes,)
    position: np.ndarray  # (nodes,) the new number of each of the matrix's rows
    discs: tuple[float, float]  # proved bounds of the spectrum


def prepare_operator(rows: MatrixRows) -> Operator:
    edges = rows.edges
    order = _breadth_first(edges.indptr.astype(np.int64), edges.indices.astype(np.int32))
    places = np.arange(len(order))
    order = order[np.lexsort((np.diff(edges.indptr)[order], places // _WINDOW))]
    position = np.empty(len(order), np.uint32)
    position[order] = places
    edges = edges[order]
    columns = np.concatenate([position[edges.indices], np.zeros(_LOOKAHEAD, np.uint32)])
    weights = edges.data[:1].copy() if (edges.data == edges.data[:1]).all() else edges.data
    start = edges.indptr.astype(np.uint64)
    return Operator(start, columns, weights, rows.diagonal[order], position, disc_bounds(rows))


def rows_of(operator: Operator) -> MatrixRows:
    """The renumbered matrix, for scipy. Its columns are not sorted."""
    nodes, columns = len(operator.diagonal), operator.columns[:-_LOOKAHEAD].view(np.int32)
    weights = np.ascontiguousarray(np.broadcast_to(operator.weights, columns.shape))
    start = operator.start.astype(np.int32 if len(columns) < 2**31 else np.int64)
    return MatrixRows(sp.csr_array((weights, columns, start), (nodes, nodes)), operator.diagonal)


def with_entries(operator: Operator, rows: MatrixRows) -> Operator:
    """The operator of other entries on the pattern that `rows_of` gave."""
    return operator._replace(
        weights=rows.edges.data, diagonal=rows.diagonal, discs=disc_bounds(rows)
    )


def chebyshev_moments(
    operator: Operator, centre: float, radius: float, bundle: np.ndarray, count: int
) -> np.ndarray | None:
    """At least ``count`` moments, as (moments, vectors). ``bundle`` is overwritten.

    None if they grow, which means that an eigenvalue lies outside the interval.
    """
    nodes, vectors = bundle.shape
    doubled = operator._replace(
        weights=(2 * (operator.weights / radius)).astype(bundle.dtype),
        diagonal=(2 * ((operator.diagonal - centre) / radius)).astype(bundle.dtype),
    )
    iterations, width = count // 2 + 1, (0,) * vectors
    # Row n is |T_n v|² for even n = 2k, and T_k v · T_{k+1} v for odd n = 2k + 1.
    products = np.zeros((2 * iterations + 1, vectors))
    products[0] = np.einsum("ij,ij->j", bundle, bundle, dtype=np.float64)
    current = aligned_zeros(bundle.shape, bundle.dtype)
    _advance(doubled, current, bundle, products[1:3], width)
    current /= 2  # T_1 = H, where later iterations use 2H
    products[1:3] /= [[2], [4]]
    rows_per_call = 4 * (1 + _ENTRIES_PER_CALL // (len(operator.columns) + nodes))
    for first in range(3, len(products), rows_per_call):
        latest = products[first : first + rows_per_call]
        _advance(doubled, bundle, current, latest, width)
        if not (abs(latest) <= 1.1 * products[0]).all():
            return None
    products[2::2] = 2 * products[2::2] - products[0]
    products[3::2] = 2 * products[3::2] - products[1]
    return products


@kernel
def _advance(
    doubled: Operator, previous: np.ndarray, current: np.ndarray, products: np.ndarray, width: Any
) -> None:
    """Apply ``T_{k+1} = 2H T_k − T_{k−1}`` once for every two rows of ``products``."""
    nodes = len(doubled.diagonal)
    for row in range(0, len(products), 2):
        overlap = norm = as_row(products, 0.0, width)
        for first in range(0, nodes, _SHORT_SUM):
            short_overlap = short_norm = as_row(current, 0.0, width)
            for node in range(unsigned(first), unsigned(min(first + _SHORT_SUM, nodes))):
                own = load_row(current, node, width)
                new = _row_times(doubled, node, current, as_row(products, 0.0, width), width)
                new = new + doubled.diagonal[node] * own - load_row(previous, node, width)
                store_row(previous, node, new)
                short_overlap += new * own
                short_norm += new * new
            overlap += short_overlap
            norm += short_norm
        store_row(products, row, overlap)
        store_row(products, row + 1, norm)
        previous, current = current, previous


@inline
def _row_times(matrix: Operator, node: Any, bundle: np.ndarray, precise: Any, width: Any) -> Any:
    """One row of the matrix, without its diagonal entry, times the bundle.

    A hub's row is added up in the double-precision zeros ``precise``, a stretch at a time.
    """
    first, last = matrix.start[node], matrix.start[node + _ONE]
    if last - first <= _SHORT_SUM:
        return _entries_times(matrix, first, last, bundle, width)
    while first < last:
        end = min(first + unsigned(_SHORT_SUM), last)
        precise += _entries_times(matrix, first, end, bundle, width)
        first = end
    return as_row(bundle, precise, width)


@inline
def _entries_times(matrix: Operator, first: Any, last: Any, bundle: np.ndarray, width: Any) -> Any:
    even = odd = as_row(bundle, 0.0, width)  # two sums, so that neither waits for the other
    while first + _ONE < last:
        even = _add_entry(even, matrix, first, bundle, width)
        odd = _add_entry(odd, matrix, first + _ONE, bundle, width)
        first += _ONE + _ONE
    if first < last:
        even = _add_entry(even, matrix, first, bundle, width)
    return even + odd


@inline
def _add_entry(total: Any, matrix: Operator, entry: Any, bundle: np.ndarray, width: Any) -> Any:
    prefetch(bundle, matrix.columns[entry + unsigned(_LOOKAHEAD)] * unsigned(len(width)))
    weight = matrix.weights[entry * unsigned(len(matrix.weights) > 1)]
    return total + weight * load_row(bundle, matrix.columns[entry], width)


@kernel
def _breadth_first(start: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """All nodes in breadth-first order, in which neighbors lie close to each other."""
    nodes = len(start) - 1
    order, seen = np.empty(nodes, np.int32), np.zeros(nodes, np.bool_)
    root = filled = 0
    for head in range(nodes):
        if head == filled:
            while seen[root]:
                root += 1
            order[filled], seen[root] = root, True
            filled += 1
        for neighbor in columns[start[order[head]] : start[order[head] + 1]]:
            if not seen[neighbor]:
                order[filled], seen[neighbor] = neighbor, True
                filled += 1
    return order
