"""The batch of neighborhoods that a user's model is handed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.models.chunks import Chunk
from loopy_dist.models.reduction import Schedule, reduce_terms


class Neighborhoods:
    """Some neighborhoods, as flat arrays of their pieces. `Model` describes the attributes."""

    def __init__(self, chunk: Chunk, messages: np.ndarray) -> None:
        self.messages = read_only(messages)
        self.weights, self.edges = read_only(chunk.weights), read_only(chunk.edges)
        self.member_start = read_only(chunk.member_start)
        self.edge_start = read_only(chunk.edge_start)
        self.rows = read_only(chunk.nodes)
        self._schedule = Schedule(chunk.operands, chunk.level_start, chunk.results)

    def __len__(self) -> int:
        return len(self.rows)

    def reduce(self, function: Callable[..., Any], terms: Any, initial: Any = None) -> np.ndarray:
        """Combine the ``terms`` of each neighborhood's pieces: (pieces, ...) to (len(self), ...).

        ``function(a, b)`` must be associative and commutative, and work row by row, as ``np.add``
        does. ``initial`` is one more term of every neighborhood, and so the value of an empty
        one. It may be left out for a ufunc that has an identity.
        """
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
        return reduce_terms(self._schedule, function, terms, initial)


def _check_combines(function: Callable[..., Any], terms: np.ndarray) -> None:
    """Refuse what plainly is no commutative function of two terms."""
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
