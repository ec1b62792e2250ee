"""A block's plan: its messages as products of independent parts.

A message leaves out some edges of its sender's neighborhood. What it leaves out of one piece is a
*loss* (see neighborhoods/layout.py). A *part* is a whole piece, or a connected component of what
a loss leaves of one. Parts are independent, so each is averaged on its own, and only once for all
the messages that contain it. A small part has a program, and a large one has samples.

Each node has a list of *factors*. Factor 0 is the constant 1, and each other is the average of a
part or the product of two earlier factors. The node's own ``G`` and that of each of its messages
are among them. So a sweep goes forward through the list, and a derivative goes back.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline, unsigned


class Parts(NamedTuple):
    """A block's parts, how to average each, and the factors that they make up.

    ``x_start`` arrays are int64 offsets, one longer than what they index. A *level* numbers a
    distinct weight. Level 0 has the weight 0, and stands for no edge.
    """

    nodes: np.ndarray  # (nodes,) int32 global index
    pieces: np.ndarray  # (nodes,) their number
    slot_start: np.ndarray  # by node: the messages that it reads
    present: np.ndarray  # by slot: the sender's own probability to be present
    weights: np.ndarray  # by level

    factor_start: np.ndarray  # by node
    operands: np.ndarray  # (factors, 2) uint32: two factors of the node, or else 0 and a part
    own_factor: np.ndarray  # (nodes,)
    message_start: np.ndarray  # by node
    message_slot: np.ndarray  # (messages,) int64
    message_factor: np.ndarray  # (messages,)

    part_start: np.ndarray  # by node
    member_start: np.ndarray  # by part
    member_slot: np.ndarray  # uint32
    spoke_level: np.ndarray  # by member: of its edge to the centre
    # By part, its edges between members. In a small part they are in the order of their
    # `edge_bit`. Those of a sampled part are kept only for the influence.
    edge_start: np.ndarray
    edges: np.ndarray  # int64, from `pack_edge`
    recipe: np.ndarray  # (parts,) int64: its program's number, or ~(its samples' first row)

    program_start: np.ndarray  # this and the next: see programs.py
    operations: np.ndarray

    # By row of the samples, which sampling.py explains:
    merged: np.ndarray  # (rows, 2) uint16: the two clusters of a merge
    merge_key: np.ndarray  # uint32: a row of `binomial_tails`, or the bits of a float32 time
    arrival: np.ndarray  # float32: a member's time. Empty unless nodes can be absent


@inline
def span(start: np.ndarray, index: int) -> range:
    """The positions that an array of offsets gives to an item."""
    return range(start[index], start[index + 1])


@inline
def operands_of(parts: Parts, node: int, factor: int) -> tuple[int, int]:
    row = parts.operands[unsigned(parts.factor_start[node] + factor)]
    return row[0], row[1]


@inline
def pack_edge(one: int, other: int, level: int) -> int:
    """An edge between two members as one number, which sorts as its `edge_bit` does."""
    return max(one, other) << 48 | min(one, other) << 32 | level


@inline
def members_of(edge: int) -> tuple[int, int]:
    """The higher and the lower end of a packed edge."""
    return np.uint16(edge >> 48), np.uint16(edge >> 32)  # type: ignore[return-value]


@inline
def level_of(edge: int) -> int:
    return np.uint32(edge)  # type: ignore[return-value]
