"""One sweep of the equations for ``H(1)`` and ``H′(1)``, which are iterated together.

The costly nodes, in a graph's dense core, tend to be the first whose inputs stop changing. Such a
node repeats its last messages, and a bound on what it has missed goes into the error.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.averages import (
    CLUSTERS,
    FIRST_REGISTER,
    ONE,
    OTHER_SPARE,
    SPARE,
    Averaging,
    Bank,
    Dual,
    Unequal,
    all_vacant,
    average,
    blend,
    chance_of_merge,
    constant,
    edge_chances,
    get,
    magnitude,
    member_chances,
    minus,
    multiply,
    once_reached,
    plus,
    put,
    read,
    read_message,
    scaled,
    set_constant,
    term_of,
    times,
    unequal_average,
    write,
)
from loopy_dist.bond_percolation.message_passing.parts import Parts
from loopy_dist.bond_percolation.message_passing.programs import (
    ABSENT,
    ABSORBED,
    IF_ABSENT,
    KEPT,
    OCCUPIED,
    REGISTERS,
    RESULT,
    TARGET,
    UNIT,
    VACANT,
)
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import (
    LANES,
    add_to,
    all_less,
    flush_denormals,
    larger,
    load,
    load_first,
    read_row,
    set_float_mode,
    smaller,
    splat,
    store,
    store_first,
    where_less,
)

# A node's messages: their mean, their summed steps, their mean absolute step, and their unrest.
Movement = tuple[Dual, Dual, Dual, Any]

_WORTH_SKIPPING = 3  # more members than pieces; with fewer, the test costs as much as the update


class Recall(NamedTuple):
    """What the nodes read and found when they were last updated. Each is (any, 2, width)."""

    own: np.ndarray  # by node: H and H′
    last_read: np.ndarray  # by slot
    last_sent: np.ndarray  # by slot: the messages before they were mixed
    slack: np.ndarray  # one row: the `errors` that skipping may cost, per member of a part


@kernel
def sweep_nodes(
    parts: Parts,
    work: Averaging,
    unequal: Unequal | None,
    recall: Recall,
    factors: np.ndarray,
    wanted: np.ndarray,
    is_silent: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update the messages in place, and add to ``sums`` (groups of lanes, ROWS, LANES).

    ``factors`` is work space. A silent node has ``z = 0`` in its messages, but not in its own H.
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        slots = range(parts.slot_start[node], parts.slot_start[node + 1])
        is_costly, noise = len(slots) - pieces >= _WORTH_SKIPPING and not is_silent[node], 0.0
        for part in range(first, first + pieces):
            noise = work.negligible if parts.recipe[part] < 0 else noise
        for lane in range(0, work.messages.shape[2], LANES):
            skipped, missed = False, constant(0.0)
            if is_costly:
                skipped, missed = _may_skip(parts, node, work.messages, recall, lane, noise)
            if is_costly and not skipped:
                for slot in slots:
                    write(recall.last_read, slot, lane, read(work.messages, slot, lane))
            if not skipped:
                for part in range(first, last):
                    if unequal is None:
                        factor = average(parts, part, work, lane)
                    else:
                        factor = unequal_average(parts, part, work.messages, unequal, lane)
                    put(factors, 3 * pieces + part - first, factor)
                write(recall.own, node, lane, _times_z(_multiply_pieces(factors, pieces)))
                missed = constant(0.0)
            mean, net, gross, unsettled = _send(
                parts, node, factors, work.messages, recall, lane, noise, skipped, is_silent[node]
            )
            movement = mean, net, plus(gross, missed), unsettled
            own, row = read(recall.own, node, lane), lane // LANES * ROWS
            tally_node(sums, row, parts.nodes[node], wanted[node], own, movement)
    set_float_mode(mode)


@inline
def _may_skip(
    parts: Parts, node: int, messages: np.ndarray, recall: Recall, lane: int, noise: float
) -> tuple[bool, Dual]:
    """Whether a node's update can be skipped, and a bound on how far it would move a message.

    ``G`` is linear in each ``y`` and has no negative term, so ``∂G/∂y ≤ min(1, G / y)``.
    """
    own = most = read(recall.own, node, lane)
    least, size = splat(1.0), splat(0.0)
    for message in range(parts.message_start[node], parts.message_start[node + 1]):
        sent = read(recall.last_sent, parts.message_slot[message], lane)
        most, value = (larger(most[0], sent[0]), larger(most[1], sent[1])), yardstick(sent, noise)
        least, size = smaller(least, value), larger(size, sent[1] / value)
    scale = most[0] + (noise + TINY)
    of_most = of_least = constant(0.0)  # relative changes of the largest and smallest message
    faint = slopes = splat(0.0)  # for the second derivatives, where G / y is no bound
    for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
        before = read(recall.last_read, slot, lane)
        moved = magnitude(minus(read(messages, slot, lane), before))
        of_most = plus(of_most, scaled(1.0 / larger(before[0], scale), moved))
        of_least = plus(of_least, scaled(1.0 / larger(before[0], least), moved))
        faint, slopes = faint + where_less(before[0], scale, moved[0], 0.0), slopes + before[1]
    missed = plus(times((scale, most[1]), of_most), (splat(0.0), faint * slopes))
    first, last = parts.part_start[node], parts.part_start[node + 1]
    cost = parts.member_start[last] - parts.member_start[first]
    excess, size_excess = minus(errors(own, missed), scaled(cost, read(recall.slack, 0, lane)))
    missed_by_least = times((least, least * size), of_least)
    restless = smaller(unrest(least, size, missed), unrest(least, size, missed_by_least))
    excess = larger(larger(excess, size_excess), larger(restless, of_most[0] - 1.0))
    return all_less(excess, splat(0.0), messages.shape[2] - lane), missed


@inline
def _times_z(dual: Dual) -> Dual:
    """Multiply a generating function by ``z``. Rounding may not lift its value above 1."""
    value = smaller(dual[0], 1.0)
    return value, value + dual[1]


@inline
def _multiply_pieces(factors: np.ndarray, pieces: int) -> Dual:
    """Fill in the tree of products (see parts.py). Returns the product of all pieces."""
    if pieces == 0:
        return constant(1.0)
    inside = 2 * pieces
    for v in range(pieces - 1, 0, -1):
        left, right = get(factors, inside + 2 * v), get(factors, inside + 2 * v + 1)
        put(factors, inside + v, times(left, right))
    put(factors, 1, constant(1.0))
    for v in range(2, 2 * pieces):
        put(factors, v, times(get(factors, v >> 1), get(factors, inside + (v ^ 1))))
    return get(factors, inside + 1)


@inline
def _send(
    parts: Parts,
    node: int,
    factors: np.ndarray,
    messages: np.ndarray,
    recall: Recall,
    lane: int,
    noise: float,
    skipped: bool,
    is_silent: bool,
) -> Movement:
    """Write a node's messages, or repeat its last ones if ``skipped``. Returns how they moved."""
    first, last = parts.message_start[node], parts.message_start[node + 1]
    total = net = gross = constant(0.0)
    unsettled = splat(0.0)
    for message in range(first, last):
        slot = parts.message_slot[message]
        if skipped:
            new = read(recall.last_sent, slot, lane)
        else:
            product = constant(1.0 - is_silent)
            for position in range(parts.factor_start[message], parts.factor_start[message + 1]):
                product = times(product, get(factors, parts.factor[position]))
            new = _times_z(product)
        moved = minus(new, read(messages, slot, lane))
        write(messages, slot, lane, new)
        total, net, gross = plus(total, new), plus(net, moved), plus(gross, magnitude(moved))
        value = yardstick(new, noise)
        unsettled = larger(unsettled, unrest(value, new[1] / value, magnitude(moved)))
    share = 1 / max(last - first, 1)
    return scaled(share, total), net, scaled(share, gross), unsettled


