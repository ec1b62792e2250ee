"""One sweep of the equations for ``H(1)`` and ``H′(1)``, which are iterated together."""

from typing import Any

import numpy as np

from loopy_dist.bond_percolation.averages import Averaging, average, read_message
from loopy_dist.bond_percolation.convergence import (
    ROWS,
    is_unsettled,
    tally_node,
)
from loopy_dist.bond_percolation.duals import Dual, constant, get, minus, plus, put, times
from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.bond_percolation.processor import flush_denormals, set_float_mode
from loopy_dist.compiled.jit import kernel, step
from loopy_dist.compiled.lanes import LANES, absolute, splat, store_first, where_less


@kernel
def sweep_nodes(
    parts: Parts,
    work: Averaging,
    factors: np.ndarray,
    wanted: np.ndarray,
    sums: np.ndarray,
    values: np.ndarray,
) -> None:
    """Update the messages in place, and add to ``sums`` (groups of lanes, ROWS, LANES).

    If ``values`` (nodes, 2, width) is not empty, only fill it with each node's ``H`` and ``H′``.
    ``factors`` is work space.
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        first, pieces = parts.part_start[node], parts.pieces[node]
        count = pieces if len(values) else parts.part_start[node + 1] - first
        for lane in range(0, work.messages.shape[2], LANES):
            cut_short = 0.0
            for part in range(count):
                put(factors, 3 * pieces + part, average(parts, first + part, work, lane))
                cut_short = work.negligible if parts.recipe[first + part] < 0 else cut_short
            own = _times_z(_multiply_pieces(factors, pieces))
            if len(values):
                _write_message(values, node, lane, own)
            else:
                movement = _send(parts, node, factors, work.messages, lane, cut_short)
                row = lane // LANES * ROWS
                tally_node(sums, row, parts.nodes[node], wanted[node], own, movement)
    set_float_mode(mode)


@step
def _times_z(dual: Dual) -> Dual:
    value = where_less(1.0, dual[0], 1.0, dual[0])
    return value, value + dual[1]


@step
def _write_message(messages: np.ndarray, slot: int, lane: int, dual: Dual) -> None:
    width = messages.shape[2]
    store_first(messages, 2 * slot * width + lane, width - lane, dual[0])
    store_first(messages, (2 * slot + 1) * width + lane, width - lane, dual[1])


@step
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


@step
def _send(
    parts: Parts, node: int, factors: np.ndarray, messages: np.ndarray, lane: int, noise: float
) -> Any:
    """Write a node's messages. Returns what `tally_node` needs to know of their movement."""
    first, last = parts.message_start[node], parts.message_start[node + 1]
    total = net = gross = constant(0.0)
    unsettled = splat(0.0)
    for message in range(first, last):
        product = constant(1.0)
        for position in range(parts.factor_start[message], parts.factor_start[message + 1]):
            product = times(product, get(factors, parts.factor[position]))
        new, slot = _times_z(product), parts.message_slot[message]
        moved = minus(new, read_message(messages, slot, lane))
        _write_message(messages, slot, lane, new)
        total, net = plus(total, new), plus(net, moved)
        gross = plus(gross, (absolute(moved[0]), absolute(moved[1])))
        unsettled = unsettled + is_unsettled(new, moved, noise)
    return max(last - first, 1), total, net, gross, unsettled
