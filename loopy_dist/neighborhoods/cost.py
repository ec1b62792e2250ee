"""Forecasts of the size and the planning time of a graph's neighborhoods, from a sample of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.partition import node_work
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods.layout import Layout, Requests, lay_out_messages
from loopy_dist.neighborhoods.pieces import find_pieces

_MOST_NODES = 96  # in a sample
_MESSAGES_PER_NODE = 3  # that are sampled
_EDGE_BUDGET = 1_000_000  # edges in all the sample's neighborhoods together
_MOST_UNEVEN = 4  # caps `unevenness`, since a real block mixes cheap and costly nodes
_MOST_JOINS = 1.5  # per node. An exact graph has fewer than 1, and the rest allows for sampling
_BLUR = 0.15  # noise on the logarithm of a degree, so that `stand_ins` mixes as the graph does


@dataclass(frozen=True)
class Size:
    """A sample of the neighborhoods, with weights that scale its sums up to the whole graph."""

    sample: Layout  # a few nodes, each with a few of its messages, whose slots follow the members'
    node_weight: np.ndarray
    message_weight: np.ndarray
    node_work: np.ndarray  # the partition's estimate of each sampled node's cost
    compared_edges: float  # in all, to find what each message leaves out
    ends: np.ndarray  # by slot: the message's sender and receiver
    kinds: np.ndarray  # by slot: coordinates from `_kinds`
    irregular_messages: float  # in the sample

    def may_be_exact(self, statistics: Statistics) -> bool:
        """False if the sample shows beyond real doubt that message passing will not be exact."""
        members = np.diff(self.sample.member_start)
        joins = self.piece_weight @ (members / (members + 1))
        return not self.irregular_messages and joins < _MOST_JOINS * statistics.nodes

    def stand_ins(self, seed: int) -> np.ndarray:
        """For each incoming message of the sample, the index of a similar sampled message.

        Feeding each slot from that message closes the sample into a small system that can be
        iterated, to estimate how the whole graph converges.
        """
        members = self.sample.member_start[-1]
        wanted = self.kinds[:members].copy()
        wanted[:, :2] += np.random.default_rng(seed).normal(0, _BLUR, (members, 2))
        # Nearest neighbors by brute force: importing scipy's KDTree would take longer.
        sampled = self.kinds[members:]
        half_norms = (sampled**2).sum(axis=1) / 2
        groups = np.array_split(wanted, members // 512 + 1)
        return np.concatenate([(half_norms - some @ sampled.T).argmin(axis=1) for some in groups])

    @property
    def piece_weight(self) -> np.ndarray:
        return np.repeat(self.node_weight, np.diff(self.sample.piece_start))

    @property
    def loss_weight(self) -> np.ndarray:
        return np.repeat(self.message_weight, np.diff(self.sample.loss_start))

    @property
    def messages(self) -> float:
        """The number of messages in the graph, which is also that of members."""
        return float(self.message_weight.sum())

    @property
    def pieces(self) -> float:
        return float(self.piece_weight.sum())

    @property
    def edges(self) -> float:
        """The number of edges in all neighborhoods together."""
        return float(self.piece_weight @ np.diff(self.sample.edge_start))

    @property
    def listed_edges(self) -> float:
        return float(self.loss_weight @ np.diff(self.sample.listed_start))

    @property
    def layout_bytes(self) -> float:
        return 45 * self.messages + 16 * (self.pieces + self.edges) + 4 * self.listed_edges

    @property
    def planning_bytes(self) -> float:
        """The peak memory of planning, with the halo, the shuffled requests and growing buffers."""
        return self.layout_bytes + 70 * self.messages + 40 * self.edges + 4 * self.listed_edges

    @property
    def unevenness(self) -> float:
        """The most that a block may cost, as a multiple of the mean.

        The worst case is a block of the nodes whose cost the partition underestimates most.
        """
        sample = self.sample
        members = np.diff(sample.member_start[sample.piece_start])
        cost = 1.0 + members * np.diff(sample.edge_start[sample.piece_start])
        mean = (self.node_weight @ cost) / (self.node_weight @ self.node_work)
        return float(np.clip((cost / self.node_work).max() / mean, 1, _MOST_UNEVEN))

    @property
    def planning_seconds(self) -> float:
        return (
            rates.LAYOUT_PER_MESSAGE * self.messages
            + rates.LAYOUT_PER_EDGE * self.edges
            + rates.LAYOUT_PER_LISTED_EDGE * self.listed_edges
            + rates.LAYOUT_PER_COMPARED_EDGE * self.compared_edges
        )


def estimate(matrix: Matrix, r: int, cap: int | None) -> Size:
    """Sample the graph's neighborhoods, to forecast what all of them would cost.

    It is deterministic, and takes seconds even where the neighborhoods are out of reach.
    """
    degrees = np.diff(matrix.rows.indptr).astype(np.float64)
    nodes, node_weight = _sample_nodes(degrees, _affordable_nodes(matrix, degrees, r, cap))
    pieces, diagonal = find_pieces(matrix, nodes, r, cap)
    # Sample a node's receivers from its members. Without a cap, those two sets are equal.
    slot_start = pieces.slot_start
    members = np.diff(slot_start)
    taken = np.minimum(members, _MESSAGES_PER_NODE)
    sender = np.repeat(np.arange(len(nodes)), taken)
    nth = np.arange(len(sender)) - np.repeat(np.cumsum(taken) - taken, taken)
    offset = (nth + np.random.default_rng(0).random(len(nth))) * members[sender] / taken[sender]
    chosen = pieces.member_node[slot_start[sender] + offset.astype(np.int64)]
    receivers, receiver = np.unique(chosen, return_inverse=True)
    theirs = find_pieces(matrix, receivers, r, cap)[0] if len(receivers) else pieces
    slots = slot_start[-1] + np.arange(len(sender))
    requests = Requests(receivers, theirs.key_start, theirs.key, receiver, sender, slots)
    sample, irregular = lay_out_messages(nodes, diagonal, pieces, requests)
    message_weight = (node_weight * members)[sender] / taken[sender]
    compared = np.minimum(np.diff(pieces.key_start)[sender], np.diff(theirs.key_start)[receiver])
    work = node_work(degrees[nodes])
    senders = np.concatenate([pieces.member_node, nodes[sender]])
    ends = np.column_stack([senders, np.concatenate([np.repeat(nodes, members), chosen])])
    kinds, compared_edges = _kinds(degrees, *ends.T), float(message_weight @ compared)
    return Size(sample, node_weight, message_weight, work, compared_edges, ends, kinds, irregular)


def lane_waste(points: int) -> float:
    """The lanes computed per grid point. It exceeds 1 because an idle lane takes time too."""
    return whole_lanes(points) / points


def advise(r: int, cap: int | None, fits: Callable[[int, int | None], bool]) -> str:
    """Advice for a job that is too large: the highest order, or the largest cap, that fits.

    ``fits(r, cap)`` says whether the job would fit with those options.
    """
    if not fits(0, None):
        return "even r=0 is too large; give a store, so that blocks can take turns, or more memory"
    order = 0
    while order + 1 < min(r, 8) and fits(order + 1, cap):
        order += 1
    advice = f"use r={order}"
    fitting, next_cap = None, 25
    while next_cap < min(cap or 5000, 5000) and fits(r, next_cap):
        fitting, next_cap = next_cap, 2 * next_cap
    if fitting:
        advice += f", or keep r={r} with max_neighborhood={fitting}"
    return advice


def _kinds(degrees: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Coordinates for each message, such that similar messages lie near each other.

    Degrees count most, and then the order of the nodes, in which a sweep updates them.
    """
    order = np.column_stack([sender > receiver, sender / len(degrees), receiver / len(degrees)])
    return np.column_stack([np.log(degrees[sender]), np.log(degrees[receiver]), order / 10])