# When a point is within ``tol`` of the least fixed point.
#
# Near the threshold a small step does not mean a small error, but ``H′`` says by how much the two
# differ. A change in what node ``j`` sends reaches all of its cluster, so it is amplified by
# ``c = H′_j / H_j``, the mean size of that cluster if it is small. To first order,
#
#     n |ΔS| ≤ Σ c |step of H|        n |Δs| ≤ Σ c |step of H′| + c³ |step of H|,
#
# where the last term is what the error left in ``H`` does to ``H′``. First order is trusted only
# if every single message is *settled*: its ``H′`` moved by a small fraction of its ``H``, showing
# that the fixed point is stable and so the least one, and its ``H`` by too little to change that.

# The rows of what a sweep returns: sums over nodes.
SIZE = 0  # H′
WANTED_SIZE = 1  # the same, over the nodes whose own results are wanted
GIANT_ERROR = 2  # the two bounds above
SIZE_ERROR = 3
ROUNDING = 4  # the second bound, if every step were one rounding error
UNSETTLED = 5  # positive if any message is
# Then the net steps of H, and those of H′, for each of a few fixed random sets of nodes.
SKETCH, BUCKETS = 6, 32
ROWS = SKETCH + 2 * BUCKETS

TINY = 1e-30  # keeps ratios finite where H is 0

