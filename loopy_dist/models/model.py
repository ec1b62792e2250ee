"""`Model`, the class that a user's model derives from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from loopy_dist.models.neighborhoods import Neighborhoods


class Model(ABC):
    """A message-passing model for `solve`: three methods, and parameters as plain attributes.

    Each method works on many messages and on a batch ``x`` of grid values at once. The grid is
    always the last axis. A message is a number or a small array, real or complex. The methods
    run on any worker, in any order and side by side, so they must not change the model.

    ``neighborhoods`` is a batch of ``len(neighborhoods)`` neighborhoods. Without its centre, each
    falls into independent *pieces*; at ``r = 0`` a piece is one edge. Its arrays are read-only:

    ``messages`` : (members, ..., points)
        What each member of each piece sends to the centre.
    ``weights`` : (edges,)
        At ``r = 0`` they line up with ``messages``.
    ``edges`` : (edges, 2)
        Both ends, as positions among the piece's members. The centre is −1, and comes first.
    ``member_start``, ``edge_start`` : (pieces + 1,)
        Piece ``k`` has ``messages[member_start[k]:member_start[k + 1]]``, and likewise edges.
    ``rows`` : (len(neighborhoods),)
        Each centre's row in the graph: its position in ``graph.nodes``, not its label.

    Neighborhoods of one centre share pieces. So compute a term for each piece, and let
    ``neighborhoods.reduce(function, terms, initial)`` combine those of each neighborhood.
    """

    @abstractmethod
    def start(self, x: np.ndarray) -> np.ndarray:
        """The value that all messages start from, (..., points). It sets their shape and type."""

    @abstractmethod
    def update(self, neighborhoods: Neighborhoods, x: np.ndarray) -> np.ndarray:
        """The message that each centre sends, (len(neighborhoods), ..., points).

        For the message from ``j`` to ``i``, the neighborhood is that of ``j`` without the edges
        of that of ``i``.
        """

    @abstractmethod
    def observe(self, neighborhoods: Neighborhoods, x: np.ndarray) -> Mapping[str, np.ndarray]:
        """Named values at nodes, each (len(neighborhoods), points), from whole neighborhoods."""
