"""The product of a sparse matrix with a bundle of vectors: the inner loop of KPM and Lanczos.

A *bundle* is a C-contiguous (nodes, parts, vectors) array. Its parts are the real part and, for a
complex matrix, the imaginary one. A kernel loads all of a node's numbers as one SIMD value. It is
compiled for each number of them, which it reads from the length of the tuple ``width``.

The matrix may have its hubs' rows scaled down by a `Cap`. A bundle then holds ``S v`` in place of
``v``, so that the product only has to multiply each finished row by its own ``S²``. No weight
changes, and no neighbor's ``S`` is needed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.cells import weight_times
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import as_row, load_row, prefetch, store_row
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.graph.rows import compact_csr, largest_modulus
from loopy_dist.spectra.sample import row_norms, with_entries
from loopy_dist.storage.records import Arrays

LOOKAHEAD = 96  # entries by which the prefetch runs ahead

_WINDOW = 2048  # rows that are sorted by length together, so that the ends of loops are predictable
_SHORT_SUM = 64  # the most terms that are added up in the vectors' own precision
_ONE = unsigned(1)  # unsigned indices spare numba's test for negative ones
_LEAST_GAIN = 2  # the largest row over the cap, below which a cap is not worth having


class Operator(NamedTuple):
    """Some or all of a matrix's rows in CSR form, renumbered so that neighbors lie close.

    Columns beyond the number of rows belong to the halo: the neighbors in other blocks.
    """

    start: np.ndarray  # (rows + 1,) uint64, into the next two
    columns: np.ndarray  # (entries + LOOKAHEAD,) uint32
    weights: np.ndarray  # (entries,) divided by `unit`, or (1,) if all are equal
    diagonal: np.ndarray  # (rows,)
    squares: np.ndarray  # (rows,) float32: the sum of each row's squared `weights`
    nodes: np.ndarray  # (rows,) int32: their rows in the matrix
    unit: float  # the largest weight's modulus, so that single precision can hold all


class Cap(NamedTuple):
    """A limit on the size of the rows, so that a few hubs do not set the width of the spectrum.

    KPM's number of terms grows with that width. For a grid centred on ``x₀`` it therefore expands
    ``A′ = S (A − x₀) S + x₀``, where the diagonal matrix ``S`` is 1 except at the hubs.
    ``S (z − A′)⁻¹ S`` equals the resolvent of ``A`` at ``z = x₀``, and is close to it nearby. To
    first order its trace lacks ``−(z − x₀) dT/dz``, with ``T = Tr (1 − S²)(z − A′)⁻¹``. Random
    vectors on the hubs measure this bias.
    """

    centre: float  # x₀
    size: float  # no row of A′ − x₀ has a larger diagonal entry, or a larger norm without it
    largest_row: float = math.inf  # the same measure for A − x₀

    def applied_to(self, rows: MatrixRows) -> tuple[MatrixRows, np.ndarray]:
        """The capped matrix ``A′``, and the diagonal of ``S``."""
        edges, offsets = rows.edges, rows.diagonal - self.centre
        excess = np.maximum(np.sqrt(abs(offsets) / self.size), row_norms(rows) / self.size)
        scales = 1 / np.maximum(1, excess)
        factors = np.repeat(scales, np.diff(edges.indptr))
        factors *= scales[edges.indices]
        capped = with_entries(edges, factors * edges.data)
        return MatrixRows(capped, self.centre + scales**2 * offsets), scales

    def raised(self, factor: float) -> "Cap | None":
        """The cap ``factor`` times as high, or None if that would save too little."""
        size = factor * self.size
        return self._replace(size=size) if _LEAST_GAIN * size < self.largest_row else None


class Scaling(NamedTuple):
    """The numbers that turn an operator into ``(A − centre) * factor``, where A may be capped."""

    factor: float
    pivot: float  # x₀, or the centre if there is no cap
    shift: float  # (x₀ − centre) * factor
    # A row's 1/S² is max(1, per_offset * |diagonal − x₀|, per_square * squares).
    per_offset: float
    per_square: float

    @classmethod
    def of(cls, operator: Operator, cap: Cap | None, centre: float, factor: float) -> "Scaling":
        pivot, size = cap[:2] if cap else (centre, math.inf)
        numbers = factor, pivot, (pivot - centre) * factor, 1 / size, (operator.unit / size) ** 2
        return cls(*map(float, numbers))

    def shrinking(self, operator: Operator) -> np.ndarray:
        """Each row's ``1/S²``."""
        by_diagonal = abs(operator.diagonal - self.pivot) * self.per_offset
        by_edges = operator.squares * np.float64(self.per_square)
        return np.maximum(1, np.maximum(by_diagonal, by_edges))


class Jacobi(NamedTuple):
    """The scaling of a definite matrix ``A + t`` to a unit diagonal: ``Â = D^(−½) (A + t) D^(−½)``.

    Its inverse gives that of ``A + t``, and its spectrum lies in [0, 2] however large the hubs are.
    It works as a `Cap` on every row does, so a bundle holds ``S v`` with ``S² = least / D``.
    """

    t: float
    least: float  # of the diagonal D, apart from an isolated node's 0
    largest: float

    def scaling(self, centre: float, factor: float) -> Scaling:
        """The numbers that turn an operator into ``(Â − centre) * factor``."""
        numbers = factor / self.least, -self.t, -centre * factor, 1 / self.least, 0
        return Scaling(*map(float, numbers))