def _affordable_nodes(matrix: Matrix, degrees: np.ndarray, r: int, cap: int | None) -> int:
    """How many nodes can be sampled within `_EDGE_BUDGET`, judged by the largest hub."""
    each = 1 + _MESSAGES_PER_NODE
    edges = min(degrees.sum(), float(degrees.max()) ** min(1 + (r + 1) // 2, 16))
    if _MOST_NODES * each * edges > _EDGE_BUDGET:
        eligible = degrees if cap is None else np.where(degrees <= cap, degrees, 0)
        edges = len(find_pieces(matrix, np.array([np.argmax(eligible)]), r, cap)[0].key)
    return int(np.clip(_EDGE_BUDGET / (each * max(edges, 1)), 8, _MOST_NODES))


def _sample_nodes(degrees: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and their weights. Hubs hold most of the cost, so they are drawn more often."""
    if len(degrees) <= count:
        return np.arange(len(degrees)), np.ones(len(degrees))
    chance = np.full(len(degrees), 1.0 / len(degrees))
    for power in (degrees, degrees**3):
        chance += power / max(power.sum(), 1)
    # Evenly spaced draws along the nodes in order of degree cover every kind of node.
    order = np.argsort(np.minimum(degrees, 65535).astype(np.uint16), kind="stable")
    cumulative = np.cumsum(chance[order])
    spacing = cumulative[-1] / count
    drawn = order[np.searchsorted(cumulative, (np.arange(count) + 0.5) * spacing)]
    nodes, times = np.unique(drawn, return_counts=True)
    return nodes, times * spacing / chance[nodes]
