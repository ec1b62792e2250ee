"""The derivatives of the equations at a fixed point, for the influence and the threshold.

`linearize` finds each part's derivatives by its members' messages. `pull_back` applies the
transposed Jacobian to *adjoints*, which are the derivatives of a result by each message.
`add_presence_slopes` finds each part's derivatives by its members' probabilities to be present.

All of this needs samples with times, even for uniform bonds.
"""

import math
from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.articulation import (
    ABSENT,
    UNSEEN,
    Search,
    add_edge,
    search_from,
)
from loopy_dist.bond_percolation.message_passing.averages import (
    FLOOR,
    Averaging,
    begin_sample,
    detached_of,
    has_merged,
    is_absent,
    load_members,
    merge_clusters,
    product_row,
    run_program,
    second_row,
)
from loopy_dist.bond_percolation.message_passing.parts import (
    Parts,
    level_of,
    members_of,
    operands_of,
    span,
)
from loopy_dist.bond_percolation.message_passing.series import (
    Bank,
    Dual,
    constant,
    get,
    put,
    read_term,
    write_term,
)
from loopy_dist.bond_percolation.randomness import draw, draw_uniform
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    add_to,
    add_to_row,
    aligned_zeros,
    all_less,
    flush_denormals,
    larger,
    load,
    read_row,
    set_float_mode,
    splat,
    store,
    where_less,
    write_row,
)
from loopy_dist.engine.model import Links
from loopy_dist.storage.records import Arrays

# Derivatives by the messages.


def linearize(parts: Parts, work: Averaging) -> tuple[np.ndarray, np.ndarray]:
    """Each part's ``G`` (parts, width), and its slopes by its members' ``y`` (members, width)."""
    width = work.messages.shape[2]
    values, slopes = (aligned_zeros((len(one), width)) for one in (parts.recipe, parts.member_slot))
    _linearize(parts, work, values, slopes)
    return values, slopes


@kernel
def _linearize(parts: Parts, work: Averaging, values: np.ndarray, slopes: np.ndarray) -> None:
    mode, bank = flush_denormals(), Bank(work.series, work.length, 2)
    for part, recipe in enumerate(parts.recipe):
        own = slopes[parts.member_start[part] :]
        for lane in range(0, values.shape[1], LANES):
            members = _load_constants(parts, part, work, bank, lane)
            if recipe >= 0:
                for member in range(members):
                    value, slope = _vary(parts, part, work, bank, lane, product_row(member))
                    write_row(own, member, lane, slope)
                write_row(values, part, lane, value)
                continue
            for start in range(~recipe, ~recipe + work.samples * members, members):
                value = _add_sample_slopes(parts, work, start, members, lane, own)
                add_to_row(values, part, lane, value)
    set_float_mode(mode)


@inline
def _load_constants(parts: Parts, part: int, work: Averaging, bank: Bank, lane: int) -> int:
    """Load a part's messages as constants: with the derivative 0, and safe to divide by."""
    members = load_members(parts, part, work, bank, lane)
    for row in range(product_row(0), product_row(members), 2):
        put(work.series, row, constant(larger(get(work.series, row)[0], FLOOR)))
    return members


@inline
def _vary(parts: Parts, part: int, work: Averaging, bank: Bank, lane: int, row: int) -> Dual:
    """A small part's ``G``, and its derivative by the loaded constant in ``row``."""
    value = get(work.series, row)[0]
    put(work.series, row, (value, splat(1.0)))
    run_program(parts, part, work, bank, lane, work.factors + 1)
    put(work.series, row, constant(value))
    return get(work.series, work.factors + 1)


