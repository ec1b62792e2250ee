"""The matrix that a job works on: a graph's own, or one of its Laplacians.

With A the graph's matrix without its diagonal, and D the diagonal matrix of strengths, the
Laplacian is D − A, and the normalized Laplacian is I − D^(−1/2) A D^(−1/2), with 0 for an isolated
node. Any rows can be formed by themselves, so that no process needs the whole graph.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, Section, StoredRows, compact_csr
from loopy_dist.reporting import counted, log

MATRICES = ("adjacency", "laplacian", "normalized-laplacian")
_ROUNDING = 8 * np.finfo(float).eps  # of a row's sum
_ALREADY_LAPLACIAN = (
    "the input seems to be a Laplacian already. Leave the matrix option out to use it as given"
)


class MatrixRows(NamedTuple):
    edges: sp.csr_array  # (rows, all nodes): the entries off the diagonal, columns sorted
    diagonal: np.ndarray  # (rows,)


@dataclass(frozen=True)
class Matrix:
    """One of the `MATRICES` of a graph."""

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
        """The number of real numbers in an entry: 2 if it is complex. Work grows about as much."""
        return 2 if self.rows.statistics.is_complex else 1

    @property
    def has_zero_row_sums(self) -> bool:
        """Whether the graph's own matrix is real, and its rows add up to 0 like a Laplacian's."""
        return self.parts == 1 and all(
            (abs(diagonal + strength) <= _ROUNDING * abs(diagonal)).all()
            for diagonal, strength in self._diagonals_and_strengths()
        )

    def whole(self) -> MatrixRows:
        return self.take(np.arange(self.size))

    def take(self, nodes: np.ndarray) -> MatrixRows:
        """The rows of ascending, distinct ``nodes``. They must not be changed."""
        pieces = list(map(self._formed, self.rows.sections(nodes, self._is_normalized)))
        if len(pieces) == 1:
            return pieces[0][1]
        order = np.argsort(np.concatenate([own for own, _ in pieces]))
        edges = sp.vstack([rows.edges for _, rows in pieces], format="csr")
        diagonal = np.concatenate([rows.diagonal for _, rows in pieces])
        del pieces  # to make room
        return MatrixRows(edges[order], diagonal[order])

    def tile(self, index: int) -> tuple[np.ndarray, MatrixRows]:
        """The nodes of one of the graph's tiles, ascending, and their rows."""
        assert isinstance(self.rows, StoredRows)
        return self._formed(self.rows.tile_section(index, self._is_normalized))

    def diagonal_in_pieces(self) -> Iterator[np.ndarray]:
        """Yield the diagonal a piece at a time, since a large graph's would fill the caller."""
        for diagonal, strength in self._diagonals_and_strengths():
            yield self.diagonal_from(diagonal, strength)

    def diagonal_from(self, diagonal: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """This matrix's diagonal entries, from the graph's diagonal entries and strengths."""
        if self._is_normalized:
            return 1.0 * (strength != 0)
        return diagonal if self.kind == "adjacency" else strength

    def weights_from(self, weights: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """This matrix's off-diagonal entries, from the graph's.

        ``near`` and ``far`` are the strengths of each entry's row and column. Only the normalized
        Laplacian reads them.
        """
        if self._is_normalized:
            scale = _root(near)
            scale *= _root(far)
            return weights / np.negative(scale, out=scale)
        return weights if self.kind == "adjacency" else -weights

    def note_conventions(self) -> None:
        """Tell the user where this matrix differs from networkx's, or is probably a mistake."""
        if self._repeats_laplacian:
            log.warning(f"Taking the Laplacian of a Laplacian: {_ALREADY_LAPLACIAN}.")
        if not self._is_normalized:
            return
        if loops := self.rows.entries - 2 * self.rows.statistics.edges:
            log.info(
                "The normalized Laplacian drops self-loops, unlike networkx's: %s dropped",
                counted(int(loops), "self-loop"),
            )

    def check(self) -> None:
        """Refuse a graph that has no such Laplacian."""
        if self.kind == "adjacency" or self.rows.uniform_weight == 1:
            return
        least, row = 0.0, 0
        for first, strength in self.rows.slabs("strength"):
            if not np.isfinite(strength).all():
                raise InputError("a node's weights add up to infinity: scale the matrix down")
            least, row = min((least, row), (strength.min(), first + int(strength.argmin())))
        if self._is_normalized and least < 0:
            cure = _ALREADY_LAPLACIAN if self._repeats_laplacian else "use matrix='laplacian'"
            raise InputError(
                f"the normalized Laplacian needs degrees of at least 0, but the weights of row "
                f"{row} add up to {least:g}: {cure}"
            )

    @property
    def _is_normalized(self) -> bool:
        return self.kind == "normalized-laplacian"

    @property
    def _repeats_laplacian(self) -> bool:
        """Whether a Laplacian is asked of a matrix that looks like one, perhaps shifted or scaled.

        In such a matrix, every row with edges has a positive diagonal entry and weights with a
        negative sum. If it is complex, the diagonal entry is the sum of their moduli.
        """
        if self.kind == "adjacency":
            return False
        has_edges = False
        for diagonal, strength in self._diagonals_and_strengths():
            fits = strength < 0 if self.parts == 1 else np.isclose(diagonal, strength, atol=0)
            if not ((fits & (diagonal > 0)) | (strength == 0)).all():
                return False
            has_edges |= bool(strength.any())
        return has_edges

    def _diagonals_and_strengths(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        slabs = zip(self.rows.slabs("diagonal"), self.rows.slabs("strength"), strict=True)
        return ((diagonal, strength) for (_, diagonal), (_, strength) in slabs)

    def _formed(self, section: Section) -> tuple[np.ndarray, MatrixRows]:
        """The nodes of a section of the graph, and their rows in this matrix."""
        nodes, edges, diagonal, strength, far = section
        near = np.repeat(strength, np.diff(edges.indptr)) if self._is_normalized else far
        weights = self.weights_from(edges.data, near, far)
        edges = compact_csr(weights, edges.indices, edges.indptr, self.size)
        return nodes, MatrixRows(edges, self.diagonal_from(diagonal, strength))


def _root(strength: np.ndarray) -> np.ndarray:
    """The square root of the strengths, with 1 for 0 so that it can divide."""
    root = np.sqrt(strength)
    root[strength == 0] = 1
    return root
