"""`Neighborhoods`: what a user's model gets in each call."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.models import states
from loopy_dist.models.chunks import Chunk, Reduction, leaving_one_out, reduce_terms


class Neighborhoods:
    """Some neighborhoods, as flat arrays of their pieces. `Model` describes the attributes."""

    def __init__(
        self,
        chunk: Chunk,
        messages: np.ndarray,
        sums: Mapping[str, np.ndarray],
        ends: np.ndarray,  # by slot: the message's sender and receiver
        is_whole: bool,
    ) -> None:
        self.messages, self.sums, self.rows = read_only(messages), sums, chunk.nodes
        self.weights, self.edges = chunk.weights, chunk.edges
        self.member_start, self.edge_start = chunk.member_start, chunk.edge_start
        self._chunk, self._ends, self._is_whole = chunk, ends, is_whole

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def members(self) -> np.ndarray:
        return self._ends[self._chunk.slots, 0]

    @property
    def receivers(self) -> np.ndarray:
        if self._is_whole:
            return np.full_like(self.rows, -1)
        return self._ends[self._chunk.targets, 1]

    def reduce(self, function: Callable[..., Any], terms: Any, initial: Any = None) -> np.ndarray:
        """Combine the ``terms`` of each neighborhood's pieces: (pieces, ...) to (len(self), ...).

        ``function(a, b)`` must be associative and commutative, and work row by row, as ``np.add``
        does. ``initial`` is one more term of every neighborhood, and so the value of an empty
        one. It may be left out for a ufunc that has an identity.
        """
        return self._reduce(self._chunk.reduction, function, terms, initial)

    def reduce_others(
        self, function: Callable[..., Any], terms: Any, initial: Any = None
    ) -> np.ndarray:
        """For each piece, `reduce` the terms of its centre's other pieces: (pieces, ...).

        That is the centre's cavity field on the piece, which free energies and the marginals of
        edges need. The neighborhoods must be whole.
        """
        if not self._is_whole:
            raise ValueError("reduce_others needs whole neighborhoods, which update does not get")
        counts = self.reduce(np.add, np.ones(len(self.member_start) - 1, np.int64))
        return self._reduce(leaving_one_out(counts), function, terms, initial)

    def sum_states(self, weights: Any, factors: Any, by_member: bool = False) -> np.ndarray:
        """Sum over all states of each piece's members, for each state of its centre.

        Every node has ``q`` states. A state of a piece counts with the product of its members'
        ``weights``, (members, q, points), and its edges' ``factors``. Those are (q, q, points), or
        (edges, q, q, points) if they differ, by the states of the first and the second end.

        Returns (pieces, q, points). With ``by_member`` it returns (members, q, q, points): the sum
        of each member's piece, by the states of the centre and of that member.
        """
        return states.sum_states(self._chunk, np.asarray(weights), np.asarray(factors), by_member)

    def _reduce(
        self, reduction: Reduction, function: Callable[..., Any], terms: Any, initial: Any
    ) -> np.ndarray:
        terms, pieces = np.asarray(terms), len(self.member_start) - 1
        if terms.shape[:1] != (pieces,):
            per_member = terms.shape[:1] in (self.messages.shape[:1], self.weights.shape)
            hint = ". A piece is a single edge only at r=0" if per_member else ""
            raise ValueError(
                f"reduce needs a term for each of the {pieces} pieces, but the terms have shape "
                f"{terms.shape}{hint}"
            )
        if function is not np.add and function is not np.multiply:
            _check_combines(function, terms)
        if initial is None and getattr(function, "identity", None) is None:
            raise ValueError(
                "reduce needs `initial`, the value of a neighborhood with no pieces, because "
                f"{getattr(function, '__name__', 'the function')} has no known identity"
            )
        return reduce_terms(reduction, function, terms, initial)


def _check_combines(function: Callable[..., Any], terms: np.ndarray) -> None:
    """Refuse a function that visibly is not a commutative function of two terms."""
    if any(function is other for other in (np.sum, np.prod, np.max, np.min, sum, max, min)):
        raise ValueError(
            "reduce needs a function of two terms: np.add, np.multiply, np.maximum or the like"
        )
    if len(terms) > 1:
        first, last = terms[:1], terms[-1:]
        one, other = (
            np.asarray(function(a.copy(), b.copy()), complex)
            for a, b in ((first, last), (last, first))
        )
        if np.isfinite(one).all() and (abs(one - other) > 1e-4 * abs(one).max(initial=0)).any():
            raise ValueError("reduce needs a commutative function, but f(a, b) is not f(b, a)")
