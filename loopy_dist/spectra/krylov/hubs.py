"""Capping the hubs' rows, so that a few of them do not set the width of KPM's interval.

For a grid centred on ``x₀``, KPM expands ``A′ = S (A − x₀) S + x₀``, where the diagonal ``S`` is 1
except at hubs. ``S (z − A′)⁻¹ S`` is the resolvent of ``A`` at ``z = x₀``, and nearly so around it.
To first order its trace lacks ``−(z − x₀) dT/dz``, with ``T = Tr (1 − S²)(z − A′)⁻¹``: a bias
that random vectors on the hubs measure.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.bounds import Sketch, sketch_rows
from loopy_dist.spectra.difference import cells_of

_HALF_WIDTHS = 4  # of the grid, in the lowest cap
_MOST_CAPPED = 0.03  # of all rows
_LEAST_GAIN = 2  # the largest row over the cap
RAISE = 2  # the least factor by which a cap is raised


class Cap(NamedTuple):
    """A limit on the size of the matrix's rows, measured from the grid's centre."""

    centre: float
    size: float  # no row of A′ − x₀ has a larger diagonal entry, or length without it

    def scales(self, rows: MatrixRows) -> np.ndarray:
        """The diagonal of ``S``."""
        offset, length = row_sizes(rows, self.centre)
        return 1 / np.maximum(1, np.maximum(np.sqrt(offset / self.size), length / self.size))

    def applied_to(self, rows: MatrixRows) -> tuple[MatrixRows, np.ndarray]:
        """The capped matrix ``A′``, with the same pattern, and the diagonal of ``S``."""
        edges, scales = rows.edges, self.scales(rows)
        weights = np.repeat(scales, np.diff(edges.indptr))
        weights *= scales[edges.indices]
        weights = weights * edges.data
        diagonal = self.centre + scales**2 * (rows.diagonal - self.centre)
        capped = sp.csr_array((weights, edges.indices, edges.indptr), edges.shape)
        return MatrixRows(capped, diagonal), scales

    def raised(self, factor: float, largest_row: float) -> "Cap | None":
        """The cap ``factor`` times as high, or None if that would save too little."""
        size = factor * self.size
        return self._replace(size=size) if _LEAST_GAIN * size < largest_row else None


class CappedSketch(NamedTuple):
    cap: Cap
    largest_row: float  # before capping
    sketch: Sketch  # of A′


class Sketches(NamedTuple):
    """A capped matrix's spectrum, as seen from all nodes and from the capped ones."""

    whole: Sketch
    of_hubs: Sketch
    hub_share: float  # the mean of 1 − S²


def choose_cap(rows: MatrixRows, z: np.ndarray, bias: float) -> CappedSketch | None:
    """The lowest cap whose bias is likely to be below ``bias``; None if none is worth having."""

    def sketches_under(cap: Cap) -> Sketches:
        capped, scales = cap.applied_to(rows)
        hubs = 1 - scales**2
        with ThreadPoolExecutor(2) as pool:
            whole, of_hubs = pool.map(sketch_rows, [capped] * 2, [1.0, np.sqrt(hubs)])
        return Sketches(whole, of_hubs, hubs.mean())

    centre = float(z.real.min() / 2 + z.real.max() / 2)
    reach = float(abs(z - centre).max())
    sizes = np.maximum(*row_sizes(rows, centre))
    lowest = max(_HALF_WIDTHS * reach, float(np.quantile(sizes, 1 - _MOST_CAPPED)))
    largest = float(sizes.max())
    cap = Cap(centre, lowest).raised(1, largest)
    return first_harmless(cap, largest, sketches_under, len(sizes), z, bias)


def first_harmless(
    cap: Cap | None,
    largest_row: float,
    sketches_under: Callable[[Cap], Sketches],
    nodes: int,
    z: np.ndarray,
    bias: float,
) -> CappedSketch | None:
    """Raise a cap until its bias is likely to be below ``bias``; None once it saves too little.

    A cap is harmless where the eigenvectors on the grid avoid the capped rows. They do not always:
    a Laplacian's heavy edge, or a large clique, has eigenvalues far smaller than its rows. The cap
    carries those off towards ``x₀``. The measured bias shows them where they land, so here they
    are weighed as if all came from where the grid is most sensitive.
    """
    sensitivity = np.bincount(cells_of(z), 1 / (np.pi * z.imag)).max()  # of Σρ to one eigenvalue
    while cap is not None:
        sketch, of_hubs, hub_share = sketches_under(cap)
        reach = float(abs(z - cap.centre).max())
        moved = hub_share * _share_within(of_hubs, cap.centre, reach)  # a share of all eigenvalues
        densities = _share_within(sketch, z.real, z.imag) / (2 * z.imag)
        if moved * sensitivity <= bias * max(densities.sum(), sensitivity / nodes):
            return CappedSketch(cap, largest_row, sketch)
        cap = cap.raised(RAISE**2, largest_row)
    return None


def row_sizes(rows: MatrixRows, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each diagonal entry is from ``centre``, and the length of the rest of its row."""
    edges = rows.edges
    squares = sp.csr_array((abs(edges.data) ** 2, edges.indices, edges.indptr), edges.shape)
    return abs(rows.diagonal - centre), np.sqrt(squares @ np.ones(edges.shape[1]))


def _share_within(sketch: Sketch, centre: Any, reach: Any) -> Any:
    below = np.cumsum(sketch.shares) - sketch.shares / 2
    low, high = np.interp([centre - reach, centre + reach], sketch.values, below, 0, 1)
    return high - low
