"""Short programs that average a small part exactly, over all states of its edges.

Take a set of members that is joined to the rest of the part only through one member ``k``. All
that matters about the set is three means of the product of the messages ``y``:

- REACHED: the product over the nodes that the centre reaches, given that it reaches ``k``;
- APART: the product over the nodes that it reaches, counting only the states in which it does not
  reach ``k`` through the set;
- BOTH: the first product, counting only those same states.

A *register* holds the three. The *value* of a set on its own is ``APART + REACHED − BOTH``, and
joining two sets at ``k`` multiplies each of the three. So a member with one neighbor is absorbed in
one operation, and an edge on a cycle is handled by deletion and contraction. A tree of 10 edges
takes 10 operations, not 1,024 states.

If members can be absent, the three count only the states in which ``k`` is present, and a fourth
number, ABSENT, is the set's value in the others. An edge is then contracted only after a branch
on the presence of each of its ends. `averages.run_program` is the interpreter.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.storage.records import Arrays

MOST_EDGES = 10  # that do not touch the centre
MOST_MEMBERS = MOST_EDGES + 1

REACHED, APART, BOTH, ABSENT = range(4)  # the numbers of a register

# An operation has six fields. It sets each number of a register as follows:
#     TARGET = KEPT × (OCCUPIED × ABSORBED + VACANT × value of ABSORBED).
# OCCUPIED and VACANT count parallel edges. They stand for the probability that any of those is
# occupied, and that none is, or for 0 if the count is 0. EDGES has a bit for each of the edges,
# which are numbered in the order of their `edge_bit`.
TARGET, KEPT, ABSORBED, OCCUPIED, VACANT, EDGES = range(6)
# The members start in the first registers.
UNIT = MOST_MEMBERS  # the register whose three numbers are 1
RESULT = UNIT + 1  # the average is the sum of the values that are written here
# On the way to a result, an operation uses up an edge or a member, or branches on a member.
REGISTERS = RESULT + 1 + 2 * MOST_EDGES + 2 * MOST_MEMBERS
# In place of ABSORBED, these copy KEPT for only the states with its member absent, or present.
IF_ABSENT, IF_PRESENT = REGISTERS, REGISTERS + 1


class _Branches(NamedTuple):
    """A stack of multigraphs that have yet to be averaged."""

    parallel: np.ndarray  # (depth, members, members) uint16: the EDGES between two members
    register: np.ndarray  # (depth, members) uint8
    free: np.ndarray  # (depth,) the first unused register
    left: np.ndarray  # (depth,) a bit for each member that has not been absorbed
    undecided: np.ndarray  # (depth,) a bit for each member that may be absent
    deleted: np.ndarray  # (depth, 2): a member, and the EDGES that it has just lost


@inline
def count_bits(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


@inline
def edge_bit(one: int, other: int) -> int:
    """The bit for an edge between two members. A part's *shape* is the sum of its edges' bits."""
    low, high = min(one, other), max(one, other)
    return 1 << (high * (high - 1) // 2 + low)


def write_programs(shapes: np.ndarray, has_absence: bool, edges_are_certain: bool) -> Arrays:
    """The programs for these shapes: their "operations", and each one's "program_start".

    A program is empty if its part has no edge between members.
    """
    start = np.zeros(len(shapes) + 1, np.int64)
    for _ in range(2):  # the first pass only counts the operations
        operations = np.empty((start[-1], 6), np.uint16)
        _write_programs(shapes, has_absence, edges_are_certain, start, operations)
    return {"program_start": start, "operations": operations}


@kernel
def _write_programs(
    shapes: np.ndarray,
    has_absence: bool,
    edges_are_certain: bool,
    start: np.ndarray,
    operations: np.ndarray,
) -> None:
    """Fill in ``start`` and ``operations``. Operations that find no room are only counted."""
    branches = _Branches(
        np.empty((MOST_EDGES, MOST_MEMBERS, MOST_MEMBERS), np.uint16),
        np.empty((MOST_EDGES, MOST_MEMBERS), np.uint8),
        np.empty(MOST_EDGES, np.int64),
        np.empty(MOST_EDGES, np.int64),
        np.empty(MOST_EDGES, np.int64),
        np.empty((MOST_EDGES, 2), np.int64),
    )
    for index, shape in enumerate(shapes):
        members, edge = 1, 1
        for one in range(MOST_MEMBERS):
            branches.register[0, one] = one
            for other in range(one + 1):
                bit = edge if one != other and shape & edge_bit(one, other) else 0
                branches.parallel[0, one, other] = branches.parallel[0, other, one] = bit
                members, edge = (one + 1 if bit else members), edge + bit
        branches.free[0], branches.deleted[0, 1] = RESULT + 1, 0
        branches.left[0] = (1 << members) - 1
        branches.undecided[0] = branches.left[0] * has_absence
        start[index + 1] = _write_program(
            branches, members, edges_are_certain, operations, start[index]
        )


@inline
def _write_program(
    branches: _Branches, members: int, edges_are_certain: bool, operations: np.ndarray, count: int
) -> int:
    """Append one shape's operations, by contraction and deletion. Returns their new count."""
    top = 0
    while top >= 0:
        parallel, left = branches.parallel[top], branches.left[top]
        kept, edges = branches.deleted[top, 0], branches.deleted[top, 1]
        if edges:
            count = _emit(branches, top, operations, count, (kept, UNIT, 0, 1, edges))
            branches.deleted[top, 1] = 0
        if count_bits(left) == 1:
            if 0 < count <= len(operations) and members > 1:
                operations[count - 1, TARGET] = RESULT
            top -= 1
            continue
        gone, neighbors = _least_degree(parallel, members)
        if neighbors == 0:  # an absent member has left the others apart
            kept, gone = _lowest_bit(left), _lowest_bit(left & (left - 1))
        elif neighbors == 1:
            kept = _next_neighbor(parallel, gone, -1)
        else:
            kept, gone = _edge_on_cycle(parallel, gone)
            member = kept if branches.undecided[top] >> kept & 1 else gone
            if branches.undecided[top] >> member & 1:
                count = _branch_on_presence(branches, top, members, member, operations, count)
                top += 1
                continue
        edges = signed(parallel[kept, gone])
        parallel[kept, gone] = parallel[gone, kept] = 0
        if neighbors > 1 and not edges_are_certain:
            branches.deleted[top, 0], branches.deleted[top, 1] = kept, edges
            top = _push_copy(branches, top, members)
        _contract(branches.parallel[top], members, kept, gone)
        branches.left[top] = left ^ 1 << gone
        absorbed = signed(branches.register[top, gone])
        step = kept, absorbed, signed(neighbors > 0), signed(neighbors <= 1), edges
        count = _emit(branches, top, operations, count, step)
    return count