@inline
def _add_sample_slopes(
    parts: Parts, work: Averaging, start: int, members: int, lane: int, slopes: np.ndarray
) -> Dual:
    """Add one sample's share to the members' ``slopes``, and return its share of ``G``.

    A present member's slope is ``G r / y``, where ``r = (1 − q) x / f`` is that of the largest
    cluster that has formed around it. The clusters' second rows pass ``r`` down.
    """
    series, value = work.series, begin_sample(parts, work, start, members, lane)[0]
    merges = 0  # that have happened at any of these points
    while merges < members - 1:
        is_formed = has_merged(parts, work, start + merges, lane)
        if all_less(is_formed, splat(1.0), LANES):
            break
        ratio = merge_clusters(parts, work, start + merges, members + merges)[0]
        value = value * where_less(0.0, is_formed, ratio, 1.0)
        merges += 1
    value = value * (1 / work.samples)
    for cluster in range(members + merges):
        product = get(series, product_row(cluster))[0] * (1.0 - detached_of(work, cluster))
        put(series, second_row(cluster), constant(product * get(series, second_row(cluster))[0]))
    for merge in range(merges - 1, -1, -1):
        is_formed = has_merged(parts, work, start + merge, lane)
        outer = get(series, second_row(members + merge))[0]
        for half in parts.merged[start + merge]:
            inner = get(series, second_row(half))[0]
            put(series, second_row(half), constant(where_less(0.0, is_formed, outer, inner)))
    for member in range(members):
        slope = get(series, second_row(member))[0] / get(series, product_row(member))[0]
        is_present = 1.0 - is_absent(parts, work, start + member, lane)
        add_to_row(slopes, member, lane, value * slope * is_present)
    return value


# The transposed Jacobian. Adjoints flow from a message's reader to its writer. The engine's links
# between blocks go one way, so the plan has further slots in which the adjoints return.


def with_returns(sends: Links, receives: Links, slots: int) -> tuple[Links, Links, Arrays]:
    """Add the opposite of each of a block's links. Also returns the plan's arrays for those."""
    blocks, leaving, arriving = len(sends.start) - 1, len(receives.slots), len(sends.slots)

    def joined(forward: Links, back: Links, first: int) -> Links:
        peers = [np.repeat(np.arange(blocks), np.diff(one.start)) for one in (forward, back)]
        rows = np.r_[forward.slots, first + np.arange(len(back.slots))]
        return Links.grouped(np.concatenate(peers), rows, blocks)

    arrays = {
        "leaving": receives.slots,
        "arriving": sends.slots,
        "slots": np.array(slots + leaving + arriving),
    }
    return joined(sends, receives, slots), joined(receives, sends, slots + leaving), arrays


def take_returns(plan: Arrays, state: Arrays) -> None:
    """Copy the adjoints that other blocks have computed out of the messages."""
    messages = state["messages"]
    state["adjoints"][plan["arriving"]] = messages[len(messages) - len(plan["arriving"]) :]


def give_returns(plan: Arrays, state: Arrays) -> None:
    """Copy the adjoints that belong to other blocks into the messages."""
    adjoints = state["adjoints"]
    state["messages"][len(adjoints) :][: len(plan["leaving"])] = adjoints[plan["leaving"]]


@kernel
def pull_back(
    parts: Parts,
    values: np.ndarray,
    slopes: np.ndarray,
    sources: np.ndarray,
    sends_zero: np.ndarray,
    adjoints: np.ndarray,
    system: int,
    weights: np.ndarray,
    space: np.ndarray,
) -> None:
    """Sweep the adjoints (slots, systems, width) of one system in place, from the last node back.

    ``values`` and ``slopes`` are from `linearize`. ``sources`` (nodes, width) are the result's
    derivatives by the nodes' own H. The messages of a node that ``sends_zero`` are constant.
    Unless ``weights`` (parts, width) is empty, it gets the result's derivative by each part.
    ``space`` is work space, (2, most factors, LANES).
    """
    mode, factors, by_factor = flush_denormals(), space[0], space[1]
    for node in range(len(parts.nodes) - 1, -1, -1):
        count = len(span(parts.factor_start, node))
        for lane in range(0, adjoints.shape[2], LANES):
            for factor in range(1, count):
                left, right = operands_of(parts, node, factor)
                if left:
                    value = load(factors, left * LANES) * load(factors, right * LANES)
                else:
                    value = read_row(values, right, lane)
                store(factors, factor * LANES, value)
                store(by_factor, factor * LANES, splat(0.0))
            add_to(by_factor, parts.own_factor[node], read_row(sources, node, lane))
            for message in range(0) if sends_zero[node] else span(parts.message_start, node):
                adjoint = read_term(adjoints, parts.message_slot[message], system, lane)
                add_to(by_factor, parts.message_factor[message], adjoint)
            for slot in span(parts.slot_start, node):
                write_term(adjoints, slot, system, lane, splat(0.0))
            for factor in range(count - 1, 0, -1):
                left, right = operands_of(parts, node, factor)
                weight = load(by_factor, factor * LANES)
                if left:
                    add_to(by_factor, left, weight * load(factors, right * LANES))
                    add_to(by_factor, right, weight * load(factors, left * LANES))
                    continue
                if len(weights):
                    write_row(weights, right, lane, weight)
                for member in span(parts.member_start, right):
                    slot, change = parts.member_slot[member], read_row(slopes, member, lane)
                    total = read_term(adjoints, slot, system, lane) + weight * change
                    write_term(adjoints, slot, system, lane, total)
    set_float_mode(mode)