def prepare_operator(rows: MatrixRows, nodes: np.ndarray, tiles: np.ndarray) -> Operator:
    """Renumber rows for fast products. Their own columns must come before the halo's.

    ``nodes`` has their rows in the matrix. Rows with the same number in ``tiles`` have most of
    their edges among each other, and stay together.
    """
    edges, size = rows.edges, len(nodes)
    order = _breadth_first(
        read_only(edges.indptr, np.int64),
        read_only(edges.indices, np.int32),
        tiles.astype(np.int32),
    )
    order = order[np.argsort(tiles[order], kind="stable")]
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
        weights = edges.data / unit
        edges.data = abs(weights) ** 2
        squares = edges @ np.ones(edges.shape[1])
    return Operator(
        edges.indptr.astype(np.uint64),
        columns,
        weights,
        rows.diagonal[order],
        squares.astype(np.float32),
        nodes[order].astype(np.int32),
        unit,
    )


def rows_of(operator: Operator) -> MatrixRows:
    """A whole matrix's operator as a scipy matrix. It stays renumbered, with unsorted columns."""
    columns = operator.columns[:-LOOKAHEAD].view(np.int32)
    weights = operator.unit * np.broadcast_to(operator.weights, columns.shape)
    edges = compact_csr(weights, columns, operator.start, len(operator.nodes))
    return MatrixRows(edges, operator.diagonal)


def multiply(operator: Operator, scaling: Scaling, state: Arrays, steps: int = 1) -> np.ndarray:
    """Take steps of ``v_next = H v − v_previous``, where ``H`` is the scaled matrix.

    ``state`` has the bundles ``v`` as "messages" and ``v_previous`` as "previous", and gets the new
    ones. Returns (2 * steps, vectors): ``v_next · v`` and ``|v_next|²`` for each step, summed over
    the operator's rows. More than one step is only possible if there is no halo.
    """
    previous, current = state["previous"], state["messages"]
    nodes, parts, vectors = current.shape
    width = parts * vectors
    products = np.zeros((2 * steps, width))
    flat = previous.reshape(nodes, width), current.reshape(nodes, width)
    _advance(operator, scaling, *flat, products, (0,) * width)
    if steps % 2:
        state["messages"], state["previous"] = previous, current
    return products.reshape(-1, parts, vectors).sum(axis=1)


def squared_norms(operator: Operator, scaling: Scaling, bundle: np.ndarray) -> np.ndarray:
    """``|v|²`` of each vector, summed over the operator's rows."""
    own = bundle[: len(operator.nodes)]
    return np.einsum("ipj,ipj,i->j", own, own, scaling.shrinking(operator), dtype=np.float64)


@kernel
def _advance(
    matrix: Operator,
    scaling: Scaling,
    previous: np.ndarray,
    current: np.ndarray,
    products: np.ndarray,
    width: Any,
) -> None:
    """The loop of `multiply`. Each step overwrites the older bundle, and the two swap roles."""
    nodes, gain = len(matrix.diagonal), scaling.factor * matrix.unit
    is_capped = scaling.per_offset > 0
    for row in range(0, len(products), 2):
        overlap = norm = as_row(products, 0.0, width)
        for first in range(0, nodes, _SHORT_SUM):
            short_overlap = short_norm = as_row(current, 0.0, width)
            for node in range(unsigned(first), unsigned(min(first + _SHORT_SUM, nodes))):
                own, before = load_row(current, node, width), load_row(previous, node, width)
                new = _row_times(matrix, node, current, as_row(products, 0.0, width), width)
                offset = matrix.diagonal[node] - scaling.pivot
                shrinking = shrinking_of(matrix, scaling, node) if is_capped else 1.0
                if shrinking > 1:
                    rest = (scaling.factor / shrinking * offset + scaling.shift) * own - before
                    new = gain / shrinking * new + rest
                    weighted = shrinking * new
                else:
                    rest = (scaling.factor * offset + scaling.shift) * own - before
                    weighted = new = gain * new + rest
                store_row(previous, node, new)
                short_overlap += weighted * own
                short_norm += weighted * new
            overlap += short_overlap
            norm += short_norm
        store_row(products, row, overlap)
        store_row(products, row + 1, norm)
        previous, current = current, previous


@inline
def shrinking_of(matrix: Operator, scaling: Scaling, node: Any) -> float:
    """One row's ``1/S²``."""
    by_diagonal = abs(matrix.diagonal[node] - scaling.pivot) * scaling.per_offset
    return max(1.0, by_diagonal, matrix.squares[node] * scaling.per_square)


@inline
def _row_times(matrix: Operator, node: Any, bundle: np.ndarray, precise: Any, width: Any) -> Any:
    """One row of the matrix, without its diagonal entry, times the bundle.

    A long row is added up in stretches, whose sums go into the double-precision zeros ``precise``.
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
    prefetch(bundle, matrix.columns[entry + unsigned(LOOKAHEAD)] * unsigned(len(width)))
    weight = matrix.weights[entry * unsigned(len(matrix.weights) > 1)]
    row = load_row(bundle, matrix.columns[entry], width)
    return total + weight_times(weight, row)


@kernel
def _breadth_first(start: np.ndarray, columns: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """All rows in the order of a breadth-first search that never leaves a tile."""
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
            if neighbor < size and not seen[neighbor] and tiles[neighbor] == tiles[row]:
                order[filled], seen[neighbor] = neighbor, True
                filled += 1
    return order
