"""The dense route of the exact method: LAPACK's eigenvalues, for matrices that would fill in.

With eigenvalues λ_k and eigenvectors u_k, a node's resolvent is G_ii = Σ_k |u_ik|² / (z − λ_k).
Each component is diagonalized by itself. A matrix that is dense throughout gets `dense_stage`.
Dense components beside sparse ones are a part of a block's plan, in regions/.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist import rates
from loopy_dist.engine.model import Block, Cost, NodeValues
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.problem import GROUP, Problem
from loopy_dist.storage.records import Arrays

_TERMS_AT_ONCE = 1 << 22  # of 1 / (z − λ)


class Eigensystem(NamedTuple):
    """What the results need of one component's eigenvalues and eigenvectors."""

    values: np.ndarray
    # (groups + nodes, values): the sum of |u_ik|² over each group, and then |u_ik|² of each node
    weights: np.ndarray
    groups: np.ndarray  # that have nodes in the component
    nodes: np.ndarray  # its wanted ones


def dense_components(rows: MatrixRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each component's nodes and its dense matrix."""
    _, labels = components_of(rows.edges)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))
    edges = rows.edges if len(ends) == 1 else rows.edges[order][:, order]
    for low, high in zip([0, *ends[:-1]], ends, strict=True):
        raise_if_stopped()
        matrix = edges[low:high, low:high].toarray()
        np.fill_diagonal(matrix, rows.diagonal[order[low:high]])
        yield order[low:high], matrix


def diagonalize(
    rows: MatrixRows, nodes: np.ndarray, is_wanted: np.ndarray, by_node: NodeValues
) -> Iterator[Eigensystem]:
    """Diagonalize each component of ``rows``, whose numbers in the graph are ``nodes``."""
    group = by_node[GROUP][nodes] if GROUP in by_node else None
    for own, matrix in dense_components(rows):
        wanted, groups = is_wanted[own], np.zeros(0, int)
        if wanted.any() or group is not None:
            values, vectors = np.linalg.eigh(matrix)
            squares = abs(vectors) ** 2
            weights = squares[wanted]
        else:
            values, weights = np.linalg.eigvalsh(matrix), np.zeros((0, len(own)))
        if group is not None:
            groups, position = np.unique(group[own], return_inverse=True)
            members = sp.csr_array((np.ones(len(own)), (position, np.arange(len(own)))))
            weights = np.vstack([members @ squares, weights])
        yield Eigensystem(values, weights, groups, nodes[own[wanted]])


def add_resolvents(
    system: Eigensystem, z: np.ndarray, trace: np.ndarray, by_group: np.ndarray
) -> np.ndarray:
    """Add a component's sums of G to ``trace`` and ``by_group``. Returns G of its wanted nodes."""
    sums = np.empty((len(system.weights), len(z)), complex)
    at_once = max(_TERMS_AT_ONCE // len(system.values), 1)
    for first in range(0, len(z), at_once):
        raise_if_stopped()
        points = slice(first, first + at_once)
        terms = 1 / (z[points] - system.values[:, None])
        trace[points] += terms.sum(axis=0)
        sums[:, points] = (system.weights @ terms.view(float)).view(complex)
    by_group[system.groups] += sums[: len(system.groups)]
    return sums[len(system.groups) :]


def as_plan_arrays(systems: Iterable[Eigensystem]) -> Arrays:
    """The arrays of some eigensystems, under names from which `eigensystems_in` restores them."""
    return {
        f"dense_{number}_{name}": array
        for number, system in enumerate(systems)
        for name, array in system._asdict().items()
    }


def eigensystems_in(arrays: Arrays) -> Iterator[Eigensystem]:
    for number in range(sum(name.endswith("_values") for name in arrays)):
        yield Eigensystem(*(arrays[f"dense_{number}_{name}"] for name in Eigensystem._fields))


def dense_needs(problem: Problem, component_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's seconds for the whole grid, and its bytes."""
    sizes, parts = component_sizes.astype(float), problem.matrix.parts
    factor = 2 if problem.selected is not None or problem.groups else 1  # for the eigenvectors
    per_square = factor * rates.EIGEN_SECONDS_PER_CUBE * sizes + rates.EIGEN_SECONDS_PER_SQUARE
    seconds = (parts * sizes) ** 2 * per_square + rates.EIGEN_SECONDS_PER_COMPONENT
    seconds += rates.EIGEN_SECONDS_PER_TERM * sizes * len(problem.z)
    return seconds, 17 * parts * factor * sizes**2


def dense_cost(problem: Problem, component_sizes: np.ndarray) -> Cost:
    """The cost of diagonalizing all components, one after another."""
    (seconds, needed), points = dense_needs(problem, component_sizes), len(problem.z)
    return Cost(
        plan_bytes=0,
        planning_bytes=0,
        state_bytes=0,
        seconds=float(seconds.sum()) / points,
        indivisible_bytes=float(needed.max()) + 32 * problem.wanted * points,
        most_blocks=1,
    )


def dense_stage(problem: Problem, cost: Cost) -> Stage:
    """The stage that diagonalizes the matrix. It is one task, so LAPACK may use all its threads."""
    held = 24.0 * (problem.matrix.rows.statistics.edges + problem.matrix.size)
    layout = WholeMatrix(_all_rows, held, cost.indivisible_bytes)
    return Stage(partial(_compute, problem.z), layout, cost.seconds * len(problem.z))


def _all_rows(block: Block) -> MatrixRows:
    return block.matrix.whole()


def _compute(z: np.ndarray, runner: StageRunner) -> Findings:
    selected = np.zeros(0, int) if runner.selected is None else runner.selected
    (found,) = runner.map(partial(_resolvents, z, selected, runner.by_node), ["eigenvalues"])
    totals = {"resolvent": found["resolvent"], "exact": np.ones(len(z), bool)}
    if GROUP in runner.by_node:
        totals["group_resolvent"] = found["group_means"]
    return Findings(totals, {"local_resolvent": found["local"]})


def _resolvents(
    z: np.ndarray, selected: np.ndarray, by_node: NodeValues, rows: MatrixRows, _: str
) -> Arrays:
    """The task: the mean of G over all nodes and over each group, and G of the selected nodes."""
    nodes = np.arange(len(rows.diagonal))
    group_sizes = np.bincount(by_node[GROUP] if GROUP in by_node else nodes[:0])
    trace, by_group = np.zeros(len(z), complex), np.zeros((len(group_sizes), len(z)), complex)
    local = np.zeros((len(selected), len(z)), complex)
    for system in diagonalize(rows, nodes, np.isin(nodes, selected), by_node):
        local[np.searchsorted(selected, system.nodes)] = add_resolvents(system, z, trace, by_group)
    group_means = by_group.T / group_sizes
    return {"resolvent": trace / len(nodes), "group_means": group_means, "local": local}
