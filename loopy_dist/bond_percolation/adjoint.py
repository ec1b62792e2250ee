"""The equations, linearized and run backwards: what a change in each message does to a result.

These *adjoints* flow from a message's reader to its writer. The engine's links go one way, so a
plan for them has further slots, in which they return between blocks.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    add_to,
    add_to_row,
    aligned_zeros,
    flush_denormals,
    load,
    read_row,
    set_float_mode,
    splat,
    store,
    write_row,
)
from loopy_dist.engine.model import Links
from loopy_dist.storage.records import Arrays


class Linear(NamedTuple):
    """The equations at a fixed point. All but the last are (any, width)."""

    values: np.ndarray  # by part
    slopes: np.ndarray  # by member of a part
    sources: np.ndarray  # by node: the result's derivative by its own H
    is_silent: np.ndarray  # by node: its messages are constant


def with_returns(sends: Links, receives: Links, slots: int) -> tuple[Links, Links, Arrays]:
    """A block's links both ways, and the plan's arrays for them."""
    blocks, leaving, arriving = len(sends.start) - 1, len(receives.slots), len(sends.slots)

    def joined(forward: Links, back: Links, first: int) -> Links:
        peers = [np.repeat(np.arange(blocks), np.diff(one.start)) for one in (forward, back)]
        rows = np.r_[forward.slots, first + np.arange(len(back.slots))]
        return Links.grouped(np.concatenate(peers), rows, blocks)

    arrays = {
        "leaving": receives.slots,
        "arriving": sends.slots,
        "all_slots": np.array(slots + leaving + arriving),
    }
    return joined(sends, receives, slots), joined(receives, sends, slots + leaving), arrays


def take_returns(plan: Arrays, messages: np.ndarray, adjoints: np.ndarray) -> None:
    """Fill in the adjoints that other blocks have found."""
    adjoints[plan["arriving"]] = messages[len(messages) - len(plan["arriving"]) :]


def give_returns(plan: Arrays, adjoints: np.ndarray, messages: np.ndarray) -> None:
    messages[int(plan["slots"]) :][: len(plan["leaving"])] = adjoints[plan["leaving"]]


def pull_back(
    plan: Arrays, linear: Linear, system: int, old: np.ndarray, new: np.ndarray, weights: Any = None
) -> None:
    """Sweep once, from ``old`` to ``new`` adjoints (slots, systems, width), which may be one array.

    ``weights`` (parts, width), if given, gets the result's derivative by each part.
    """
    factors, adjoints, prefixes = aligned_zeros((3, int(plan["most_factors"]), LANES))
    weights = np.empty((0, old.shape[2])) if weights is None else weights
    rows = (one.reshape(-1, old.shape[2])[system:] for one in (old, new))
    parts = Parts(*(plan[name] for name in Parts._fields))
    _pull_back(parts, linear, old.shape[1], *rows, weights, factors, adjoints, prefixes)


@kernel
def _pull_back(
    parts: Parts,
    linear: Linear,
    stride: int,
    old: np.ndarray,
    new: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    adjoints: np.ndarray,
    prefixes: np.ndarray,
) -> None:
    mode = flush_denormals()
    for node in range(len(parts.nodes) - 1, -1, -1):
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        if pieces == 0:
            continue
        offset = 3 * pieces - first
        for lane in range(0, old.shape[1], LANES):
            for part in range(first, last):
                _put(factors, offset + part, read_row(linear.values, part, lane))
            _multiply_pieces(factors, pieces)
            for factor in range(offset + last):
                _put(adjoints, factor, splat(0.0))
            _put(adjoints, 2 * pieces + 1, read_row(linear.sources, node, lane))
            for message in range(parts.message_start[node], parts.message_start[node + 1]):
                if not linear.is_silent[node]:
                    own = parts.factor[
                        parts.factor_start[message] : parts.factor_start[message + 1]
                    ]
                    adjoint = read_row(old, parts.message_slot[message] * stride, lane)
                    _reverse_product(own, adjoint, factors, adjoints, prefixes)
            _reverse_pieces(factors, adjoints, pieces)
            for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
                write_row(new, slot * stride, lane, splat(0.0))
            for part in range(first, last):
                weight = _get(adjoints, offset + part)
                if len(weights):
                    write_row(weights, part, lane, weight)
                for member in range(parts.member_start[part], parts.member_start[part + 1]):
                    change = weight * read_row(linear.slopes, member, lane)
                    add_to_row(new, parts.member_slot[member] * stride, lane, change)
    set_float_mode(mode)


@kernel
def pull_back_at_one(
    parts: Parts,
    slopes: np.ndarray,
    nodes: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Do `pull_back` at ``H = 1`` for one column, at the given ``nodes`` in turn.

    There every factor is 1, so the products' derivatives are plain sums. ``adjoints`` is work
    space, a number for each factor.
    """
    mode = flush_denormals()
    for node in nodes:
        first, last, pieces = parts.part_start[node], parts.part_start[node + 1], parts.pieces[node]
        inside, offset = 2 * pieces, 3 * pieces - first
        for factor in range(offset + last):
            adjoints[unsigned(factor)] = 0.0
        for message in range(parts.message_start[node], parts.message_start[node + 1]):
            adjoint = old[unsigned(parts.message_slot[message])]
            for entry in range(parts.factor_start[message], parts.factor_start[message + 1]):
                adjoints[parts.factor[unsigned(entry)]] += adjoint
        for v in range(2 * pieces - 1, 1, -1):
            adjoints[unsigned(v >> 1)] += adjoints[unsigned(v)]
            adjoints[unsigned(inside + (v ^ 1))] += adjoints[unsigned(v)]
        for v in range(2, 2 * pieces):
            adjoints[unsigned(inside + v)] += adjoints[unsigned(inside + (v >> 1))]
        for slot in range(parts.slot_start[node], parts.slot_start[node + 1]):
            new[unsigned(slot)] = 0.0
        for part in range(first, last):
            weight = adjoints[unsigned(offset + part)]
            for member in range(parts.member_start[part], parts.member_start[part + 1]):
                new[parts.member_slot[unsigned(member)]] += weight * slopes[unsigned(member)]
    set_float_mode(mode)


