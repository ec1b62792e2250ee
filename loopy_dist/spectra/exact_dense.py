"""The exact density from each component's eigenvalues, for a matrix that would fill in."""

from functools import partial

import numpy as np

from loopy_dist.engine.model import Block, Cost, NodeValues
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.eigenvalues import diagonalize, resolvents
from loopy_dist.spectra.groups import GROUP
from loopy_dist.spectra.problem import Problem
from loopy_dist.storage.records import Arrays

# On a nominal core. Eigenvectors double the first, and the memory.
_SECONDS_PER_CUBE = 1e-10
_SECONDS_PER_SQUARE = 4e-8
_SECONDS_PER_COMPONENT = 3e-4
_SECONDS_PER_TERM = 5e-9


def dense_needs(problem: Problem, component_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's seconds for the whole grid, and its bytes."""
    sizes, parts = component_sizes.astype(float), problem.matrix.parts
    factor = 2 if problem.selected is not None or problem.groups else 1
    seconds = parts**2 * sizes**2 * (factor * _SECONDS_PER_CUBE * sizes + _SECONDS_PER_SQUARE)
    seconds += _SECONDS_PER_COMPONENT + _SECONDS_PER_TERM * sizes * len(problem.z)
    return seconds, 17 * parts * factor * sizes**2


def dense_cost(problem: Problem, component_sizes: np.ndarray) -> Cost:
    (seconds, needed), points = dense_needs(problem, component_sizes), len(problem.z)
    wanted = 0 if problem.selected is None else len(problem.selected)
    return Cost(
        plan_bytes=0,
        planning_bytes=0,
        state_bytes=0,
        seconds=float(seconds.sum()) / points,
        indivisible_bytes=float(needed.max()) + 32 * wanted * points,
        most_blocks=1,
    )


def dense_work(problem: Problem, cost: Cost) -> Stage:
    """It is a single task, so LAPACK may use all the threads that it is allowed."""
    held = 24.0 * (problem.matrix.rows.statistics.edges + problem.matrix.size)
    layout = WholeMatrix(_all_rows, held, cost.indivisible_bytes)
    return Stage(partial(_reduce, problem.z), layout, cost.seconds * len(problem.z))


def _all_rows(block: Block) -> MatrixRows:
    return block.matrix.whole()


def _reduce(z: np.ndarray, runner: StageRunner) -> Findings:
    selected = runner.selected
    (found,) = runner.map(partial(_diagonalize, z, selected, runner.by_node), ["eigenvalues"])
    totals = {"resolvent": found["resolvent"], "exact": np.ones(len(z), bool)}
    if GROUP in runner.by_node:
        totals["group_resolvent"] = found["by_group"].T
    return Findings(totals, {} if selected is None else {"local_resolvent": found["local"]})


def _diagonalize(
    z: np.ndarray, selected: np.ndarray | None, by_node: NodeValues, rows: MatrixRows, _: str
) -> Arrays:
    size = len(rows.diagonal)
    selected = np.zeros(0, int) if selected is None else selected
    place = np.full(size, -1)
    place[selected] = np.arange(len(selected))
    trace, local = np.zeros(len(z), complex), np.zeros((len(selected), len(z)), complex)
    groups = by_node[GROUP].max() + 1 if GROUP in by_node else 0
    by_group = np.zeros((groups, len(z)), complex)
    for component in diagonalize(rows, np.arange(size), place >= 0, by_node):
        own, of_groups, local[place[component["nodes"]]] = resolvents(component, z)
        trace += own
        by_group[component["groups"]] += of_groups
    return {"resolvent": trace / size, "local": local, "by_group": by_group}
