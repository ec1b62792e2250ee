"""What is certain about a spectrum before any product: its limits, and a Laplacian's zeros."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from loopy_dist.engine.model import NodeValues
from loopy_dist.graph.components import label_components
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import CHUNK, Rows, StoredRows, longest_rows
from loopy_dist.spectra.functions.function import ROUNDING
from loopy_dist.storage.records import Arrays

COMPONENT, NULL = "component", "null"  # among a job's values by node


class Extent(NamedTuple):
    low: float  # no eigenvalue lies outside these two, other than the `zeros`
    high: float
    mean: float
    zeros: int  # a real Laplacian has one for each component, with an eigenvector that is known

    @property
    def radius(self) -> float:
        return max(abs(self.low), abs(self.high)) or 1.0


def extent_of(matrix: Matrix) -> Extent:
    """Loose limits, but for the lower one of a Laplacian without negative weights."""
    rows, nodes = matrix.rows, matrix.size
    own = zip(rows.slabs("diagonal"), rows.slabs("strength"), strict=True)
    mean = sum(float(matrix.diagonal_from(a, b).sum()) for (_, a), (_, b) in own) / nodes
    largest_sum = rows.statistics.largest_entry * float(longest_rows(rows, 1)[1][0])
    if matrix.kind == "adjacency":
        return Extent(-largest_sum, largest_sum, mean, 0)
    is_normalized = matrix.kind == "normalized-laplacian"
    high = 2.0 if is_normalized else 2 * largest_sum
    if matrix.parts == 2:
        return Extent(0.0, high, mean, 0)
    zeros = rows.statistics.components
    if (least := min((float(one.min()) for one in _weights(rows)), default=0)) < 0:
        if is_normalized:
            high = 1 + largest_sum / min(
                s[s > 0].min(initial=np.inf) for _, s in rows.slabs("strength")
            )
        return Extent(-high, high, mean, zeros)
    # Mohar, Graphs Combin. 7, 53 (1991): the next eigenvalue is at least 4 / (nodes × diameter).
    low = 4 * least / nodes**2 / (largest_sum if is_normalized and least else 1)
    return Extent(low, high, mean, zeros)


def within_discs(extent: Extent, matrix: Matrix) -> Extent:
    """The extent of a matrix as given, cut down to its Gershgorin discs.

    They prove a diagonally dominant matrix definite, however near to singular it is.
    """
    if matrix.kind != "adjacency":
        return extent
    rows, first = matrix.rows, 0
    radii = -abs(rows.diagonal)
    for weights in _weights(rows):
        last = first + len(weights)
        top, bottom = np.searchsorted(rows.indptr, [first, last - 1], "right")
        lengths = np.diff(rows.indptr[top - 1 : bottom + 1].clip(first, last))
        row = np.repeat(np.arange(len(lengths)), lengths)
        radii[top - 1 : bottom] += np.bincount(row, abs(weights))
        first = last
    ends = np.array([(rows.diagonal - radii).min(), (rows.diagonal + radii).max()])
    ends[abs(ends) <= ROUNDING * abs(ends).max()] = 0
    return extent._replace(low=float(ends[0]), high=float(ends[1]))


def has_weights(rows: Rows) -> bool:
    """Whether any entry is other than 0 and 1."""
    return any((weights != 1).any() for weights in _weights(rows))


def null_vectors(matrix: Matrix) -> Arrays:
    """Each node's component, and its entry in that component's eigenvector of the eigenvalue 0."""
    rows = matrix.rows
    is_connected = rows.statistics.components == 1
    component = np.zeros(rows.size, np.int32) if is_connected else label_components(rows)
    mass = np.ones(rows.size)
    if matrix.kind == "normalized-laplacian":
        mass = np.where(rows.strength == 0, 1, rows.strength)
    return {COMPONENT: component, NULL: np.sqrt(mass / np.bincount(component, mass)[component])}


def without_null_part(vectors: Iterator[np.ndarray], by_node: NodeValues) -> Iterator[np.ndarray]:
    """Vectors over all nodes, less what they have of the eigenvalue 0."""
    component, null = by_node[COMPONENT], by_node[NULL]
    for vector in vectors:
        yield vector - null * np.bincount(component, null * vector)[component]


def _weights(rows: Rows) -> Iterator[np.ndarray]:
    for first in range(0, rows.entries, 4 * CHUNK):
        last = first + 4 * CHUNK
        is_stored = isinstance(rows, StoredRows)
        yield rows.read("data", first, last) if is_stored else rows.whole().data[first:last]  # type: ignore[attr-defined]
