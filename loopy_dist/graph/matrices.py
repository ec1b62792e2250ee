"""The matrix that a job works on, formed row by row so that no one needs the whole graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, compact_csr, without_diagonal
from loopy_dist.reporting import counted, log

MATRICES = ("adjacency", "laplacian", "normalized-laplacian")


class MatrixRows(NamedTuple):
    edges: sp.csr_array  # (rows, all nodes): the entries off the diagonal, columns sorted
    diagonal: np.ndarray  # (rows,)


@dataclass(frozen=True)
class Matrix:
    """One of `MATRICES` of a graph."""

    rows: Rows
    kind: str = "adjacency"

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def largest_entry(self) -> float:
        """A scale for rounding errors: the graph's largest weight, or 1 once normalized."""
        return 1.0 if self.kind == "normalized-laplacian" else self.rows.statistics.largest_entry

    def whole(self) -> MatrixRows:
        return self.take(np.arange(self.size))

    def take(self, nodes: np.ndarray) -> MatrixRows:
        """The rows of ascending, distinct ``nodes``. They must not be changed."""
        edges = without_diagonal(self.rows.take(nodes), nodes)
        if self.kind == "adjacency":
            weights, diagonal = edges.data, self.rows.diagonal[nodes]
        elif self.kind == "laplacian":
            weights, diagonal = -edges.data, self.rows.strength[nodes]
        else:
            strength = self.rows.strength
            root = np.sqrt(np.where(strength == 0, 1, strength))
            both_ends = np.repeat(root[nodes], np.diff(edges.indptr)) * root[edges.indices]
            weights, diagonal = -edges.data / both_ends, 1.0 * (strength[nodes] != 0)
        return MatrixRows(compact_csr(weights, edges.indices, edges.indptr, self.size), diagonal)

    def note_conventions(self) -> None:
        """Tell the user where this matrix differs from networkx's of the same name."""
        if self.kind == "normalized-laplacian" and (loops := np.count_nonzero(self.rows.diagonal)):
            log.info(
                "The normalized Laplacian drops self-loops, unlike networkx's: %s dropped",
                counted(int(loops), "self-loop"),
            )

    def check(self) -> None:
        if self.kind != "adjacency" and not np.isfinite(self.rows.strength).all():
            raise InputError("a node's weights add up to infinity: scale the matrix down")
        if self.kind == "normalized-laplacian" and (self.rows.strength < 0).any():
            row = int(np.argmin(self.rows.strength))
            raise InputError(
                f"the normalized Laplacian needs degrees of at least 0, but the weights of row "
                f"{row} add up to {self.rows.strength[row]:g}: use matrix='laplacian'"
            )
