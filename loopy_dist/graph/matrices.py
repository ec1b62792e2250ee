"""The matrix that a job works on, formed row by row so that no one needs the whole graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, Section, StoredRows, compact_csr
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
        return 1.0 if self._is_normalized else self.rows.statistics.largest_entry

    @property
    def parts(self) -> int:
        """The real numbers in an entry: 2 if it is complex. Work grows about as much."""
        return 2 if self.rows.statistics.is_complex else 1

    def whole(self) -> MatrixRows:
        return self.take(np.arange(self.size))

    def take(self, nodes: np.ndarray) -> MatrixRows:
        """The rows of ascending, distinct ``nodes``. They must not be changed."""
        return self._formed(self.rows.section(nodes, self._is_normalized))

    def tile(self, index: int) -> tuple[np.ndarray, MatrixRows]:
        """The ascending nodes of one of the graph's ``rows.tiles``, and their rows."""
        assert isinstance(self.rows, StoredRows)
        nodes, section = self.rows.tile_section(index, self._is_normalized)
        return nodes, self._formed(section)

    def diagonal_from(self, diagonal: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """This matrix's diagonal entries, from the graph's and the strengths."""
        if self._is_normalized:
            return 1.0 * (strength != 0)
        return diagonal if self.kind == "adjacency" else strength

    def weights_from(self, weights: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Its other entries, from the graph's. Only normalizing reads the ends' strengths."""
        if self._is_normalized:
            return -weights / (_root(near) * _root(far))
        return weights if self.kind == "adjacency" else -weights

    def note_conventions(self) -> None:
        """Tell the user where this matrix differs from networkx's of the same name."""
        if not self._is_normalized:
            return
        if loops := sum(np.count_nonzero(slab) for _, slab in self.rows.slabs("diagonal")):
            log.info(
                "The normalized Laplacian drops self-loops, unlike networkx's: %s dropped",
                counted(int(loops), "self-loop"),
            )

    def check(self) -> None:
        if self.kind == "adjacency":
            return
        least, row = 0.0, 0
        for first, strength in self.rows.slabs("strength"):
            if not np.isfinite(strength).all():
                raise InputError("a node's weights add up to infinity: scale the matrix down")
            least, row = min((least, row), (strength.min(), first + int(strength.argmin())))
        if self._is_normalized and least < 0:
            raise InputError(
                f"the normalized Laplacian needs degrees of at least 0, but the weights of row "
                f"{row} add up to {least:g}: use matrix='laplacian'"
            )

    @property
    def _is_normalized(self) -> bool:
        return self.kind == "normalized-laplacian"

    def _formed(self, section: Section) -> MatrixRows:
        edges, diagonal, strength, far = section
        near = np.repeat(strength, np.diff(edges.indptr)) if self._is_normalized else far
        weights = self.weights_from(edges.data, near, far)
        edges = compact_csr(weights, edges.indices, edges.indptr, self.size)
        return MatrixRows(edges, self.diagonal_from(diagonal, strength))


def _root(strength: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(strength == 0, 1, strength))
