"""How much the short loops that a cut breaks would add to the density.

To first order a loop adds the product of its weights and of its nodes' resolvents. Loops of four
edges abound where nodes have the same neighbors, which makes peaks that regions then lack. A
*chain*, a path through nodes of degree 2, acts as one edge does but hides cliques from the cut.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from loopy_dist.spectra.regions.ordered import Regions

_WALKS = 20_000
_IN_STEP = 3.5  # loops among nodes of one degree, as in a lattice, err in the same direction
_CHORDLESS = 5.0  # with a chord, the cliques that stay whole already hold most of a loop's effect
_OF_CHAINS = 12.0  # a loop of chains stands for several times as many nodes


class Scaled(NamedTuple):
    """A matrix in units of η."""

    rows: sp.csr_array  # without the diagonal
    diagonal: np.ndarray
    strength: np.ndarray  # each node's sum of squared weights
    on_grid: np.ndarray  # bool: whether the node's band reaches the grid


def weight_of_broken_loops(matrix: Scaled, regions: Regions) -> float:
    """Per node on the grid, from a sample."""
    weight = _of_four_edges(matrix, regions) + _through_chains(matrix, regions)
    return weight / float(matrix.on_grid.mean())


def _of_four_edges(matrix: Scaled, regions: Regions) -> float:
    rows = matrix.rows
    loops = _sample_loops(rows, 4)
    loops = loops[:, _is_broken(regions, loops, _next(loops), rows.shape[0])]
    degrees = np.diff(rows.indptr)[loops]
    is_chordless = (_entries(rows, loops[:2], loops[2:]) == 0).all(axis=0)
    factor = np.select(
        [is_chordless, (degrees == degrees[0]).all(axis=0)], [_CHORDLESS, _IN_STEP], 1
    )
    return float(factor @ _terms(matrix, loops))


def _through_chains(matrix: Scaled, regions: Regions) -> float:
    """Loops of three or four edges and chains. One with a single chain is short anyway."""
    contracted, first_link = _contract_chains(matrix.rows)
    # Chains resonate with each other whatever the diagonal entries of their ends.
    untuned = matrix._replace(rows=contracted, diagonal=np.zeros_like(matrix.diagonal))
    total = 0.0
    for length in (3, 4) if first_link.nnz else ():
        loops = _sample_loops(contracted, length)
        links = _entries(first_link, loops, _next(loops), symmetric=False)
        heads = np.where(links > 0, links - 1, _next(loops))
        kept = np.count_nonzero(links, axis=0) > 1
        loops, heads = loops[:, kept], heads[:, kept]
        loops = loops[:, _is_broken(regions, loops, heads, contracted.shape[0])]
        total += float(_terms(untuned, loops).sum())
    return _OF_CHAINS * total


def _contract_chains(rows: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """The graph with an edge for each chain, and for each end of those 1 + the chain's node there.

    A chain beside an edge or another chain is left out.
    """
    size, degree = rows.shape[0], np.diff(rows.indptr)
    is_link = degree == 2
    links = np.flatnonzero(is_link)
    own = rows[links]
    chain = connected_components(own[:, links], directed=False)[1]
    outward = np.flatnonzero(~is_link[own.indices])
    exits = outward[np.argsort(chain[outward // 2], kind="stable")].reshape(-1, 2).T
    ends = own.indices[exits].astype(np.int64)
    _, distinct = np.unique(ends.min(axis=0) * size + ends.max(axis=0), return_index=True)
    exits, ends = exits[:, distinct], ends[:, distinct]
    kept = (ends[0] != ends[1]) & (_entries(rows, ends[0], ends[1]) == 0)
    exits, ends = exits[:, kept], ends[:, kept]

    places = ends.ravel(), ends[::-1].ravel()
    weights = np.tile(np.sqrt(np.abs(own.data[exits])).prod(axis=0), 2)
    is_plain = ~(np.repeat(is_link, degree) | is_link[rows.indices])
    plain = sp.csr_array((rows.data * is_plain, rows.indices, rows.indptr), rows.shape)
    contracted = plain + sp.csr_array((weights, places), rows.shape)  # a sum keeps no zeros
    return contracted, sp.csr_array((1 + links[exits.ravel() // 2], places), rows.shape)


def _sample_loops(rows: sp.csr_array, length: int) -> np.ndarray:
    """(length, loops): from a random node, one step one way and the others the other way."""
    random, degree = np.random.default_rng(0), np.diff(rows.indptr)

    def neighbors(nodes: np.ndarray) -> np.ndarray:
        return rows.indices[rows.indptr[nodes] + random.integers(degree[nodes])]

    first = random.integers(len(degree), size=_WALKS)
    steps = [first[degree[first] > 1]]
    for _ in range(length - 2):
        steps.append(neighbors(steps[-1]))
    walks = np.array([*steps, neighbors(steps[0])])
    walks = walks[:, (walks != np.roll(walks, 2, axis=0)).all(axis=0)]
    return walks[:, _entries(rows, walks[-2], walks[-1]) != 0]


def _terms(matrix: Scaled, loops: np.ndarray) -> np.ndarray:
    """What each sampled loop stands for, per node of the graph."""
    weights = np.abs(_entries(matrix.rows, loops, _next(loops)))
    detuning = matrix.diagonal[loops] - matrix.diagonal[loops[0]]
    terms = (weights / np.sqrt(1 + matrix.strength[loops] + detuning**2)).prod(axis=0)
    # A walk can find a loop from any of its nodes, in either direction.
    degrees = np.diff(matrix.rows.indptr)[loops].astype(float)
    turns = 1 / np.roll(degrees, 1, axis=0) + 1 / _next(degrees) if len(loops) == 4 else 2
    chance = (turns / degrees**2).sum(axis=0)
    return terms * matrix.on_grid[loops].any(axis=0) / chance / _WALKS


def _next(loops: np.ndarray) -> np.ndarray:
    return np.roll(loops, -1, axis=0)


def _is_broken(regions: Regions, tails: np.ndarray, heads: np.ndarray, size: int) -> np.ndarray:
    """Whether a column's edges lie in several regions."""
    if not tails.size:
        return np.zeros(0, bool)
    is_end = np.zeros(size, bool)
    is_end[tails] = is_end[heads] = True
    one, other = regions.edge_members()
    is_marked = is_end[regions.nodes]
    kept = np.flatnonzero(is_marked[one] & is_marked[other])
    one, other = one[kept], other[kept]
    region = np.searchsorted(np.cumsum(regions.sizes), one, "right")
    one_way = sp.csr_array((region, (regions.nodes[one], regions.nodes[other])), (size, size))
    owners = _entries(one_way + one_way.T, tails, heads)
    return (owners != owners[0]).any(axis=0)


def _entries(
    matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray, symmetric: bool = True
) -> np.ndarray:
    """A row is searched from end to end, so the shorter one is taken where either will do."""
    if not rows.size:
        return np.zeros(rows.shape, matrix.dtype)
    if symmetric:
        lengths = np.diff(matrix.indptr)
        rows, columns = np.where(
            lengths[rows] <= lengths[columns], [rows, columns], [columns, rows]
        )
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
