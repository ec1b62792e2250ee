"""`Model`, the base class of users' models."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopy_dist.models.inputs import Neighborhoods


class Model(ABC):
    """A message-passing model for `solve`, with its parameters as plain attributes.

    It needs `start`, `update` and `observe`; the rest is optional. Each method works on many
    messages and on a batch ``x`` of grid values at once. The grid is always the last axis. A
    message is a number or a small array, real or complex. The methods run on any worker, in any
    order and side by side, so they must not change the model.

    ``neighborhoods`` is a batch of ``len(neighborhoods)`` neighborhoods. Without its centre, each
    falls into independent *pieces*; at ``r = 0`` a piece is one edge. A node is given by its *row*:
    its position in ``graph.nodes``, not its label. The arrays are read-only:

    ``messages`` : (members, ..., points)
        What each member of each piece sends to the centre.
    ``members`` : (members,)
        The rows of those members.
    ``weights`` : (edges,)
        At ``r = 0`` they line up with ``messages``.
    ``edges`` : (edges, 2)
        Both ends, as positions among the piece's members. The centre is −1, and comes first.
    ``member_start``, ``edge_start`` : (pieces + 1,)
        Piece ``k`` has ``messages[member_start[k]:member_start[k + 1]]``, and likewise edges.
    ``rows``, ``receivers`` : (len(neighborhoods),)
        The row of each centre, and of the node that gets its message. Outside `update` the
        neighborhoods are whole, and all receivers are −1.
    ``sums`` : dict of (..., points)
        The ``global_sums``, as the sweep before left them.

    Neighborhoods of one centre share pieces. So compute a term for each piece, perhaps with
    ``neighborhoods.sum_states``, and let ``neighborhoods.reduce`` combine those of each
    neighborhood.

    Attributes
    ----------
    grid_name : str
        What the grid's values are, such as "temperature". It names their axis in the result.
    global_sums : dict
        The sums over all nodes that the model reads. For each name it has the value that every
        node's term starts from: a number, or an array without the grid's axis.
    """

    grid_name: str = "grid"
    global_sums: Mapping[str, Any] = {}

    @abstractmethod
    def start(self, x: np.ndarray) -> np.ndarray:
        """The value that all messages start from, (..., points). It sets their shape and type."""

    def start_each(
        self, senders: np.ndarray, receivers: np.ndarray, random: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """A start for each of some messages, (messages, ..., points), in place of the common one.

        ``senders`` and ``receivers`` are rows. ``random`` is (messages, ..., points), uniform
        between 0 and 1. It depends only on the seed and those two rows, and is the same at every
        grid point.
        """
        raise NotImplementedError

    @abstractmethod
    def update(self, neighborhoods: Neighborhoods, x: np.ndarray) -> np.ndarray:
        """The message that each centre sends, (len(neighborhoods), ..., points).

        For the message from ``j`` to ``i``, the neighborhood is that of ``j`` without the edges
        of that of ``i``.
        """

    def summands(self, neighborhoods: Neighborhoods, x: np.ndarray) -> Mapping[str, np.ndarray]:
        """Each centre's term of each global sum, (len(neighborhoods), ..., points).

        It is called in every sweep. By default the terms are the observables of the same names.
        """
        return self.observe(neighborhoods, x)

    @abstractmethod
    def observe(self, neighborhoods: Neighborhoods, x: np.ndarray) -> Mapping[str, np.ndarray]:
        """Named values at nodes, each (len(neighborhoods), ..., points)."""

    def observe_edges(
        self, neighborhoods: Neighborhoods, x: np.ndarray
    ) -> Mapping[str, np.ndarray]:
        """Named values on edges, each (len(neighborhoods.edges), ..., points).

        An edge's value is taken from the neighborhood of its end with the lower row, so only the
        values of edges at the centre matter.
        """
        raise NotImplementedError