@inline
def _get(array: np.ndarray, row: int) -> Any:
    return load(array, row * LANES)


@inline
def _put(array: np.ndarray, row: int, value: Any) -> None:
    store(array, row * LANES, value)


@inline
def _multiply_pieces(factors: np.ndarray, pieces: int) -> None:
    """Fill in the tree of products (see parts.py)."""
    inside = 2 * pieces
    for v in range(pieces - 1, 0, -1):
        _put(factors, inside + v, _get(factors, inside + 2 * v) * _get(factors, inside + 2 * v + 1))
    store(factors, LANES, splat(1.0))
    for v in range(2, 2 * pieces):
        _put(factors, v, _get(factors, v >> 1) * _get(factors, inside + (v ^ 1)))


@inline
def _reverse_pieces(factors: np.ndarray, adjoints: np.ndarray, pieces: int) -> None:
    inside = 2 * pieces
    for v in range(2 * pieces - 1, 1, -1):
        add_to(adjoints, v >> 1, _get(adjoints, v) * _get(factors, inside + (v ^ 1)))
        add_to(adjoints, inside + (v ^ 1), _get(adjoints, v) * _get(factors, v >> 1))
    for v in range(2, 2 * pieces):
        sibling = _get(factors, inside + (v ^ 1))
        add_to(adjoints, inside + v, _get(adjoints, inside + (v >> 1)) * sibling)


@inline
def _reverse_product(
    own: np.ndarray, adjoint: Any, factors: np.ndarray, adjoints: np.ndarray, prefixes: np.ndarray
) -> None:
    """Give each of a message's factors its adjoint times all the others."""
    for position in range(len(own)):
        _put(prefixes, position, adjoint)
        adjoint = adjoint * _get(factors, own[position])
    suffix = splat(1.0)
    for position in range(len(own) - 1, -1, -1):
        add_to(adjoints, own[position], _get(prefixes, position) * suffix)
        suffix = suffix * _get(factors, own[position])
