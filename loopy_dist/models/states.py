"""Sums over all states of each piece, for models with a few states at each node."""

import numpy as np

from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import LANES, load, splat, store, whole_lanes
from loopy_dist.models.chunks import Chunk

_MOST_STATES = 1 << 22  # of one piece


def sum_states(
    chunk: Chunk, weights: np.ndarray, factors: np.ndarray, by_member: bool
) -> np.ndarray:
    """Sum each piece's weight over its states. `Neighborhoods.sum_states` has the arguments."""
    members, edges, pieces = len(chunk.slots), len(chunk.edges), len(chunk.member_start) - 1
    q = weights.shape[1] if weights.ndim == 3 else 0
    if not q or len(weights) != members or factors.shape[:-1] not in ((q, q), (edges, q, q)):
        raise ValueError(
            f"sum_states needs weights of shape ({members}, q, points), and factors of shape "
            f"(q, q, points) or ({edges}, q, q, points), not {weights.shape} and {factors.shape}"
        )
    largest = int(np.diff(chunk.member_start).max(initial=0))
    if q**largest > _MOST_STATES:
        raise ValueError(
            f"a piece has {largest} members, whose states are too many to sum over: use "
            f"max_neighborhood={int(16 / np.log2(q)) or 1}"
        )
    points = max(weights.shape[-1], factors.shape[-1])
    sums = np.zeros(((members, q, q) if by_member else (pieces, q)) + (whole_lanes(points),))
    _enumerate(
        chunk,
        _padded(weights, points),
        _padded(factors.reshape(-1, *factors.shape[-3:]), points),
        by_member,
        (0,) * q,
        np.empty((largest + 1, largest + 1), np.int64),
        np.empty((largest + 1, largest + 1, q, LANES)),
        np.zeros(largest + 1, np.int64),
        sums,
    )
    return sums[..., :points]


def _padded(values: np.ndarray, points: int) -> np.ndarray:
    """A real copy that is broadcast to so many points, and filled up to whole lanes."""
    padded = np.zeros((*values.shape[:-1], whole_lanes(points)))
    np.copyto(padded[..., :points], values)
    return padded


@kernel
def _enumerate(
    chunk: Chunk,
    weights: np.ndarray,
    factors: np.ndarray,
    by_member: bool,
    states: tuple[int, ...],  # only its length counts, which is compiled in to unroll the loops
    link: np.ndarray,
    pending: np.ndarray,
    state: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the weight of each state of each piece to ``sums``, by piece or by member.

    In a piece, node 0 is the centre and the members follow. ``link[u, v]`` is the row of their
    factor, or −1. ``pending[u, v, s]`` is the weight of node ``v`` in state ``s``, given the states
    of the nodes before ``u``; for ``v = u`` it includes the weight of those too. The states are
    counted through like digits, so a step mostly recomputes only the last few nodes.
    """
    q, width, size = len(states), weights.shape[2], len(link)
    for piece in range(len(chunk.member_start) - 1):
        first = chunk.member_start[piece]
        last = chunk.member_start[piece + 1] - first
        for u in range(last):
            for v in range(last + 1):
                link[u, v] = -1
        for edge in range(chunk.edge_start[piece], chunk.edge_start[piece + 1]):
            link[chunk.edges[edge, 0] + 1, chunk.edges[edge, 1] + 1] = min(edge, len(factors) - 1)
        for point in range(0, width, LANES):
            for s in range(q):
                store(pending, s * LANES, splat(1.0))
            for row in range(last * q):
                store(pending, (q + row) * LANES, load(weights, (first * q + row) * width + point))
            changed = 0  # the first node whose state is new
            while changed >= 0:
                for u in range(changed, last):
                    carried = load(pending, ((u * size + u) * q + state[u]) * LANES)
                    for v in range(u + 1, last + 1):
                        row, factor = (u * size + v) * q, (link[u, v] * q + state[u]) * q
                        for s in range(q):
                            weight = carried * load(pending, (row + s) * LANES)
                            if factor >= 0:
                                weight = weight * load(factors, (factor + s) * width + point)
                            store(pending, (row + size * q + s) * LANES, weight)
                        carried = splat(1.0)
                total = splat(0.0)
                for s in range(q):
                    state[last], weight = s, load(pending, ((last * size + last) * q + s) * LANES)
                    total = total + weight
                    for member in range(last if by_member else 0):
                        row = ((first + member) * q + state[0]) * q + state[member + 1]
                        store(sums, row * width + point, load(sums, row * width + point) + weight)
                if not by_member:
                    row = piece * q + state[0]
                    store(sums, row * width + point, load(sums, row * width + point) + total)
                changed = last
                while changed >= 0 and state[changed] == q - 1:
                    state[changed] = 0
                    changed -= 1
                if changed >= 0:
                    state[changed] += 1
