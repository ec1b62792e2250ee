"""The simulations that measure a result's error.

The audit is a quick one that follows message passing, and comparison.py judges its results. The
check is a full one, which ``check=True`` sets beside either method's result.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.comparison import NODE_RESULTS, compare_nodes
from loopy_dist.bond_percolation.randomness import AUDIT, CHECK, CHECKED_NODES, key_of
from loopy_dist.bond_percolation.simulation import (
    INFLUENCE_REALIZATIONS,
    Simulation,
    simulation_work,
)
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Blocks, Findings, Fits, Stage
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.records import Arrays

Sampler = Callable[[np.ndarray | None], np.ndarray | None]  # of the selected rows

_TIME_SHARE = 0.1  # of the job's forecast
_CALL_SECONDS = 0.02  # what the smallest job takes
_LEAST_REALIZATIONS, _MOST_REALIZATIONS = 16, 1000
_NODE_REALIZATIONS = 100  # at least, for single nodes or an outbreak
_AUDITED_INFLUENCE_REALIZATIONS = 50
_MOST_NODE_VALUES = 1 << 22  # in a sample of the nodes


def audit_work(
    settings: Settings,
    matrix: Matrix,
    work: Blocks,
    selected: np.ndarray | None,
    fits: Fits,
) -> Stage | None:
    """The stage that simulates as many realizations as a small share of the job's time pays for.

    It follows all selected nodes if that ``fits``, or else a sample. None if neither does.
    """
    simulation = Simulation.of(settings | {"max_size": None}, 1, key_of(settings, AUDIT))
    seconds = _TIME_SHARE * (_CALL_SECONDS + work.cost.seconds * settings["points"])
    has_nodes = selected is not None
    least = _NODE_REALIZATIONS if has_nodes or simulation.seeds else _LEAST_REALIZATIONS
    count = np.clip(seconds / simulation.seconds(matrix, has_nodes), least, _MOST_REALIZATIONS)
    simulation = simulation.searching(int(count), _AUDITED_INFLUENCE_REALIZATIONS)
    for most_nodes in matrix.size, _few_nodes(simulation):
        sample = partial(_sample, most_nodes, key_of(settings, CHECKED_NODES))
        stage = simulation_work(matrix, simulation, sample(selected))
        if fits(stage.layout):
            return replace(
                stage,
                name="audit",
                compute=partial(_audit, stage.compute, sample),
                is_outdated=True,
            )
    return None


def _audit(simulate: Any, sample: Sampler, runner: StageRunner, own: Arrays) -> Findings:
    if own["exact"].all() or not own["converged"].any():
        return Findings({"realizations": np.array(0), "sweeps": own["sweeps"]})
    simulation = replace(simulate.simulation, has_giant="no_giant" not in own)
    rows = sample(runner.selected)
    totals, local = replace(simulate, simulation=simulation).at_rows(runner, rows)
    totals |= {"realizations": np.array(simulation.realizations), "sweeps": own["sweeps"]}
    for name in NODE_RESULTS.keys() & local.keys():
        assert rows is not None
        columns = runner.node_results(name, rows)
        stride = simulation.influence_stride if name == "local_influence" else 1
        totals[name] = compare_nodes(name, rows, columns, local, simulation.realizations // stride)
    return Findings(totals)


def check_work(
    matrix: Matrix, realizations: int, settings: Settings, selected: np.ndarray | None
) -> Stage:
    """The stage of ``check=True``. Its results are a simulation's.

    With selected rows they also have the ascending rows that were checked, as "row", and their
    per-node results. Those stay in memory, so of very many nodes it takes a sample.
    """
    simulation = Simulation.of(settings, realizations, key_of(settings, CHECK))
    simulation = simulation.searching(realizations, INFLUENCE_REALIZATIONS)
    sample = partial(_sample, _few_nodes(simulation), key_of(settings, CHECKED_NODES))
    stage = simulation_work(matrix, simulation, sample(selected))
    return replace(
        stage, name="check", compute=partial(_check, stage.compute, sample), is_outdated=True
    )


def _check(simulate: Any, sample: Sampler, runner: StageRunner) -> Findings:
    rows = sample(runner.selected)
    totals, local = simulate.at_rows(runner, rows)
    nodes = {} if rows is None else {"row": rows, **local}
    return Findings({**totals, "realizations": totals["realizations"][0], **nodes})


def _few_nodes(simulation: Simulation) -> int:
    return max(1, _MOST_NODE_VALUES // (len(simulation.p) * (2 + simulation.sizes)))


def _sample(most: int, key: np.uint64, selected: np.ndarray | None) -> np.ndarray | None:
    if selected is None or len(selected) <= most:
        return selected
    return np.sort(np.random.default_rng(key).choice(selected, most, replace=False))
