"""Short programs that average a small part exactly, over all states of its edges.

Take a set of members that is joined to the rest of the part only through one member ``k``. All
that matters about the set is three means of the product of the messages ``y``:

- REACHED: the product over the nodes that the centre reaches, given that it reaches ``k``;
- APART: the product over the nodes that it reaches, counting only the states in which it does not
  reach ``k`` through the set;
- BOTH: the first product, counting only those same states.

A *register* holds the three. The *value* of a set on its own is ``APART + REACHED − BOTH``, and
joining two sets at ``k`` multiplies each of the three. So a member with one neighbor is absorbed in
one operation, and any other edge is handled by deletion and contraction. A tree of 10 edges takes
10 operations, not 1,024 states.

If members can be absent, the three count only the states in which ``k`` is present, and a fourth
number, ABSENT, is the set's value in the others. An edge is then contracted only after a branch
on the presence of each of its ends. `averages.run_program` is the interpreter.
"""

import numpy as np

from loopy_dist.compiled.jit import inline, kernel

MOST_EDGES = 10  # that do not touch the centre
MOST_MEMBERS = MOST_EDGES + 1
# The members start in the first registers. On the way to a result, each operation writes the next
# one, and uses up an edge or a member, or branches on a member.
REGISTERS = 3 * MOST_MEMBERS + MOST_EDGES

REACHED, APART, BOTH, ABSENT = range(4)  # the numbers of a register

# An operation sets the register TARGET from KEPT and OTHER. EDGES has a bit for each edge between
# those two sets, in the order of their `edge_bit`.
KIND, TARGET, KEPT, OTHER, EDGES = range(5)
# The kinds of operation:
ABSORB = 0  # join OTHER, which has no further neighbor, to KEPT
CONTRACT = 1  # join them, in only the states with one of the edges occupied
DELETE = 2  # copy KEPT, in only the states with its member present and all the edges vacant
REMOVE = 3  # copy KEPT, in only the states with its member absent
FINISH = 4  # add the value of OTHER, which holds all members, to the average

# While a program is written, a multigraph has these three rows, with a column for each member.
_EDGES_AT = 0  # a bit for each of its edges. Two members are neighbors if they share a bit
_REGISTER = 1  # 1 + its register, or 0 once it has been joined to another
_MAY_BE_ABSENT = 2


@inline
def edge_bit(high: int, low: int) -> int:
    """The bit for an edge between two members. A part's *shape* is the sum of its edges' bits."""
    return 1 << (high * (high - 1) // 2 + low)


@kernel
def write_programs(
    shapes: np.ndarray, has_absence: bool, edges_are_certain: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The offset of each shape's program, and the operations of all, as (any, 5).

    A program goes depth first through the branches. ``graphs`` has the multigraph that is left once
    each register has been written, and ``pending`` the steps that have yet to be taken.
    """
    start, fields = np.zeros(len(shapes) + 1, np.int64), []
    graphs = np.zeros((REGISTERS, 3, MOST_MEMBERS), np.int64)
    for index, shape in enumerate(shapes):
        first = graphs[MOST_MEMBERS - 1]
        _set_graph(first, shape, has_absence)
        pending = [(MOST_MEMBERS, _next_step(first))]
        while pending:
            target, (kind, kept, other) = pending.pop()
            if kind == CONTRACT and not edges_are_certain:  # the other branch comes later
                pending.append((target, (DELETE, kept, other)))
            if kind == REMOVE:
                pending.append((target, (DELETE, kept, kept)))
            before, graph = graphs[target - 1], graphs[target]
            for at in np.ndindex(graph.shape):
                graph[at] = before[at]
            edges_at, register = graph[_EDGES_AT], graph[_REGISTER]
            edges = edges_at[kept] & edges_at[other] if kept != other else 0
            for field in kind, target, register[kept] - 1, register[other] - 1, edges:
                fields.append(np.uint16(field))
            if kind == FINISH:
                continue
            register[kept] = target + 1
            if kind == DELETE:
                edges_at[kept] ^= edges
                graph[_MAY_BE_ABSENT, kept] = False
            elif kind == REMOVE:
                edges_at[kept] = 0
            else:
                edges_at[kept] ^= edges_at[other]
                register[other] = 0
            pending.append((target + 1, _next_step(graph)))
        start[index + 1] = len(fields) // 5
    return start, np.array(fields).reshape(-1, 5)


@inline
def _set_graph(graph: np.ndarray, shape: int, has_absence: bool) -> None:
    edges_at, edge = graph[_EDGES_AT], 1
    for high in range(MOST_MEMBERS):
        edges_at[high] = 0
        for low in range(high):
            if shape & edge_bit(high, low):
                edges_at[high] |= edge
                edges_at[low] |= edge
                edge *= 2
    for member, edges in enumerate(edges_at):
        graph[_REGISTER, member] = member + 1 if edges or member == 0 else 0
        graph[_MAY_BE_ABSENT, member] = has_absence


@inline
def _next_step(graph: np.ndarray) -> tuple[int, int, int]:
    """The next operation's kind and its two members. It works on a member with fewest neighbors."""
    edges_at, register = graph[_EDGES_AT], graph[_REGISTER]
    fewest, kept, other = MOST_MEMBERS, 0, 0
    for member in range(MOST_MEMBERS):
        if not register[member]:
            continue
        neighbors, partner = 0, member  # a neighbor if there is one, or else any other member
        for candidate in range(MOST_MEMBERS):
            if register[candidate] and candidate != member:
                is_neighbor = edges_at[member] & edges_at[candidate] != 0
                if is_neighbor or not neighbors:
                    partner = candidate
                neighbors += is_neighbor
        if neighbors < fewest:
            fewest, kept, other = neighbors, partner, member
    if fewest <= 1:
        return FINISH if kept == other else ABSORB, kept, other
    for member in kept, other:
        if graph[_MAY_BE_ABSENT, member]:
            return REMOVE, member, member
    return CONTRACT, kept, other
