"""The exact density from each component's eigenvalues, for a matrix that would fill in."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from loopy_dist.engine.job import Findings, Mapper, MapReduce
from loopy_dist.engine.model import Cost
from loopy_dist.engine.node_values import NodeValues
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.groups import GROUP
from loopy_dist.spectra.problem import Problem
from loopy_dist.storage.records import Arrays

# On a nominal core. Eigenvectors double the first, and the memory.
_SECONDS_PER_CUBE = 1e-10
_SECONDS_PER_SQUARE = 4e-8
_SECONDS_PER_COMPONENT = 3e-4
_SECONDS_PER_TERM = 5e-9
_TERMS_AT_ONCE = 1 << 22


def dense_cost(problem: Problem, component_sizes: np.ndarray) -> Cost:
    sizes, points = component_sizes.astype(float), len(problem.z)
    wanted = 0 if problem.selected is None else len(problem.selected)
    factor = 2 if wanted or problem.groups else 1
    parts = problem.matrix.parts
    each = parts**2 * sizes**2 * (factor * _SECONDS_PER_CUBE * sizes + _SECONDS_PER_SQUARE)
    seconds = float(each.sum()) + _SECONDS_PER_COMPONENT * len(sizes)
    return Cost(
        plan_bytes=0,
        planning_bytes=0,
        state_bytes=0,
        seconds=seconds / points + _SECONDS_PER_TERM * float(sizes.sum()),
        indivisible_bytes=17 * parts * factor * float(sizes.max()) ** 2 + 32 * wanted * points,
        most_blocks=1,
    )


def dense_work(problem: Problem, cost: Cost) -> MapReduce:
    """It is a single task, so LAPACK may use all the threads that it is allowed."""
    return MapReduce(
        matrix=problem.matrix,
        prepare=unchanged,
        reduce=partial(_reduce, problem.z),
        worker_bytes=24.0 * (problem.matrix.rows.statistics.edges + problem.matrix.size),
        task_bytes=cost.indivisible_bytes,
        seconds=cost.seconds * len(problem.z),
    )


def unchanged(rows: MatrixRows) -> MatrixRows:
    return rows


def _reduce(z: np.ndarray, mapper: Mapper, selected: np.ndarray | None) -> Findings:
    (found,) = mapper.map(partial(_diagonalize, z, selected, mapper.by_node), ["eigenvalues"])
    totals = {"resolvent": found["resolvent"], "exact": np.ones(len(z), bool)}
    if GROUP in mapper.by_node:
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
    of_row = by_node[GROUP] if GROUP in by_node else np.zeros(0, int)
    sizes = np.bincount(of_row)
    by_group = np.zeros((len(sizes), len(z)), complex)
    for nodes, matrix in dense_components(rows):
        wanted, groups = place[nodes] >= 0, np.zeros(0, int)
        if wanted.any() or len(sizes):
            values, vectors = np.linalg.eigh(matrix)
            squares = abs(vectors) ** 2
            shares = squares[wanted]
        else:
            values, shares = np.linalg.eigvalsh(matrix), matrix[:0].real
        if len(sizes):
            groups, member = np.unique(of_row[nodes], return_inverse=True)
            members = sp.csr_array((1 / sizes[groups][member], (member, np.arange(len(nodes)))))
            shares = np.vstack([members @ squares, shares])
        at_once = max(_TERMS_AT_ONCE // len(nodes), 1)
        for first in range(0, len(z), at_once):
            points = slice(first, first + at_once)
            terms = 1 / (z[points] - values[:, None])
            trace[points] += terms.sum(axis=0)
            found = (shares @ terms.view(float)).view(complex)
            by_group[groups, points] += found[: len(groups)]
            local[place[nodes[wanted]], points] = found[len(groups) :]
    return {"resolvent": trace / size, "local": local, "by_group": by_group}


def dense_components(rows: MatrixRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each component's nodes and matrix."""
    _, labels = components_of(rows.edges)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))
    edges = rows.edges if len(ends) == 1 else rows.edges[order][:, order]
    for low, high in zip([0, *ends[:-1]], ends, strict=True):
        matrix = edges[low:high, low:high].toarray()
        np.fill_diagonal(matrix, rows.diagonal[order[low:high]])
        yield order[low:high], matrix
