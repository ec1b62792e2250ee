"""``check=True``: an independent simulation, to set beside either method's result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from loopy_dist.bond_percolation.randomness import CHECK, CHECKED_NODES, key_of
from loopy_dist.bond_percolation.simulation import Simulation, simulation_work
from loopy_dist.engine.job import Findings, Mapper, MapReduce, Settings
from loopy_dist.graph.matrices import Matrix

_MOST_NODE_VALUES = 1 << 22  # a check stays in memory, so of more nodes it takes a sample


def check_work(
    matrix: Matrix, realizations: int, settings: Settings, selected: np.ndarray | None
) -> MapReduce:
    """The check's stage. Its results are a simulation's, and "realizations".

    With selected rows they also have the ascending rows that were checked, as "row", and their
    per-node results.
    """
    simulation = Simulation.of(settings, realizations, key_of(settings, CHECK))
    most = max(1, _MOST_NODE_VALUES // (len(simulation.p) * (2 + simulation.sizes)))
    sample = partial(_sample, most, key_of(settings, CHECKED_NODES))
    work = simulation_work(matrix, simulation, sample(selected))
    return replace(work, name="check", reduce=partial(_reduce, work.reduce, sample, realizations))


def _sample(most: int, key: np.uint64, selected: np.ndarray | None) -> np.ndarray | None:
    if selected is None or len(selected) <= most:
        return selected
    return np.sort(np.random.default_rng(key).choice(selected, most, replace=False))


def _reduce(
    simulate: Callable[[Mapper, np.ndarray | None], Findings],
    sample: Callable[[np.ndarray | None], np.ndarray | None],
    realizations: int,
    mapper: Mapper,
    selected: np.ndarray | None,
) -> Findings:
    rows = sample(selected)
    totals, local = simulate(mapper, rows)
    nodes = {} if rows is None else {"row": rows, **local}
    return Findings({**totals, "realizations": np.array(realizations), **nodes})
