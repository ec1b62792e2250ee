"""The product of a sparse matrix with a bundle of vectors: the inner loop of KPM and Lanczos.

A *bundle* is a C-contiguous (nodes, parts, vectors) array. Its parts are the real part and, for a
complex matrix, the imaginary one. A kernel loads all of a node's numbers as one SIMD value. It is
compiled for each number of them, which it reads from the length of the tuple ``width``.

The matrix may have its hubs' rows scaled down by a `Cap`. A bundle then holds ``S v`` in place of
``v``, so that the product only has to multiply each finished row by its own ``S²``. No weight
changes, and no neighbor's ``S`` is needed. A *factored* operator treats the normalized Laplacian
``1 − R A R`` of a graph with equal weights likewise: ``R²`` is one over each row's length, and a
bundle holds ``R S v``. So it has no weights to store or to read, and no norms of rows for a cap.
"""

import math
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.cells import weight_times
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import as_row, atomic_add, load_row, prefetch, store_row
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.graph.rows import compact_csr, largest_modulus, ranges
from loopy_dist.graph.tiles import joined_weights
from loopy_dist.spectra.sample import row_norms, with_entries
from loopy_dist.storage.records import Arrays

ROW_WORK = 2  # the cost of a row in a product, in entries

_LOOKAHEAD = 96  # entries by which the prefetch runs ahead
_SHORT_SUM = 64  # the most terms that are added up in the vectors' own precision
_CHUNK_WORK = 1 << 15  # entries that a thread takes at once
_CHUNKS_PER_THREAD = 4  # in one product; with fewer, the threads would mostly wait for each other
_SPINS = 20_000  # looks at whether the last step is complete, before a thread yields its core
_TAKEN, _DONE = 0, 16  # the places of the two counters of chunks, in different cache lines
_ONE = unsigned(1)  # unsigned indices spare numba's test for negative ones
_LEAST_GAIN = 2  # the largest row over the cap, below which a cap is not worth having


class Piece(NamedTuple):
    """Some consecutive rows of an operator, in CSR form."""

    nodes: np.ndarray  # their rows in the matrix
    indptr: np.ndarray
    columns: np.ndarray  # (entries,) none is on the diagonal
    weights: np.ndarray  # (entries,), or one for all
    diagonal: np.ndarray


class Operator(NamedTuple):
    """Some or all of a matrix's rows, renumbered so that neighbors lie close.

    Columns beyond the number of rows belong to the halo: the neighbors in other blocks. A *run* is
    up to `_SHORT_SUM` consecutive rows that differ only in their entries. Rows are sorted by length
    in windows, so runs are long if the weights are equal. A *chunk* is some consecutive runs.
    """

    chunks: np.ndarray  # (chunks + 1, 3) uint64: each one's first run, row and entry
    counts: np.ndarray  # (runs,) uint8: the number of rows
    lengths: np.ndarray  # (runs,) uint32: the entries in each of those
    diagonal: np.ndarray  # (runs,)
    squares: np.ndarray  # (runs,) float32: the sum of a row's squared `weights`; 0 if factored
    columns: np.ndarray  # (entries + _LOOKAHEAD,) uint32
    weights: np.ndarray  # (entries,) divided by `unit`, or (1,) if all are equal
    nodes: np.ndarray  # (rows,) int32: their rows in the matrix
    unit: float  # the largest weight's modulus, so that single precision can hold all
    is_factored: bool
    threads: int = 1  # that may share a product

    @property
    def degrees(self) -> np.ndarray:
        """Each run's ``1/R²``."""
        return np.maximum(1.0, self.lengths * self.is_factored)

    def by_row(self, by_run: np.ndarray, dtype: Any = None) -> np.ndarray:
        """Repeat each run's values for its rows."""
        return np.repeat(np.asarray(by_run, dtype), self.counts, axis=0)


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
        """Each run's ``1/S²``."""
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


def prepare_operator(
    pieces: Iterable[Piece], rows: int, most_entries: int, dtype: Any, is_factored: bool
) -> Operator:
    """Join pieces, holding one at a time. A factored operator takes only their pattern."""
    nodes, columns = np.empty(rows, np.int32), np.zeros(most_entries + _LOOKAHEAD, np.uint32)
    row, filled, weights, sizes, runs = 0, 0, [], [], []
    for piece in pieces:
        if is_factored:
            piece = piece._replace(weights=-np.ones(1), diagonal=1.0 * (np.diff(piece.indptr) > 0))
        columns[filled : filled + len(piece.columns)] = piece.columns
        nodes[row : row + len(piece.nodes)] = piece.nodes
        row, filled = row + len(piece.nodes), filled + len(piece.columns)
        weights.append(piece.weights)
        sizes.append(len(piece.columns))
        runs.append(_runs(piece))
    joined = (
        joined_weights(weights, sizes).astype(dtype, copy=False) if filled else np.ones(1, dtype)
    )
    unit = largest_modulus(joined) or 1.0
    joined /= unit
    counts, lengths, diagonal, norms = map(np.concatenate, zip(*runs, strict=True))
    squares = np.zeros_like(norms) if is_factored else (norms / unit) ** 2
    return Operator(
        _chunks(counts, lengths),
        counts,
        lengths,
        diagonal,
        squares.astype(np.float32),
        columns[: filled + _LOOKAHEAD],
        joined,
        nodes,
        unit,
        is_factored,
    )


