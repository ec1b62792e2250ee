"""A guess at the error of a cut, from the graph's structure. The constants are fitted.

Message passing loses the loops that cross between regions, which shows in four ways. Long loops
fix where the single eigenvalues lie, so the exact density has a grain that regions smooth away.
They also make lone eigenvalues, such as a Laplacian's 0, which matter on a grid with few others.
Where regions meet along a surface, as in a mesh, many loops are broken in the same way and their
errors add up, unless disorder puts them out of step. And a loop of four edges counts anywhere.
"""

import numpy as np
import scipy.sparse as sp

from loopy_dist.spectra.regions.broken_loops import weight_of_broken_loops
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.ordered import Regions, starts

_SAMPLES = 400
_POINTS = 200
_HUB = 200
_SURFACE = 20  # common nodes of two regions that count as a whole surface


def expected_error(cutter: Cutter, regions: Regions, z: np.ndarray) -> float:
    """Of the total density, relative to it."""
    rows, eta = cutter.rows, float(np.median(z.imag))
    squares = sp.csr_array(((rows.data / eta) ** 2, rows.indices, rows.indptr), rows.shape)
    strength = squares @ np.ones(cutter.size)
    linked = strength > 0
    sharpness = float(np.sqrt(np.median(strength[linked]))) if linked.any() else 0.0
    lone = _share_of_one_eigenvalue(cutter.diagonal, eta * np.sqrt(strength), z)
    grain = max(sharpness / cutter.size, lone)
    order = _regularity(strength, squares @ strength, cutter.diagonal / eta)
    surfaces = 0.08 * order * _share_on_surfaces(regions, rows)
    loops = 0.14 * weight_of_broken_loops(cutter, regions, strength, eta)
    return float(np.clip(np.hypot(grain, np.sqrt(sharpness) * max(surfaces, loops)), 1e-6, 1))


def _share_of_one_eigenvalue(diagonal: np.ndarray, spread: np.ndarray, z: np.ndarray) -> float:
    """Of the density on the grid, at most.

    Each node's own density is taken as flat over ``spread`` about its diagonal entry. That is too
    narrow, so that a grid near a band's edge is not credited with eigenvalues that it may lack.
    """
    random = np.random.default_rng(0)
    sample = random.integers(len(diagonal), size=5 * _SAMPLES)
    z = random.permutation(z)[:_POINTS, None]
    width = np.maximum(spread[sample], z.imag)
    left = diagonal[sample] - width / 2 - z.real
    angle = np.arctan2(width * z.imag, z.imag**2 + left * (left + width))
    others = len(diagonal) * (angle / width).mean(axis=1).sum()
    one = -(1 / (z - z.real.T)).imag.sum(axis=0).min()
    return float(one / (one + others))


def _regularity(strength: np.ndarray, around: np.ndarray, diagonal: np.ndarray) -> float:
    """Near 1 if the nodes are all alike, or fall into a few kinds as in a crystal."""
    mean = max(strength.mean(), 1e-300)
    sample = np.random.default_rng(0).integers(len(strength), size=5 * _SAMPLES)
    spread = _bulk_deviation(strength[sample]) / mean
    spread += 0.5 * _bulk_deviation(diagonal[sample]) / np.sqrt(mean)
    traits = np.array([strength[sample] / mean, around[sample] / mean / mean, diagonal[sample]])
    _, kinds = np.unique(traits.round(2), axis=1, return_counts=True)
    return max(np.exp(-4 * spread), float(kinds @ kinds) / len(sample) ** 2, 0.05)


def _bulk_deviation(values: np.ndarray) -> float:
    """A few hubs do not make a mesh irregular."""
    return float(values.clip(*np.quantile(values, [0.01, 0.99])).std())


def _share_on_surfaces(regions: Regions, rows: sp.csr_array) -> float:
    """The share of all nodes that two regions have in common with many others nearby."""
    size = rows.shape[0]
    is_shared = np.bincount(regions.nodes, minlength=size) > 1
    shared, kept = np.flatnonzero(is_shared), np.flatnonzero(is_shared[regions.nodes])
    region = np.searchsorted(starts(regions.sizes), kept, "right") - 1
    holders = sp.csc_array(
        (np.ones(len(kept)), (region, regions.nodes[kept])), (region[-1] + 1, size)
    )
    sample = np.random.default_rng(0).choice(shared, _SAMPLES)
    members, first = holders.tocsr(), holders.indptr[sample]
    common = members[holders.indices[first]] * members[holders.indices[first + 1]]
    others = common.sum(axis=1) - 1
    near = _within_two_steps(rows, sample)
    # In an expander, common nodes lie near each other only by chance.
    contiguous = (common * near).sum(axis=1) - 1 - 2 * near.sum(axis=1) * others / size
    extent = np.minimum(others / _SURFACE, 1).mean() * np.clip(contiguous.mean(), 0, 1)
    return float(extent) * len(shared) / size


def _within_two_steps(rows: sp.csr_array, sample: np.ndarray) -> sp.csr_array:
    """A row of ones for each sampled node. It does not look beyond hubs."""
    shape, plain = (len(sample), rows.shape[0]), np.diff(rows.indptr) <= _HUB
    ball = sp.csr_array((np.ones(len(sample)), sample, np.arange(len(sample) + 1)), shape)
    for _ in range(2):
        ends = sp.csr_array(
            (1.0 * plain[ball.indices], ball.indices, ball.indptr), shape, copy=True
        )
        ends.eliminate_zeros()
        ball = ball + abs(ends @ rows)
    return (ball > 0).astype(float)