_SAFETY = 2  # the first order misses up to half of the error at the threshold
_SETTLED = 0.05
_EPSILON = float(np.finfo(float).eps)
_MOST_ROUNDING = 1e-3  # relative; beyond it, a mean size cannot be told from a diverging one
_PATIENCE = 20  # sweeps for which that must be so before a point is given up


@inline
def yardstick(message: Dual, noise: float) -> Any:
    """The scale for a message's steps: its H, raised so that steps of ``noise`` seem small."""
    return message[0] + (100 / _SETTLED * noise + TINY)


@inline
def unrest(value: Any, size: Any, moved: Dual) -> Any:
    """How far a message is from having settled: positive if it has not.

    ``size`` is its H′ over its yardstick ``value``.
    """
    shift = (moved[0] - 50 * _EPSILON) * size * size
    return larger(shift, moved[1]) - _SETTLED * value


@inline
def errors(own: Dual, moved: Dual) -> Dual:
    """A node's terms in the two bounds, if its messages have moved so far on average."""
    size = own[1] / (own[0] + TINY)
    return scaled(larger(size, 1.0), (moved[0], moved[1] + size * size * moved[0]))


@inline
def tally_node(
    sums: np.ndarray, at: int, node: int, wanted: bool, own: Dual, movement: Movement
) -> None:
    """Add one node's size, error bounds and steps to the sweep's sums, from row ``at`` on."""
    mean, net, gross, unsettled = movement
    giant_error, size_error = errors(own, gross)
    _, rounding = errors(own, (smaller(1.0 - mean[0], _EPSILON * own[0]), _EPSILON * mean[1]))
    add_to(sums, at + SIZE, own[1])
    add_to(sums, at + WANTED_SIZE, own[1] * np.float64(wanted))
    add_to(sums, at + GIANT_ERROR, giant_error)
    add_to(sums, at + SIZE_ERROR, size_error)
    add_to(sums, at + ROUNDING, rounding)
    add_to(sums, at + UNSETTLED, unsettled)
    bucket = (signed(node) * 0x9E3779B1 >> 20) % BUCKETS
    add_to(sums, at + SKETCH + bucket, net[0])
    add_to(sums, at + SKETCH + BUCKETS + bucket, net[1])


def allowed_errors(sums: np.ndarray, tol: float, nodes: float, wanted: float) -> np.ndarray:
    """How large the two bounds may be, as (2, width), from a sweep's ``sums`` (ROWS, width).

    All of the error may sit on the ``wanted`` nodes.
    """
    size = np.maximum(sums[SIZE], nodes)
    if wanted:
        nodes, size = wanted, np.minimum(size, np.maximum(sums[WANTED_SIZE], wanted))
    return tol / _SAFETY * np.array([np.full_like(size, nodes), 10 * size])


