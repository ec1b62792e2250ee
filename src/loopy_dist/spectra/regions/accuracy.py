"""A guess at the error of a cut, from the graph's structure. The constants are fitted.

Message passing loses the loops that cross between regions, which shows in four ways. Long loops
fix where the single eigenvalues lie, so the exact density has a grain that regions smooth away.
They also make lone eigenvalues, such as a Laplacian's 0, which matter on a grid with few others.
Where regions meet along a surface, as in a mesh, many loops are broken in the same way and their
errors add up, unless disorder puts them out of step. And a short loop counts anywhere.
"""

import numpy as np
import scipy.sparse as sp

from loopy_dist.spectra.regions.broken_loops import Scaled, weight_of_broken_loops
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.ordered import Regions, starts

_SAMPLES = 400
_POINTS = 200
_HUB = 200
_SURFACE = 20  # common nodes of two regions that count as a whole surface
_TAIL = 10  # half-widths, beyond which a Lorentzian has little weight
# Fitted, so that the guess is within a factor of 3 on the graphs of tests/spectra/test_regions.py.
_PER_SURFACE = 0.08
_PER_LOOP = 0.14


def expected_error(cutter: Cutter, regions: Regions, z: np.ndarray) -> float:
    """Of the total density, relative to it. Nodes whose band lies off the grid do not dilute it."""
    eta = float(np.median(z.imag))
    rows, diagonal = cutter.rows / eta, cutter.diagonal / eta
    squares = sp.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)
    strength = squares @ np.ones(cutter.size)
    on_grid = _reaches_grid(diagonal, np.sqrt(strength), z.real / eta)
    sharpness = _sharpness(strength[on_grid], np.diff(rows.indptr)[on_grid])
    lone = _share_of_one_eigenvalue(cutter.diagonal, eta * np.sqrt(strength), z)
    grain = max(sharpness / on_grid.sum(), lone)
    order = _regularity(strength[on_grid], (squares @ strength)[on_grid], diagonal[on_grid])
    surfaces = _PER_SURFACE * order * _share_on_surfaces(regions, rows, on_grid)
    loops = _PER_LOOP * weight_of_broken_loops(Scaled(rows, diagonal, strength, on_grid), regions)
    return float(np.clip(np.hypot(grain, np.sqrt(sharpness) * max(surfaces, loops)), 1e-6, 1))


def _reaches_grid(diagonal: np.ndarray, spread: np.ndarray, x: np.ndarray) -> np.ndarray:
    """In units of η. If no node's band does, all count alike."""
    reach = 2 * spread + _TAIL
    reaches = (diagonal + reach >= x.min()) & (diagonal - reach <= x.max())
    return reaches | ~reaches.any()


def _sharpness(strength: np.ndarray, degree: np.ndarray) -> float:
    """A typical band's width over η. Many weakly linked nodes must not hide the strong links."""
    linked = np.flatnonzero(degree)
    if not len(linked):
        return 0.0
    strong_link = np.quantile(strength[linked] / degree[linked], 0.95)
    return float(np.sqrt(max(np.median(strength[linked]), strong_link)))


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
    sample = np.random.default_rng(0).integers(len(strength), size=5 * _SAMPLES)
    mean = max(_bulk(strength[sample]).mean(), 1e-300)
    spread = _bulk(strength[sample]).std() / mean
    spread += 0.5 * _bulk(diagonal[sample]).std() / np.sqrt(mean)
    traits = np.array([strength[sample] / mean, around[sample] / mean / mean, diagonal[sample]])
    _, kinds = np.unique(traits.round(2), axis=1, return_counts=True)
    return max(np.exp(-4 * spread), float(kinds @ kinds) / len(sample) ** 2, 0.05)


def _bulk(values: np.ndarray) -> np.ndarray:
    """A few hubs do not make a mesh irregular."""
    return values.clip(*np.quantile(values, [0.01, 0.99]))


def _share_on_surfaces(regions: Regions, rows: sp.csr_array, on_grid: np.ndarray) -> float:
    """The share of the grid's nodes that two regions have in common with many others nearby."""
    size = rows.shape[0]
    is_shared = np.bincount(regions.nodes, minlength=size) > 1
    shared, kept = np.flatnonzero(is_shared & on_grid), np.flatnonzero(is_shared[regions.nodes])
    if not len(shared):
        return 0.0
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
    return float(extent) * len(shared) / int(on_grid.sum())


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