@kernel
def pull_back_at_one(
    parts: Parts,
    slopes: np.ndarray,
    nodes: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    by_factor: np.ndarray,
) -> None:
    """Do `pull_back` at ``H = 1`` for one point, at the given ``nodes`` in turn.

    Every factor is 1 there, so only sums of plain numbers remain. The ``old`` and ``new`` adjoints
    may be one array. ``by_factor`` is work space, which is 0 between nodes.
    """
    mode = flush_denormals()
    for node in nodes:
        for message in span(parts.message_start, node):
            by_factor[parts.message_factor[message]] += old[unsigned(parts.message_slot[message])]
        for slot in span(parts.slot_start, node):
            new[unsigned(slot)] = 0.0
        for factor in range(len(span(parts.factor_start, node)) - 1, 0, -1):
            left, right = operands_of(parts, node, factor)
            weight, by_factor[factor] = by_factor[factor], 0.0
            if left:
                by_factor[left] += weight
                by_factor[right] += weight
                continue
            for member in span(parts.member_start, right):
                new[parts.member_slot[unsigned(member)]] += weight * slopes[unsigned(member)]
    set_float_mode(mode)


# Derivatives by the probabilities to be present.
#
# A sample either has a member or lacks it, so it has no such derivative. But G is linear in that
# probability, so its slope is the mean change when the member alone is added or removed. One
# search of a random state for its articulation points gives that for all members.
#
# The products of a set of members are kept as logarithms, in one complex number. The real part is
# that of their messages, and the imaginary part that of their vacant edges to the centre.

_LEAST = 1e-200  # keeps logarithms finite
_FULL_WEIGHT = 2.0  # a part with less weight in the result gets fewer random states


class Products(NamedTuple):
    """Work space beside the `Search`. All but the first are by a member's number in that."""

    own: np.ndarray  # by member: the products of the member alone,
    subtree: np.ndarray  # of its subtree,
    cut_off: np.ndarray  # and of the member with the subtrees that its removal cuts off
    cut_off_factor: np.ndarray  # the summed log factors of those subtrees
    factor: np.ndarray  # at a root: its cluster's log factor
    root: np.ndarray
    joined_by: np.ndarray  # at a root: the last absent member that has counted its cluster


def new_products(most_members: int) -> Products:
    return Products(
        *np.zeros((3, most_members + 1), complex),
        *np.zeros((2, most_members + 1)),
        *np.zeros((2, most_members + 1), np.int64),
    )


@kernel
def add_presence_slopes(
    parts: Parts,
    work: Averaging,
    weights: np.ndarray,
    search: Search,
    products: Products,
    key: np.uint64,
    found: np.ndarray,
) -> None:
    """Add to ``found`` (slots, width) each part's slopes, times its ``weights`` (parts, width)."""
    mode, bank = flush_denormals(), Bank(work.series, work.length, 2)
    for node, row in enumerate(parts.nodes):
        for part in span(parts.part_start, node):
            slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
            if parts.recipe[part] >= 0:
                for lane in range(0, found.shape[1], LANES):
                    weight = read_row(weights, part, lane)
                    for member in range(_load_constants(parts, part, work, bank, lane)):
                        slope = _vary(parts, part, work, bank, lane, second_row(member))[1]
                        add_to_row(found, slots[member], lane, slope * weight)
                continue
            edges = parts.edges[parts.edge_start[part] : parts.edge_start[part + 1]]
            _make_room(search, len(slots), edges)
            # The part's number depends on the blocks, so its key is made from other things.
            own_key = draw(draw(draw(key, row), len(edges)), parts.merge_key[~parts.recipe[part]])
            for point, part_weight in enumerate(weights[part]):
                # Round the number of states at random, so that the estimate has no bias.
                expected = work.samples * min(1.0, abs(part_weight) / _FULL_WEIGHT)
                count = int(expected + draw_uniform(own_key, -1))
                if count == 0:
                    continue
                share = part_weight / (count if expected >= 1 else expected)
                for member, slot in enumerate(slots):
                    level = parts.spoke_level[parts.member_start[part] + member]
                    products.own[member] = complex(
                        math.log(max(work.messages[slot, 0, point], _LEAST)),
                        math.log(max(work.vacancy[level, point], _LEAST)),
                    )
                for sample in range(count):
                    _draw_state(parts, work, slots, edges, point, search, draw(own_key, sample))
                    total = _find_clusters(search, products, len(slots))
                    now = math.exp(total)
                    for member, slot in enumerate(slots):
                        number = search.number[member]
                        if number == ABSENT:
                            change = math.exp(total + _if_added(search, products, member)) - now
                        else:
                            change = now - math.exp(total + _if_removed(products, number))
                        found[slot, point] += share * change
    set_float_mode(mode)


