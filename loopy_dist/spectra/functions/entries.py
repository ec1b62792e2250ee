"""The entries of f(A) that a job wants: on the diagonal, on edges, or as resistances.

All stages handle them as one real array (entries, t). It has the wanted nodes first, in ascending
order, and then the pairs ``(u, v)``. A pair's entry is ``f_uv``, or its real part and then its
imaginary part if the matrix is complex. A resistance is ``f_uu + f_vv − 2 f_uv``, and a job that
wants resistances wants no nodes.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.engine.model import NodeValues, Plan
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.functions.problem import COMPONENT, NULL, FunctionProblem
from loopy_dist.spectra.problem import PAIRS
from loopy_dist.storage.records import Arrays

_PAIRS_AT_ONCE = 1 << 13  # whose vectors fit in the cache


class Entries:
    """The two rows of each entry, as ``tails`` and ``heads``. A node's are the same."""

    def __init__(
        self, problem: FunctionProblem, selected: Any, by_node: NodeValues | Arrays
    ) -> None:
        self.nodes, self.is_resistance = problem.wanted, problem.is_resistance
        self.parts = problem.sizes.parts
        self.pairs = by_node[PAIRS].T if problem.pairs else np.zeros((2, 0), int)  # u, and then v
        rows = selected if self.nodes else np.zeros(0, int)
        self.tails, self.heads = (np.append(rows, one.repeat(self.parts)) for one in self.pairs)
        # So many first entries are of the form vᵀ f(A) v: the nodes, or the resistances.
        self.squares = len(self) if self.is_resistance else self.nodes

    def __len__(self) -> int:
        return len(self.tails)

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
        tails, heads = (of_squares[one[self.squares :]] for one in (self.tails, self.heads))
        return np.concatenate([of_squares, np.sqrt(tails) * np.sqrt(heads)])

    def of_matrix(self, diagonal: np.ndarray, at_pairs: np.ndarray) -> np.ndarray:
        """The entries of a matrix, given its whole diagonal and its values at the pairs."""
        if self.is_resistance:
            return diagonal[self.tails] + diagonal[self.heads] - 2 * at_pairs
        return np.concatenate([diagonal[self.tails[: self.nodes]], in_parts(at_pairs)])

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


def in_parts(values: np.ndarray) -> np.ndarray:
    """Split each row of a complex array into two real rows. A real array stays as it is."""
    if np.isrealobj(values):
        return values
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])


def edges_of(matrix: Matrix) -> np.ndarray:
    """The rows ``u < v`` of each edge as (edges, 2), in ascending order."""
    return np.column_stack(sp.triu(matrix.whole().edges).coords)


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
        sums.append(in_parts(products @ weights))
    return np.concatenate(sums)
