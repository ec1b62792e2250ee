"""Short programs that average a small part over all states of its edges.

A set of members that hangs on the rest by one member ``k`` is summed up by three means of the
product of ``y``:

- REACHED: over the nodes that the centre reaches if ``k`` is reached;
- APART: over the nodes that it reaches, counting only states in which it does not reach ``k``;
- BOTH: the first product, counting only those same states.

On its own the set is worth ``APART + REACHED − BOTH``, and joining two sets multiplies each of
the three. So a dangling member is absorbed in one operation, and an edge on a cycle is first
contracted and then deleted. A tree of 10 edges takes 10 operations, not 1,024 states.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline, kernel

MOST_EDGES = 10  # that do not touch the centre
MOST_MEMBERS = MOST_EDGES + 1

# An operation sets register TARGET to KEPT × (OCCUPIED × ABSORBED + VACANT × worth of ABSORBED).
# OCCUPIED and VACANT are numbers of parallel edges: they stand for the chance that any of them
# is occupied, and that none is, or for 0 if there are none. The members start in the first
# registers. The average is the summed worth of all that is written to RESULT.
TARGET, KEPT, ABSORBED, OCCUPIED, VACANT = range(5)
UNIT = MOST_MEMBERS  # the register whose three numbers are 1
RESULT = UNIT + 1
REGISTERS = RESULT + 1 + MOST_EDGES  # each operation on the way to a result uses up an edge


class Programs(NamedTuple):
    program_start: np.ndarray  # by shape
    operations: np.ndarray  # (operations, 5) uint8


class _Branches(NamedTuple):
    """A stack of multigraphs that have yet to be averaged."""

    parallel: np.ndarray  # (depth, members, members) uint8: edges between two members
    register: np.ndarray  # (depth, members) uint8
    free: np.ndarray  # (depth,) the first unused register
    deleted: np.ndarray  # (depth, 2): a member, and how many of its edges were just deleted


@inline
def edge_bit(one: int, other: int) -> int:
    """The bit for an edge between two members. A part's *shape* is the sum of its edges' bits."""
    low, high = min(one, other), max(one, other)
    return 1 << (high * (high - 1) // 2 + low)


def write_programs(shapes: np.ndarray) -> Programs:
    """The program that averages a part of each of these shapes."""
    start = np.zeros(len(shapes) + 1, np.int64)
    _write_programs(shapes, start, np.empty((0, 5), np.uint8))
    operations = np.empty((start[-1], 5), np.uint8)
    _write_programs(shapes, start, operations)
    return Programs(start, operations)


@kernel
def _write_programs(shapes: np.ndarray, start: np.ndarray, operations: np.ndarray) -> None:
    """Fill in ``start`` and ``operations``. Operations that find no room are only counted."""
    branches = _Branches(
        np.empty((MOST_EDGES, MOST_MEMBERS, MOST_MEMBERS), np.uint8),
        np.empty((MOST_EDGES, MOST_MEMBERS), np.uint8),
        np.empty(MOST_EDGES, np.int64),
        np.empty((MOST_EDGES, 2), np.int64),
    )
    for index, shape in enumerate(shapes):
        members = 1
        for one in range(MOST_MEMBERS):
            branches.register[0, one] = one
            for other in range(MOST_MEMBERS):
                linked = one != other and shape & edge_bit(one, other) != 0
                branches.parallel[0, one, other] = linked
                members = one + 1 if linked else members
        branches.free[0], branches.deleted[0, 1] = RESULT + 1, 0
        start[index + 1] = _write_program(branches, members, operations, start[index])


@inline
def _write_program(branches: _Branches, members: int, operations: np.ndarray, count: int) -> int:
    """Append one shape's operations, by contraction and deletion. Returns their new count."""
    top = 0
    while top >= 0:
        parallel = branches.parallel[top]
        kept, edges = branches.deleted[top, 0], branches.deleted[top, 1]
        if edges:
            count = _emit(branches, top, operations, count, kept, UNIT, 0, edges)
            branches.deleted[top, 1] = 0
        gone, neighbors = _least_linked(parallel, members)
        if neighbors == 0:
            if 0 < count <= len(operations) and members > 1:
                operations[count - 1, TARGET] = RESULT
            top -= 1
            continue
        if neighbors == 1:
            kept = _next_neighbor(parallel, gone, -1)
        else:
            kept, gone = _edge_on_cycle(parallel, gone)
        edges = vacant = parallel[kept, gone]
        parallel[kept, gone] = parallel[gone, kept] = 0
        if neighbors > 1:
            branches.deleted[top, 0], branches.deleted[top, 1] = kept, edges
            top, vacant = top + 1, 0
            _push_contracted(branches, top, members, kept, gone)
        absorbed = branches.register[top, gone]
        count = _emit(branches, top, operations, count, kept, absorbed, edges, vacant)
    return count


@inline
def _emit(
    branches: _Branches,
    top: int,
    operations: np.ndarray,
    count: int,
    member: int,
    absorbed: int,
    occupied: int,
    vacant: int,
) -> int:
    """Append the operation by which ``member`` absorbs a register. Returns the new count."""
    if count < len(operations):
        row = operations[count]
        row[TARGET], row[KEPT] = branches.free[top], branches.register[top, member]
        row[ABSORBED], row[OCCUPIED], row[VACANT] = absorbed, occupied, vacant
    branches.register[top, member] = branches.free[top]
    branches.free[top] += 1
    return count + 1


@inline
def _least_linked(parallel: np.ndarray, members: int) -> tuple[int, int]:
    """Of the members that have neighbors, one with the fewest, and how many."""
    best, fewest = 0, 0
    for member in range(members):
        neighbors = 0
        for other in range(members):
            neighbors += parallel[member, other] > 0
        if neighbors and (fewest == 0 or neighbors < fewest):
            best, fewest = member, neighbors
    return best, fewest


@inline
def _next_neighbor(parallel: np.ndarray, member: int, previous: int) -> int:
    other = 0
    while other == previous or parallel[member, other] == 0:
        other += 1
    return other


@inline
def _edge_on_cycle(parallel: np.ndarray, member: int) -> tuple[int, int]:
    """The ends of an edge on a cycle, found by a walk in a graph without dead ends."""
    previous, seen = -1, 0
    while not seen >> member & 1:
        seen |= 1 << member
        previous, member = member, _next_neighbor(parallel, member, previous)
    return previous, member


@inline
def _push_contracted(branches: _Branches, top: int, members: int, kept: int, gone: int) -> None:
    """Push a copy of the multigraph below ``top``, with ``gone`` merged into ``kept``."""
    parallel = branches.parallel[top]
    branches.free[top], branches.deleted[top, 1] = branches.free[top - 1], 0
    for one in range(members):
        branches.register[top, one] = branches.register[top - 1, one]
        for other in range(members):
            parallel[one, other] = branches.parallel[top - 1, one, other]
    for other in range(members):
        parallel[kept, other] = parallel[other, kept] = (
            parallel[kept, other] + parallel[gone, other]
        )
        parallel[gone, other] = parallel[other, gone] = 0
