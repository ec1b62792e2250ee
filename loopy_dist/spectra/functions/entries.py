"""The entries of f(A) that a job wants: on the diagonal, on edges, or as resistances.

All stages handle them as one real array (entries, t). It has the wanted nodes first, in ascending
order, and then the pairs ``(u, v)``. A pair's entry is ``f_uv``, or its real part and then its
imaginary part if the matrix is complex. A resistance is ``f_uu + f_vv − 2 f_uv``, and a job that
wants resistances wants no nodes.
"""

from typing import Any

import numpy as np

from loopy_dist.engine.model import NodeValues, Plan
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.functions.problem import COMPONENT, NULL, FunctionProblem
from loopy_dist.spectra.problem import PAIRS
from loopy_dist.storage.records import Arrays

_ROWS_AT_ONCE = 1 << 20  # of a stored graph
_PAIRS_AT_ONCE = 1 << 13  # whose vectors fit in the cache


class Entries:
    """The two rows of each entry, as ``tails`` and ``heads``. A node's are the same."""

    def __init__(
        self, problem: FunctionProblem, selected: np.ndarray | None, pairs: np.ndarray | None
    ) -> None:
        self.nodes, self.is_resistance = problem.wanted, problem.is_resistance
        self.parts = problem.sizes.parts
        rows = np.zeros(0, int) if selected is None else selected[: self.nodes]
        ends = np.zeros((2, 0), int) if pairs is None else pairs.repeat(self.parts, axis=0).T
        self.tails, self.heads = (np.concatenate([rows, one]) for one in ends)

    @classmethod
    def of(
        cls, problem: FunctionProblem, selected: np.ndarray | None, by_node: NodeValues
    ) -> "Entries":
        return cls(problem, selected, by_node[PAIRS] if problem.pairs else None)

    def __len__(self) -> int:
        return len(self.tails)

    @property
    def squares(self) -> int:
        """The number of first entries that are of the form ``vᵀ f(A) v``: nodes or resistances."""
        return len(self) if self.is_resistance else self.nodes

    @property
    def ends_of_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows ``u`` and ``v`` of the pairs: one for each pair, even if it has two entries."""
        return self.tails[self.nodes :: self.parts], self.heads[self.nodes :: self.parts]

    def is_imaginary(self, positions: np.ndarray) -> np.ndarray:
        """A mask of those entries that are an imaginary part."""
        return (positions >= self.nodes) & ((positions - self.nodes) % self.parts == 1)

    def among(self, reported: Any) -> np.ndarray:
        """The entries' rows of a sweep's outputs, which begin with all selected nodes."""
        return np.asarray(reported[len(reported) - len(self) :])

    def of_resolvent(self, reported: Any, pole: int) -> np.ndarray:
        """The complex numbers ``g`` for which ``Re(w g)`` are the entries of ``Re(w G)`` at a pole.

        ``reported`` is the output of regions. ``Re`` of a matrix means its Hermitian part.
        """
        values = self.among(reported[:, pole]).copy()
        if self.parts == 2:
            forth, back = values[self.nodes :].reshape(-1, 2).T
            values[self.nodes :] = np.column_stack([forth + back, -1j * (forth - back)]).ravel() / 2
        return values

    def with_edges(self, of_squares: np.ndarray) -> np.ndarray:
        """Extend positive values of the `squares` to the edges, by the geometric mean of the ends.

        A job that has edges wants all nodes, so a node's position is its row.
        """
        if len(of_squares) == len(self):
            return of_squares
        roots = np.sqrt(of_squares)
        tails, heads = self.tails[self.nodes :], self.heads[self.nodes :]
        return np.concatenate([of_squares, roots[tails] * roots[heads]])

    def of_matrix(self, diagonal: np.ndarray, at_pairs: np.ndarray) -> np.ndarray:
        """The entries of a matrix, given its whole diagonal and its values at the pairs."""
        if self.is_resistance:
            return diagonal[self.tails] + diagonal[self.heads] - 2 * at_pairs
        return np.concatenate([diagonal[self.tails[: self.nodes]], in_parts(at_pairs, self.parts)])

    def of_projector(self, by_node: NodeValues | Arrays) -> np.ndarray:
        """The entries of the projector on a Laplacian's zero eigenvalues."""
        if self.is_resistance:
            return np.zeros(len(self))
        null = by_node[NULL]
        return null[self.tails] * null[self.heads]

    def projection(self, by_node: NodeValues, image: np.ndarray, means: np.ndarray) -> np.ndarray:
        """What to add to a generalized inverse ``G`` of a Laplacian, to get its pseudoinverse.

        That is ``P G P − G``, where ``P`` projects out each component's null vector ``ν``.
        ``image`` is ``Gν`` by node, and ``means`` is ``νᵀGν`` by component.
        """
        null, tails, heads = by_node[NULL], self.tails, self.heads
        across = null[tails] * image[heads] + image[tails] * null[heads]
        return self.of_projector(by_node) * means[by_node[COMPONENT][tails]] - across


def in_parts(values: np.ndarray, parts: int) -> np.ndarray:
    """Values by pair as entries: a complex one becomes two rows."""
    if parts == 1:
        return values
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])


def edges_of(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The rows ``u < v`` of each edge as (edges, 2), in ascending order, and the entries there."""
    pairs, weights = [], []
    for first in range(0, matrix.size, _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, matrix.size))
        edges = matrix.take(rows).edges
        tails = np.repeat(rows, np.diff(edges.indptr))
        is_upper = tails < edges.indices
        pairs.append(np.column_stack([tails[is_upper], edges.indices[is_upper]]).astype(np.int32))
        weights.append(edges.data[is_upper])
    return np.concatenate(pairs), np.concatenate(weights)


def weights_at(matrix: Matrix, pairs: np.ndarray) -> np.ndarray:
    """The matrix's entries at some pairs of distinct rows. They are 0 where there is no edge."""
    if not len(pairs):
        return np.zeros(0)
    rows, places = np.unique(pairs[:, 0], return_inverse=True)
    return matrix.take(rows).edges[places, pairs[:, 1]]


def sums_of_products(
    plan: Plan, vectors: np.ndarray, weights: np.ndarray, is_resistance: bool = False
) -> np.ndarray:
    """The entries of ``Σ_k weights[k] y_k y_kᴴ`` that a block of products reports.

    ``vectors`` has the ``y_k`` as (rows and halo, k), and ``weights`` is (k, t).
    """
    own = vectors[plan.arrays["wanted"]]
    sums = [(own * own.conj()).real @ weights]
    pairs = plan.arrays.get("pairs", np.zeros(0))
    for first in range(0, len(pairs), _PAIRS_AT_ONCE):
        tails, heads = (vectors.take(ends, 0) for ends in pairs[first : first + _PAIRS_AT_ONCE].T)
        products = (tails - heads) ** 2 if is_resistance else tails * heads.conj()
        sums.append(in_parts(products @ weights, 2 if np.iscomplexobj(vectors) else 1))
    return np.concatenate(sums)
