"""How much the loops of four edges that a cut breaks would add to the density.

To first order a loop adds the product of its weights and of its nodes' resolvents. Such loops
abound where nodes have the same neighbors, which makes peaks that regions then lack.
"""

import numpy as np
import scipy.sparse as sp

from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.ordered import Regions

_WALKS = 20_000
_IN_STEP = 3.5  # loops among nodes of one degree, as in a lattice, err in the same direction
_CHORDLESS = 5.0  # with a chord, the cliques that stay whole already hold most of a loop's effect


def weight_of_broken_loops(
    cutter: Cutter, regions: Regions, strength: np.ndarray, eta: float
) -> float:
    """Per node, from a sample. ``strength`` is each node's sum of ``(weight / eta)²``."""
    rows, degree = cutter.rows, np.diff(cutter.rows.indptr).astype(float)
    loops = _sample_loops(rows)
    if not loops.size:
        return 0.0
    owners = _owners(regions, loops, cutter.size)
    is_broken = (owners != owners[0]).any(axis=0)
    weights = np.abs(_entries(rows, loops, np.roll(loops, 1, axis=0))) / eta
    detuning = (cutter.diagonal[loops] - cutter.diagonal[loops[0]]) / eta
    terms = (weights / np.sqrt(1 + strength[loops] + detuning**2)).prod(axis=0)
    degrees = degree[loops]
    is_chordless = (_entries(rows, loops[:2], loops[2:]) == 0).all(axis=0)
    terms *= np.select(
        [is_chordless, (degrees == degrees[0]).all(axis=0)], [_CHORDLESS, _IN_STEP], 1
    )
    # A walk can find a loop from any of its nodes, in either direction.
    turns = 1 / np.roll(degrees, 1, axis=0) + 1 / np.roll(degrees, -1, axis=0)
    chance = (turns / degrees**2).sum(axis=0)
    return float((terms / chance)[is_broken].sum() / _WALKS)


def _sample_loops(rows: sp.csr_array) -> np.ndarray:
    """(4, loops): from a random node, two steps one way and one the other, where they close."""
    random, degree = np.random.default_rng(0), np.diff(rows.indptr)

    def neighbors(nodes: np.ndarray) -> np.ndarray:
        return rows.indices[rows.indptr[nodes] + random.integers(degree[nodes])]

    first = random.integers(len(degree), size=_WALKS)
    first = first[degree[first] > 1]
    second = neighbors(first)
    walks = np.array([first, second, neighbors(second), neighbors(first)])
    walks = walks[:, (walks[0] != walks[2]) & (walks[1] != walks[3])]
    return walks[:, _entries(rows, walks[2], walks[3]) != 0]


def _owners(regions: Regions, loops: np.ndarray, size: int) -> np.ndarray:
    """The region of each edge of the loops."""
    on_a_loop = np.zeros(size, bool)
    on_a_loop[loops] = True
    tails, heads = regions.edge_members()
    is_marked = on_a_loop[regions.nodes]
    kept = np.flatnonzero(is_marked[tails] & is_marked[heads])
    tails, heads = tails[kept], heads[kept]
    region = np.searchsorted(np.cumsum(regions.sizes), tails, "right")
    one_way = sp.csr_array((region, (regions.nodes[tails], regions.nodes[heads])), (size, size))
    return _entries(one_way + one_way.T, loops, np.roll(loops, 1, axis=0))


def _entries(symmetric: sp.csr_array, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A row is searched from end to end, so each entry is looked up in the shorter one."""
    if not one.size:
        return np.zeros(one.shape)
    lengths = np.diff(symmetric.indptr)
    rows, columns = np.where(lengths[one] <= lengths[other], [one, other], [other, one])
    return symmetric[rows.ravel(), columns.ravel()].reshape(one.shape)
