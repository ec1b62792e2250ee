"""The simulation's kernel, after M. E. J. Newman and R. M. Ziff, Phys. Rev. Lett. 85, 4104 (2000).

A realization adds the nodes and edges that are due at each grid point in turn, so that one pass
over the graph serves the whole grid. The largest cluster is the giant one.
"""

import numpy as np

from loopy_dist.bond_percolation.articulation import Influence, add_influence
from loopy_dist.bond_percolation.membership import Membership, begin_rings, merge_rings, record
from loopy_dist.bond_percolation.randomness import draw
from loopy_dist.bond_percolation.realization import (
    Grid,
    Population,
    Realization,
    draw_realization,
    ends_of,
    join,
)
from loopy_dist.compiled.jit import kernel, signed, unsigned

CURVES = "giant_fraction", "mean_cluster_size", "outbreak_size"


@kernel
def simulate(
    population: Population,
    grid: Grid,
    has_giant: bool,
    key: np.uint64,
    first: int,
    run: Realization,
    membership: Membership | None,
    influence: Influence | None,
    curves: np.ndarray,
) -> None:
    """Fill ``curves`` (realizations, `CURVES`, ascending points), from realization ``first`` on.

    They are sums over the nodes. Without ``has_giant``, the largest cluster counts as a small one.
    The sums in ``membership`` and ``influence`` are added to, if those are given.
    """
    has_seeds, has_seed = len(population.seeds) > 0, run.has_seed
    for index in range(len(curves)):
        stream = draw(key, first + index)
        draw_realization(population, grid, stream, run)
        if membership is not None:
            begin_rings(membership, run)
        largest, squares, outbreak, giant_root = 0, 0, 0, -1
        for point in range(curves.shape[2]):
            largest = max(largest, min(run.arrivals[point, 0], 1))
            squares += run.arrivals[point, 0]
            outbreak += run.arrivals[point, 1]
            merges = 0
            for at in range(unsigned(run.start[point]), unsigned(run.start[point + 1])):
                one, other = ends_of(run.order[at])
                if run.parent[one] == run.parent[other]:  # as most are, once the giant is large
                    continue
                root, other, size, other_size = join(run, one, other)
                largest, squares = max(largest, size + other_size), squares + 2 * size * other_size
                if has_seeds and has_seed[root] != has_seed[other]:
                    outbreak += other_size if has_seed[root] else size
                    has_seed[root] = 1
                if membership is not None:
                    merges = merge_rings(membership, root, other, merges)
            giant = largest * signed(has_giant)
            curves[index, 0, point], curves[index, 1, point] = giant, squares - giant * giant
            curves[index, 2, point] = outbreak
            if membership is not None:
                ties = draw(stream, -1)
                giant_root = record(membership, run, point, merges, giant, giant_root, ties)
            if influence is not None:  # noqa: SIM102, as numba drops only a plain test for None
                if (first + index) % influence.stride == 0:
                    add_influence(influence, population, run, point, giant_root)
