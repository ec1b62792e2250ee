"""A guess at the error of a cut, from the loops that it breaks."""

import numpy as np
import scipy.sparse as sp

from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.ordered import Regions, starts

_MOST_SAMPLES = 600
_FAINT = 0.02  # walks of smaller amplitude are not followed beyond their second step
_HUB = 2000  # nor are any followed through a node of higher degree


def expected_error(cutter: Cutter, regions: Regions, z: np.ndarray) -> float:
    short, long = loop_measures(cutter, regions, z)
    return float(np.hypot(0.05 * short, 0.2 * long))


def loop_measures(cutter: Cutter, regions: Regions, z: np.ndarray) -> tuple[float, float]:
    rows = cutter.rows
    copies = np.bincount(regions.nodes, minlength=cutter.size)
    shared = np.flatnonzero(copies > 1)
    count = min(len(shared), _MOST_SAMPLES, 100 + cutter.size // 200)
    sample = shared[np.random.default_rng(0).choice(len(shared), count, replace=False)]
    squares = sp.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)
    strength = squares @ np.ones(cutter.size)
    # |G| of a node in the middle of a band, which a level far from the others' reduces.
    detuning = cutter.diagonal - np.median(cutter.diagonal)
    response = 1 / np.sqrt(strength + detuning**2 + np.median(z.imag) ** 2)
    origin, walks = _first_steps(regions, sample, cutter.size)
    degrees = np.diff(rows.indptr)
    total = walks = _damped(walks, np.sqrt(response), sample[origin])
    for faint in 0, _FAINT:
        ends = walks.indices
        follow = (
            walks.data * np.sqrt(response[sample[origin]])[_rows_of(walks)]
            > faint * np.sqrt(degrees[ends])
        ) & (degrees[ends] < _HUB)
        walks = sp.csr_array(
            (walks.data * follow * np.sqrt(response[ends]), ends.copy(), walks.indptr.copy()),
            walks.shape,
        )
        walks.eliminate_zeros()
        walks = _damped(abs(walks @ rows), np.sqrt(response), sample[origin])
        total = total + walks
    by_node = sp.csr_array((np.ones(len(origin)), (origin, np.arange(len(origin))))) @ total
    overlap = by_node.power(2).sum(axis=1) - np.bincount(origin, total.power(2).sum(axis=1))
    short = float(np.mean(overlap * response[sample])) * len(shared) / cutter.size
    width = np.sqrt(np.median(strength))
    long = width / (cutter.size * np.median(z.imag))
    return short, long


def _rows_of(walks):
    return np.repeat(np.arange(walks.shape[0]), np.diff(walks.indptr))


def _damped(walks: sp.csr_array, factor: np.ndarray, origin: np.ndarray) -> sp.csr_array:
    walks.data *= factor[walks.indices] * (walks.indices != origin[_rows_of(walks)])
    return walks


def _first_steps(
    regions: Regions, sample: np.ndarray, size: int
) -> tuple[np.ndarray, sp.csr_array]:
    """A row for each copy of a sampled node: that node's place in the sample, and its edges."""
    place = np.full(size, -1, np.int32)
    place[sample] = np.arange(len(sample))
    origin = place[regions.nodes]
    row = np.where(origin >= 0, np.cumsum(origin >= 0) - 1, -1).astype(np.int32)
    tails, heads = regions.edge_members()
    pieces = []
    for one, other in (tails, heads), (heads, tails):
        own = np.flatnonzero(row[one] >= 0)
        pieces.append((np.abs(regions.weights[own]), row[one[own]], regions.nodes[other[own]]))
    weights, rows, ends = map(np.concatenate, zip(*pieces, strict=True))
    return origin[origin >= 0], sp.csr_array((weights, (rows, ends)), (row.max() + 1, size))