def has_converged(sums: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    within = (sums[[GIANT_ERROR, SIZE_ERROR]] <= allowed).all(axis=0)
    return within & (sums[UNSETTLED] == 0) & ~_is_lost_in_rounding(sums)


def is_hopeless(history: np.ndarray) -> np.ndarray:
    """Whether each point sits on the threshold, judged by ``history`` (sweeps, ROWS, width)."""
    recent = history[-_PATIENCE:].swapaxes(0, 1)
    return np.logical_and(_is_lost_in_rounding(recent).all(axis=0), len(history) >= _PATIENCE)


def _is_lost_in_rounding(sums: np.ndarray) -> np.ndarray:
    return sums[ROUNDING] > _MOST_ROUNDING * np.maximum(sums[SIZE], 1)


# Anderson acceleration that keeps to the least fixed point.
#
# The driver looks for the mixture of the last few sweeps' results whose steps cancel best. It sees
# the steps only as a sketch, so blocks keep no more than the results, in a ring. All blocks mix
# all their slots alike, received ones too, and so stay consistent.

MEMORY = 3  # earlier results that are kept

_UNMIXED = 2  # first results, which are too far from the answer to help
_RIDGE = 1e-6
# H = 1 is a fixed point that a message could never leave, so mixing leaves at least this much
# of 1 − H, and of H and H′.
_LEFT = 0.25


def mixing_weights(history: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The coefficients for `mix`, from ``history`` (sweeps, rows, width).

    They are each row's weights (of H, of H′) for each place in the ring, then the place to fill.
    """
    sweeps, rows, width = history.shape
    depth = (rows - SKETCH) // BUCKETS
    weights = np.zeros((depth, MEMORY, width))
    earlier = np.arange(max(sweeps - 1 - MEMORY, _UNMIXED), sweeps - 1)
    if len(earlier):
        steps = history[[*earlier, -1], SKETCH:].reshape(-1, depth, BUCKETS, width)
        steps = steps.transpose(1, 3, 0, 2)
        steps /= np.sqrt(np.abs(steps).sum(axis=2, keepdims=True) + 1e-100)  # quiet sets count too
        found = _least_squares(steps[:, :, :-1] - steps[:, :, -1:], -steps[:, :, -1])
        weights[:, earlier % MEMORY] = found.swapaxes(1, 2) * active
    return np.vstack([*weights, np.full(width, (sweeps - 1) % MEMORY)])


def _least_squares(vectors: np.ndarray, target: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-150
    units = vectors / norms
    gram = units @ units.swapaxes(-1, -2) + _RIDGE * np.eye(units.shape[-2])
    return (np.linalg.solve(gram, units @ target[..., None]) / norms)[..., 0]


@kernel
def mix(messages: np.ndarray, ring: np.ndarray, coefficients: np.ndarray, is_bounded: bool) -> int:
    """Save ``messages`` (slots, depth, width) in ``ring`` (MEMORY, ...), and mix them.

    Returns their place in the ring. Bounded messages are H and H′.
    """
    mode = flush_denormals()
    (slots, depth, width), place, which = messages.shape, int(coefficients[-1, 0]), 0
    for row in range(depth * slots):
        for lane in range(0, width, LANES):
            at, count = row * width + lane, width - lane
            mixed = last = load_first(messages, at, count)
            for past in range(MEMORY):
                weight = load_first(coefficients, (which * MEMORY + past) * width + lane, count)
                mixed = mixed + weight * (load_first(ring, past * messages.size + at, count) - last)
            if is_bounded:
                mixed = larger(mixed, _LEFT * last)
            if is_bounded and which == 0:
                mixed = smaller(mixed, 1.0 - _LEFT * (1.0 - last))
            store_first(ring, place * messages.size + at, count, last)
            store_first(messages, at, count, mixed)
        which = which + 1 if which + 1 < depth else 0
    set_float_mode(mode)
    return place


# One sweep of ``H = z G(H)`` on power series, whose coefficients are the chances of each size.
#
# A coefficient depends on lower ones only, so sweep ``s`` settles that of ``z**s``. Nothing is
# divided and ``tol`` plays no part: the only error is rounding.

_CERTAIN = 1e-14  # the chance of a merge is 1 but for rounding, if it is this near


@kernel
def sweep_series(
    parts: Parts,
    work: Averaging,
    unequal: Unequal | None,
    bank: Bank,
    presence: np.ndarray,
    place: np.ndarray,
    sums: np.ndarray,
    values: np.ndarray,
) -> None:
    """Update the messages' first terms in place.

    A message is stored divided by ``z``, and so are these. If ``place`` (nodes,) is not empty,
    only add the nodes' own series, times their ``presence`` (nodes, width), to ``sums`` (terms,
    width), and copy each to its place, if that is not negative, in ``values`` (any, terms, width).
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        first, pieces = parts.part_start[node], parts.pieces[node]
        count = pieces if len(place) else parts.part_start[node + 1] - first
        for lane in range(0, work.messages.shape[2], LANES):
            for part in range(count):
                row = bank.factors + 3 * pieces + part
                if parts.recipe[first + part] >= 0:
                    _run_program(parts, first + part, work, unequal, lane, bank, row)
                else:
                    _average_samples(parts, first + part, work, unequal, lane, bank, row)
            own = _multiply_series(bank, pieces)
            if len(place):
                _report(bank, own, read_row(presence, node, lane), lane, sums, values, place[node])
            else:
                _send_series(parts, node, bank, work.messages, lane)
    set_float_mode(mode)


@inline
def _member_chances(
    work: Averaging, unequal: Unequal | None, slot: int, is_attached: bool, lane: int
) -> tuple[Any, Any]:
    if unequal is None:
        return splat(1.0), all_vacant(work, lane, signed(is_attached))
    return member_chances(unequal, slot, is_attached, lane)


@inline
def _edge_chances(
    work: Averaging, unequal: Unequal | None, part: int, operation: np.ndarray, lane: int
) -> tuple[Any, Any]:
    if unequal is None:
        vacant = all_vacant(work, lane, operation[VACANT]) * min(operation[VACANT], 1)
        return 1.0 - all_vacant(work, lane, operation[OCCUPIED]), vacant
    return edge_chances(unequal, part, operation, lane)


@inline
def _run_program(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    lane: int,
    bank: Bank,
    row: int,
) -> None:
    """Set ``row`` to the exact average of an unsampled part (see exhaustive.py)."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    first, last = (
        parts.program_start[parts.recipe[part]],
        parts.program_start[parts.recipe[part] + 1],
    )
    set_constant(bank, row, signed(first == last) * 1.0)
    for member, slot in enumerate(slots):
        present, detached = _member_chances(
            work, unequal, slot, member < parts.attached[part], lane
        )
        read_message(bank, SPARE, work.messages, slot, lane)
        if first == last:
            joined = present * (1.0 - detached)
            blend(bank, SPARE, joined, SPARE, 1.0 - joined, ONE)
            multiply(bank, row, row, SPARE)
            continue
        reached = FIRST_REGISTER + 4 * member
        blend(bank, reached, present, SPARE, splat(0.0), ONE)
        set_constant(bank, reached + 1, present * detached)
        blend(bank, reached + 2, detached, reached, splat(0.0), ONE)
        set_constant(bank, reached + ABSENT, 1.0 - present)
    for which in range(4):
        set_constant(bank, FIRST_REGISTER + 4 * UNIT + which, signed(which != ABSENT) * 1.0)
    for operation in parts.operations[first:last]:
        target, kept = FIRST_REGISTER + 4 * operation[TARGET], FIRST_REGISTER + 4 * operation[KEPT]
        if operation[ABSORBED] >= REGISTERS:
            for which in range(4):
                stays = splat(signed((which == ABSENT) == (operation[ABSORBED] == IF_ABSENT)) * 1.0)
                blend(bank, target + which, stays, kept + which, splat(0.0), ONE)
            continue
        absorbed = FIRST_REGISTER + 4 * operation[ABSORBED]
        occupied, vacant = _edge_chances(work, unequal, part, operation, lane)
        _worth(bank, SPARE, absorbed)
        blend(bank, OTHER_SPARE, 1.0, SPARE, 1.0, absorbed + ABSENT)
        multiply(bank, target + ABSENT, kept + ABSENT, ONE if unequal is None else OTHER_SPARE)
        blend(bank, SPARE, vacant, SPARE, splat(1.0), absorbed + ABSENT)
        for which in range(3):
            blend(bank, OTHER_SPARE, occupied, absorbed + which, splat(1.0), SPARE)
            multiply(bank, target + which, kept + which, OTHER_SPARE)
        if operation[TARGET] == RESULT:
            _worth(bank, SPARE, target)
            blend(bank, SPARE, 1.0, SPARE, 1.0, target + ABSENT)
            blend(bank, row, 1.0, row, 1.0, SPARE)


@inline
def _worth(bank: Bank, target: int, reached: int) -> None:
    """Set ``target`` to a register's value as a set on its own: ``APART + REACHED − BOTH``."""
    blend(bank, target, 1.0, reached, -1.0, reached + 2)
    blend(bank, target, 1.0, target, 1.0, reached + 1)


@inline
def _average_samples(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    lane: int,
    bank: Bank,
    row: int,
) -> None:
    """Set ``row`` to a large part's average over its samples.

    This is the appendix's binomial sum, without its division, which is unstable for series.

    A sample of ``k`` members goes through ``k`` states. Those that have a chance are the leaves of
    a binary tree, and each cluster's factor goes to the few spans of the tree that make up its
    life. In a dense part, that is often the last state alone.
    """
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    members, merge = len(slots), ~parts.recipe[part]
    for member in range(members):
        read_message(bank, CLUSTERS + member, work.messages, slots[member], lane)
        work.attached[member] = member < parts.attached[part]
        bank.size[member], bank.born[member] = 1, 0
    set_constant(bank, row, 0.0)
    for _ in range(work.samples):
        for member in range(members):
            detached = _member_chances(
                work, unequal, slots[member], member < parts.attached[part], lane
            )[1]
            if unequal is not None:  # noqa: SIM102 (numba drops only a plain test)
                if unequal.has_absence:
                    time = unequal.chances.arrival[merge + member]
                    detached = once_reached(unequal, lane, time, splat(1.0), detached)
            store(bank.detached, member * LANES, detached)
        certain = _certain_merges(parts, work, unequal, lane, merge, members - 1)
        leaves = members - certain
        for span in range(1, leaves):
            set_constant(bank, bank.spans + span, 1.0)
        reached = splat(1.0)
        for state in range(certain, members):
            is_last = state == members - 1
            passed = (
                splat(0.0) if is_last else _has_merged(parts, work, unequal, lane, merge + state)
            )
            set_constant(bank, bank.spans + leaves + state - certain, reached - passed)
            reached = passed
        for state in range(1, members):
            leaf = max(state - certain, 0)
            _merge(work, bank, members + state - 1, parts.merged[merge + state - 1], leaf)
            for cluster in parts.merged[merge + state - 1]:
                _spread_factor(work, bank, leaves, cluster, leaf)
        _spread_factor(work, bank, leaves, 2 * members - 2, leaves)
        for span in range(leaves - 1, 0, -1):
            blend(bank, SPARE, 1.0, bank.spans + 2 * span, 1.0, bank.spans + 2 * span + 1)
            multiply(bank, bank.spans + span, bank.spans + span, SPARE)
        blend(bank, row, 1.0, row, 1 / work.samples, bank.spans + 1)
        merge += members - (unequal is None)


@inline
def _has_merged(
    parts: Parts, work: Averaging, unequal: Unequal | None, lane: int, merge: int
) -> Any:
    if unequal is None:
        return chance_of_merge(parts, work, lane, merge)
    return once_reached(unequal, lane, unequal.chances.merge_time[merge], splat(0.0), splat(1.0))


@inline
def _certain_merges(
    parts: Parts, work: Averaging, unequal: Unequal | None, lane: int, first: int, merges: int
) -> int:
    """How many of a sample's first merges are certain to have happened, at all these points."""
    for count in range(merges):
        doubt = 1.0 - _has_merged(parts, work, unequal, lane, first + count)
        if not all_less(doubt, splat(_CERTAIN), work.messages.shape[2] - lane):
            return count
    return merges


@inline
def _merge(work: Averaging, bank: Bank, cluster: int, pair: np.ndarray, leaf: int) -> None:
    one, other = pair[0], pair[1]
    work.attached[cluster] = work.attached[one] + work.attached[other]
    detached = load(bank.detached, one * LANES) * load(bank.detached, other * LANES)
    store(bank.detached, cluster * LANES, detached)
    bank.size[cluster], bank.born[cluster] = bank.size[one] + bank.size[other], leaf
    if bank.size[cluster] < bank.series.shape[1]:
        multiply(bank, CLUSTERS + cluster, CLUSTERS + one, CLUSTERS + other)
    else:
        set_constant(bank, CLUSTERS + cluster, 0.0)


@inline
def _spread_factor(work: Averaging, bank: Bank, leaves: int, cluster: int, end: int) -> None:
    """Multiply the leaves from the cluster's birth until ``end`` by its factor."""
    if work.attached[cluster] == 0 or bank.born[cluster] == end:
        return
    vacant = load(bank.detached, cluster * LANES)
    blend(bank, SPARE, vacant, ONE, 1.0 - vacant, CLUSTERS + cluster)
    low, high = leaves + bank.born[cluster], leaves + end
    while low < high:
        if low & 1:
            multiply(bank, bank.spans + low, bank.spans + low, SPARE)
        if high & 1:
            multiply(bank, bank.spans + high - 1, bank.spans + high - 1, SPARE)
        low, high = (low + 1) >> 1, high >> 1


@inline
def _multiply_series(bank: Bank, pieces: int) -> int:
    """Fill in the tree of products (see parts.py). Returns the row of the whole product."""
    outside, inside = bank.factors, bank.factors + 2 * pieces
    if pieces == 0:
        return ONE
    for v in range(pieces - 1, 0, -1):
        multiply(bank, inside + v, inside + 2 * v, inside + 2 * v + 1)
    set_constant(bank, outside + 1, 1.0)
    for v in range(2, 2 * pieces):
        multiply(bank, outside + v, outside + (v >> 1), inside + (v ^ 1))
    return inside + 1


@inline
def _send_series(parts: Parts, node: int, bank: Bank, messages: np.ndarray, lane: int) -> None:
    _, depth, width = messages.shape
    for message in range(parts.message_start[node], parts.message_start[node + 1]):
        set_constant(bank, SPARE, 1.0)
        for position in range(parts.factor_start[message], parts.factor_start[message + 1]):
            multiply(bank, SPARE, SPARE, bank.factors + parts.factor[position])
        for power in range(bank.series.shape[1]):
            at = (parts.message_slot[message] * depth + power) * width + lane
            store_first(messages, at, width - lane, term_of(bank, SPARE, power))


@inline
def _report(
    bank: Bank, row: int, present: Any, lane: int, sums: np.ndarray, values: np.ndarray, place: int
) -> None:
    """Add a node's series to ``sums``, and copy it to ``values`` unless ``place`` is negative."""
    terms, width = sums.shape
    for power in range(terms):
        at, term = power * width + lane, present * term_of(bank, row, power)
        store_first(sums, at, width - lane, load_first(sums, at, width - lane) + term)
        if place >= 0:
            store_first(values, place * terms * width + at, width - lane, term)