@inline
def _branch_on_presence(
    branches: _Branches, top: int, members: int, member: int, operations: np.ndarray, count: int
) -> int:
    """Make a member present, and push a copy of the multigraph in which it is absent."""
    register = branches.register[top, member]
    branches.undecided[top] ^= 1 << member
    count = _emit(branches, top, operations, count, (member, IF_PRESENT, 0, 0, 0))
    top = _push_copy(branches, top, members)
    branches.register[top, member] = register
    for other in range(members):
        branches.parallel[top, member, other] = branches.parallel[top, other, member] = 0
    return _emit(branches, top, operations, count, (member, IF_ABSENT, 0, 0, 0))


@inline
def _emit(
    branches: _Branches, top: int, operations: np.ndarray, count: int, step: tuple[int, ...]
) -> int:
    """Append an operation, and return the new count.

    ``step`` has a member, the register that it absorbs, whether the edges may be occupied, whether
    they may be vacant, and their bits.
    """
    member, absorbed, occupied, vacant, edges = step
    if count < len(operations):
        row, number = operations[count], max(count_bits(edges), 1)
        row[TARGET], row[KEPT] = branches.free[top], branches.register[top, member]
        row[ABSORBED], row[EDGES] = absorbed, edges
        row[OCCUPIED], row[VACANT] = occupied * number, vacant * number
    branches.register[top, member] = branches.free[top]
    branches.free[top] += 1
    return count + 1


@inline
def _lowest_bit(bits: int) -> int:
    return count_bits((bits & -bits) - 1)


@inline
def _least_degree(parallel: np.ndarray, members: int) -> tuple[int, int]:
    """Of the members that have neighbors, the one with the fewest, and their number."""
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
    """The first neighbor of a member, other than ``previous``."""
    other = 0
    while other == previous or parallel[member, other] == 0:
        other += 1
    return other


@inline
def _edge_on_cycle(parallel: np.ndarray, member: int) -> tuple[int, int]:
    """The ends of an edge on a cycle, found by a walk. No member may have just one neighbor."""
    previous, seen = -1, 0
    while not seen >> member & 1:
        seen |= 1 << member
        previous, member = member, _next_neighbor(parallel, member, previous)
    return previous, member


@inline
def _push_copy(branches: _Branches, below: int, members: int) -> int:
    """Push a copy of the top multigraph, and return its place on the stack."""
    top = below + 1
    branches.free[top], branches.deleted[top, 1] = branches.free[below], 0
    branches.left[top], branches.undecided[top] = branches.left[below], branches.undecided[below]
    for one in range(members):
        branches.register[top, one] = branches.register[below, one]
        for other in range(members):
            branches.parallel[top, one, other] = branches.parallel[below, one, other]
    return top


@inline
def _contract(parallel: np.ndarray, members: int, kept: int, gone: int) -> None:
    """Move all edges of member ``gone`` to member ``kept``."""
    for other in range(members):
        edges = parallel[kept, other] | parallel[gone, other]
        parallel[kept, other] = parallel[other, kept] = edges
        parallel[gone, other] = parallel[other, gone] = 0
