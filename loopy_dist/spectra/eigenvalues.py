"""Components that would fill in, as their eigenvalues and what each node has of them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from loopy_dist.engine.model import Block, Cost, NodeValues
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.problem import GROUP, Problem
from loopy_dist.storage.records import Arrays

_TERMS_AT_ONCE = 1 << 22


def dense_components(rows: MatrixRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each component's nodes and matrix."""
    _, labels = components_of(rows.edges)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))
    edges = rows.edges if len(ends) == 1 else rows.edges[order][:, order]
    for low, high in zip([0, *ends[:-1]], ends, strict=True):
        raise_if_stopped()
        matrix = edges[low:high, low:high].toarray()
        np.fill_diagonal(matrix, rows.diagonal[order[low:high]])
        yield order[low:high], matrix


def diagonalize(
    rows: MatrixRows, nodes: np.ndarray, wanted: np.ndarray, by_node: NodeValues
) -> Iterator[Arrays]:
    """Each component's eigenvalues, and the "shares" of them of its groups and its wanted nodes.

    ``nodes`` has the rows' numbers in the graph, and ``wanted`` is a mask of them.
    """
    of_row = by_node[GROUP] if GROUP in by_node else np.zeros(0, int)
    sizes = np.bincount(of_row)
    for own, matrix in dense_components(rows):
        groups = np.zeros(0, int)
        if wanted[own].any() or len(sizes):
            values, vectors = np.linalg.eigh(matrix)
            squares = abs(vectors) ** 2
            shares = squares[wanted[own]]
        else:
            values, shares = np.linalg.eigvalsh(matrix), matrix[:0].real
        if len(sizes):
            groups, member = np.unique(of_row[nodes[own]], return_inverse=True)
            members = sp.csr_array((1 / sizes[groups][member], (member, np.arange(len(own)))))
            shares = np.vstack([members @ squares, shares])
        yield {
            "values": values,
            "shares": shares,
            "groups": groups,
            "nodes": nodes[own[wanted[own]]],
        }


def resolvents(component: Arrays, z: np.ndarray) -> list[np.ndarray]:
    """A component's part of the trace and of its groups' means, and its wanted nodes' values."""
    values, shares = component["values"], component["shares"]
    found = np.empty((1 + len(shares), len(z)), complex)
    at_once = max(_TERMS_AT_ONCE // len(values), 1)
    for first in range(0, len(z), at_once):
        raise_if_stopped()
        terms = 1 / (z[first : first + at_once] - values[:, None])
        found[0, first : first + at_once] = terms.sum(axis=0)
        found[1:, first : first + at_once] = (shares @ terms.view(float)).view(complex)
    return [found[0], *np.split(found[1:], [len(component["groups"])])]


def packed(components: list[Arrays]) -> Arrays:
    """As arrays of a plan."""
    return {f"dense_{k}_{name}": one[name] for k, one in enumerate(components) for name in one}


def unpacked(arrays: Arrays) -> Iterator[Arrays]:
    for k in range(sum(name.startswith("dense_") for name in arrays) // 4):
        yield {
            name: arrays[f"dense_{k}_{name}"] for name in ("values", "shares", "groups", "nodes")
        }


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
