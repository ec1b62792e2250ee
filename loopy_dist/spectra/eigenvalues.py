"""Components that would fill in, as their eigenvalues and what each node has of them."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from loopy_dist.engine.model import NodeValues
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.groups import GROUP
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