@inline
def _make_room(search: Search, members: int, edges: np.ndarray) -> None:
    """Leave room in each member's list of neighbors for all its edges."""
    first = search.first
    for member in range(members + 1):
        first[member] = 0
    for edge in edges:
        for member in members_of(edge):
            first[member + 1] += unsigned(1)
    for member in range(members):
        first[member + 1] += first[member]


@inline
def _draw_state(
    parts: Parts,
    work: Averaging,
    slots: np.ndarray,
    edges: np.ndarray,
    point: int,
    search: Search,
    key: np.uint64,
) -> None:
    """Draw which members are present and which edges are occupied."""
    for member, slot in enumerate(slots):
        present = parts.present[slot] * work.site_factor[point]
        search.number[member] = UNSEEN if draw_uniform(key, member) < present else ABSENT
        search.last[member] = search.first[member]
    for position, edge in enumerate(edges, len(slots)):
        if draw_uniform(key, position) > work.vacancy[level_of(edge), point]:
            add_edge(search, *members_of(edge))


@inline
def _log_factor(products: complex) -> float:
    """The logarithm of a cluster's factor in ``G``."""
    if products.imag > -1e-300:  # it has no edge to the centre
        return 0.0
    detached = math.exp(products.imag)
    return math.log(max(detached + (1 - detached) * math.exp(products.real), _LEAST))


@inline
def _find_clusters(search: Search, products: Products, members: int) -> float:
    """Search all present members, and fill in their products. Returns the state's ``log G``."""
    subtree, cut_off_factor, count = products.subtree, products.cut_off_factor, 0
    for member in range(members):
        if search.number[member] == UNSEEN:
            root, count = count + 1, search_from(search, member, count)
            products.joined_by[root] = -1
            for k in range(root, count + 1):
                subtree[k] = products.cut_off[k] = products.own[search.node[k]]
                cut_off_factor[k], products.root[k] = 0.0, root
    cut_off_factor[0] = 0.0  # the parent of all roots cuts off every cluster
    for k in range(count, 0, -1):
        parent = search.parent[k]
        subtree[parent] += subtree[k]
        if search.low[k] >= parent:
            products.factor[k] = _log_factor(subtree[k])
            products.cut_off[parent] += subtree[k]
            cut_off_factor[parent] += products.factor[k]
    return cut_off_factor[0]


@inline
def _if_removed(products: Products, k: int) -> float:
    """The change in ``log G`` if the member with the number ``k`` is removed."""
    root = products.root[k]
    rest = 0.0 if root == k else _log_factor(products.subtree[root] - products.cut_off[k])
    return rest + products.cut_off_factor[k] - products.factor[root]


@inline
def _if_added(search: Search, products: Products, member: int) -> float:
    """The change in ``log G`` if an absent member is added."""
    joined, replaced = products.own[member], 0.0
    for other in search.neighbors[search.first[member] : search.last[member]]:
        if search.number[other] == ABSENT:
            continue
        root = products.root[search.number[other]]
        if products.joined_by[root] != member:
            products.joined_by[root] = member
            joined += products.subtree[root]
            replaced += products.factor[root]
    return _log_factor(joined) - replaced