def _runs(piece: Piece) -> tuple[np.ndarray, ...]:
    """The runs of a piece: their counts of rows, and those rows' length, diagonal and norm."""
    lengths, unit = np.diff(piece.indptr), largest_modulus(piece.weights) or 1.0
    squares = lengths
    if len(piece.weights) > 1:
        in_one_column = abs(piece.weights / unit) ** 2, np.zeros_like(piece.columns), piece.indptr
        squares = compact_csr(*in_one_column, 1) @ np.ones(1)
    differs = np.arange(len(lengths)) == 0
    for values in lengths, piece.diagonal, squares:
        differs[1:] |= values[1:] != values[:-1]
    starts = np.flatnonzero(differs)
    parts = -(-np.diff(starts, append=len(lengths)) // _SHORT_SUM)  # of each stretch of equal rows
    first = np.repeat(starts, parts) + _SHORT_SUM * ranges(0 * parts, parts)
    counts = np.diff(first, append=len(lengths)).astype(np.uint8)
    return (
        counts,
        lengths[first].astype(np.uint32),
        piece.diagonal[first],
        unit * squares[first] ** 0.5,
    )


def _chunks(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Group the runs into chunks of about equal work."""
    rows = np.cumsum(np.r_[0, counts], dtype=np.int64)
    entries = np.cumsum(np.r_[0, counts * lengths.astype(np.int64)])
    work = (entries + ROW_WORK * rows)[:-1] // _CHUNK_WORK
    first = np.r_[0, np.flatnonzero(np.diff(work)) + 1, len(counts)]
    return np.column_stack([first, rows[first], entries[first]]).astype(np.uint64)


def rows_of(operator: Operator) -> MatrixRows:
    """A whole matrix's unfactored operator as a scipy matrix, renumbered and unsorted."""
    columns = operator.columns[:-_LOOKAHEAD].view(np.int32)
    weights = operator.unit * np.broadcast_to(operator.weights, columns.shape)
    indptr = np.cumsum(np.r_[0, operator.by_row(operator.lengths, np.int64)])
    edges = compact_csr(weights, columns, indptr, len(operator.nodes))
    return MatrixRows(edges, operator.by_row(operator.diagonal))


def multiply(operator: Operator, scaling: Scaling, state: Arrays, steps: int = 1) -> np.ndarray:
    """Take steps of ``v_next = H v − v_previous``, where ``H`` is the scaled matrix.

    ``state`` has the bundles ``v`` as "messages" and ``v_previous`` as "previous", and gets the new
    ones. Returns (2 * steps, vectors): ``v_next · v`` and ``|v_next|²`` for each step, summed over
    the operator's rows. More than one step is only possible if there is no halo.

    The operator's threads take its chunks in turn. Each chunk has sums of its own, so the result
    does not depend on the threads.
    """
    previous, current = state["previous"], state["messages"]
    (nodes, parts, vectors), chunks = current.shape, len(operator.chunks) - 1
    width = parts * vectors
    sums, counters = np.zeros((steps, chunks, 2, width)), np.zeros(_DONE + 1, np.int64)
    flat = previous.reshape(nodes, width), current.reshape(nodes, width)

    def work() -> None:
        ticket = -1
        try:
            while (
                ticket := _advance(operator, scaling, *flat, sums, counters, ticket, (0,) * width)
            ) >= 0:
                time.sleep(0)
        except BaseException:
            counters[:] = steps * chunks  # so that no other thread waits for this one
            raise

    if (helpers := min(operator.threads, chunks // _CHUNKS_PER_THREAD) - 1) > 0:
        with ThreadPoolExecutor(helpers, "loopy-dist-product") as pool:
            helping = [pool.submit(work) for _ in range(helpers)]
            work()
        for one in helping:
            one.result()
    else:
        work()
    if steps % 2:
        state["messages"], state["previous"] = previous, current
    return sums.sum(axis=1).reshape(-1, parts, vectors).sum(axis=1)


def squared_norms(operator: Operator, scaling: Scaling, bundle: np.ndarray) -> np.ndarray:
    """``|v|²`` of each vector, summed over the operator's rows."""
    own = bundle[: len(operator.nodes)]
    weights = operator.by_row(scaling.shrinking(operator) * operator.degrees, bundle.dtype)
    return np.einsum("ipj,ipj,i->j", own, own, weights, dtype=np.float64)


@kernel
def _advance(
    matrix: Operator,
    scaling: Scaling,
    previous: np.ndarray,
    current: np.ndarray,
    sums: np.ndarray,
    counters: np.ndarray,
    ticket: int,
    width: Any,
) -> int:
    """One thread's loop in `multiply`. Each step overwrites the older bundle.

    A *ticket* is the number of a chunk, counted through all steps. Returns −1 once none is left, or
    a ticket that has had to wait long for the step before, to be passed to the next call.
    """
    steps, chunks = sums.shape[:2]
    if ticket < 0:
        ticket = atomic_add(counters, _TAKEN, 1)
    while ticket < steps * chunks:
        step, chunk, spins = ticket // chunks, ticket % chunks, 0
        while atomic_add(counters, _DONE, 0) < step * chunks:
            spins += 1
            if spins > _SPINS:
                return ticket
        source, target = (previous, current) if step % 2 else (current, previous)
        overlap, norm = _chunk_times(
            matrix, scaling, chunk, source, target, as_row(sums, 0.0, width), width
        )
        store_row(sums, 2 * ticket, overlap)
        store_row(sums, 2 * ticket + 1, norm)
        atomic_add(counters, _DONE, 1)
        ticket = atomic_add(counters, _TAKEN, 1)
    return -1


@inline
def _chunk_times(
    matrix: Operator,
    scaling: Scaling,
    chunk: int,
    current: np.ndarray,
    previous: np.ndarray,
    zeros: Any,
    width: Any,
) -> Any:
    """Take one step in a chunk, and return its two sums. ``zeros`` are in double precision."""
    row, entry = matrix.chunks[chunk, 1], matrix.chunks[chunk, 2]
    overlap = norm = zeros
    for run in range(matrix.chunks[chunk, 0], matrix.chunks[chunk + 1, 0]):
        shrinking, degree = scales_of(matrix, scaling, run)
        factor, length = scaling.factor / shrinking, unsigned(matrix.lengths[run])
        gain = as_row(current, factor * matrix.unit / degree, width)
        offset = factor * (matrix.diagonal[run] - scaling.pivot) + scaling.shift
        short_overlap = short_norm = as_row(current, 0.0, width)
        for _ in range(matrix.counts[run]):
            own, before = load_row(current, row, width), load_row(previous, row, width)
            new = gain * _row_times(matrix, entry, entry + length, current, zeros, width)
            new += offset * own - before
            store_row(previous, row, new)
            short_overlap += new * own
            short_norm += new * new
            row += _ONE
            entry += length
        overlap += shrinking * degree * (zeros + short_overlap)
        norm += shrinking * degree * (zeros + short_norm)
    return overlap, norm


@inline
def scales_of(matrix: Operator, scaling: Scaling, run: Any) -> tuple[float, float]:
    """One run's ``1/S²`` and ``1/R²``."""
    by_diagonal = abs(matrix.diagonal[run] - scaling.pivot) * scaling.per_offset
    shrinking = max(1.0, by_diagonal, matrix.squares[run] * scaling.per_square)
    return shrinking, max(1.0, matrix.lengths[run]) if matrix.is_factored else 1.0


@inline
def _row_times(
    matrix: Operator, first: Any, last: Any, bundle: np.ndarray, precise: Any, width: Any
) -> Any:
    """The entries of one row times the bundle.

    A long row is added up in stretches, whose sums go into the double-precision zeros ``precise``.
    """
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
    weights = matrix.weights
    if len(weights) == 1:
        while first + _ONE < last:
            even += _neighbor(matrix, first, bundle, width)
            odd += _neighbor(matrix, first + _ONE, bundle, width)
            first += _ONE + _ONE
        if first < last:
            even += _neighbor(matrix, first, bundle, width)
        return weight_times(weights[0], even + odd)
    while first + _ONE < last:
        even += weight_times(weights[first], _neighbor(matrix, first, bundle, width))
        odd += weight_times(weights[first + _ONE], _neighbor(matrix, first + _ONE, bundle, width))
        first += _ONE + _ONE
    if first < last:
        even += weight_times(weights[first], _neighbor(matrix, first, bundle, width))
    return even + odd


@inline
def _neighbor(matrix: Operator, entry: Any, bundle: np.ndarray, width: Any) -> Any:
    """The bundle's row at an entry's column."""
    prefetch(bundle, matrix.columns[entry + unsigned(_LOOKAHEAD)] * unsigned(len(width)))
    return load_row(bundle, matrix.columns[entry], width)
