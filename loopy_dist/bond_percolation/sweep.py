"""One sweep of the equations for ``H(1)`` and ``H′(1)``, which are iterated together.

The costly nodes, in a graph's dense core, tend to be the first whose inputs stop changing. Such a
node repeats its last messages, and a bound on what it has missed goes into the error.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.averages import Averaging, average
from loopy_dist.bond_percolation.convergence import (
    ROWS,
    TINY,
    Movement,
    errors,
    tally_node,
    unrest,
    yardstick,
)
from loopy_dist.bond_percolation.duals import (
    Dual,
    constant,
    get,
    magnitude,
    minus,
    plus,
    put,
    read,
    scaled,
    times,
    write,
)
from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.bond_percolation.unequal_averages import Unequal, unequal_average
from loopy_dist.compiled.jit import inline, kernel
from loopy_dist.compiled.lanes import (
    LANES,
    all_less,
    flush_denormals,
    larger,
    set_float_mode,
    smaller,
    splat,
    where_less,
)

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
