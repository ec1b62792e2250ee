"""One sweep of the equations ``H = z G(H)``, and the decision that they have converged.

`sweep_nodes` iterates ``H(1)`` and ``H′(1)`` together, and `sweep_series` iterates the series in
``z``. The rest of the file bounds the error of the first, and accelerates it.

Near the threshold a small step does not imply a small error, but ``H′`` relates the two. A change
in what node ``j`` sends reaches all of its cluster, so it is amplified by ``c = H′_j / H_j``, the
mean size of that cluster if it is small. To first order,

    n |ΔS| ≤ Σ c |step of H|        n |Δs| ≤ Σ c |step of H′| + c³ |step of H|,

where the last term is the effect on ``H′`` of the error in ``H``. First order is trusted only if
every message is *settled*: its ``H′`` moved by a small fraction of its ``H``, which shows that the
fixed point is stable and so the least one, and its ``H`` moved by too little to change that.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.averages import Averaging, compute_factors
from loopy_dist.bond_percolation.message_passing.parts import Parts, span
from loopy_dist.bond_percolation.message_passing.series import (
    Bank,
    Dual,
    constant,
    get,
    minus,
    plus,
    read,
    scaled,
    term_of,
    terms_of,
    times,
    write,
    write_term,
)
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import (
    LANES,
    absolute,
    add_to,
    all_less,
    flush_denormals,
    larger,
    load_first,
    read_row,
    set_float_mode,
    smaller,
    splat,
    store_first,
    where_less,
)

# The rows of a sweep's sums over the nodes.
_SIZE = 0  # H′
_WANTED_SIZE = 1  # the same, over the nodes whose own results are wanted
GIANT_ERROR = 2  # the two bounds above
_SIZE_ERROR = 3
ROUNDING = 4  # the second bound, if every step were one rounding error
_UNSETTLED = 5  # positive if any message is not settled
# Then a sketch: the summed steps of H, and then of H′, in each of a few random sets of nodes.
SKETCH, BUCKETS = 6, 32
ROWS = SKETCH + 2 * BUCKETS

_TINY = 1e-30  # keeps ratios finite where H is 0
_EPSILON = float(np.finfo(float).eps)
_SETTLED = 0.05  # the small fraction in the definition above
_WORTH_SKIPPING = 3  # more members than pieces; with fewer, the test costs as much as the update


class LastUpdate(NamedTuple):
    """What each node read and computed when it was last updated. Each is (any, 2, width)."""

    own: np.ndarray  # by node: H and H′
    received: np.ndarray  # by slot
    sent: np.ndarray  # by slot, before `mix` changed them
    slack: np.ndarray  # one row: the `_errors` that skipping may add, for each member of a part


@kernel
def sweep_nodes(
    parts: Parts,
    work: Averaging,
    last: LastUpdate,
    wanted: np.ndarray,
    sends_zero: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Update the messages in place, and add to ``sums`` (groups of lanes, ROWS, LANES).

    A node that ``sends_zero`` has ``z = 0`` in its messages, but not in its own H.

    The costly nodes, in a graph's dense core, tend to be the first whose inputs stop changing. Such
    a node repeats its last messages, and a bound on the skipped change is added to the error.
    Without that, a run on PGP at r = 1 takes 1.5 times as long.
    """
    mode, bank, messages = flush_denormals(), Bank(work.series, work.length, 2), work.messages
    for node, pieces in enumerate(parts.pieces):
        slots, sent = span(parts.slot_start, node), span(parts.message_start, node)
        is_costly, noise = len(slots) - pieces >= _WORTH_SKIPPING and not sends_zero[node], 0.0
        for part in span(parts.part_start, node):
            noise = work.negligible if parts.recipe[part] < 0 else noise
        for lane in range(0, messages.shape[2], LANES):
            skipped = False
            if is_costly:
                skipped, missed = _may_skip(parts, node, messages, last, lane, noise)
            if not skipped:
                for slot in slots if is_costly else range(0):
                    write(last.received, slot, lane, read(messages, slot, lane))
                count = len(span(parts.factor_start, node))
                compute_factors(parts, node, count, work, bank, lane, None)
                write(last.own, node, lane, _times_z(work, parts.own_factor[node]))
                missed = constant(0.0)

            # Write the messages, and sum their values, their steps and their absolute steps.
            total = net = gross = constant(0.0)
            unsettled = splat(0.0)
            for message in sent:
                slot = parts.message_slot[message]
                if skipped:
                    new = read(last.sent, slot, lane)
                else:
                    new = _times_z(work, parts.message_factor[message])
                    new = scaled(1.0 - sends_zero[node], new)
                step = minus(new, read(messages, slot, lane))
                write(messages, slot, lane, new)
                total, net, step = plus(total, new), plus(net, step), _magnitude(step)
                gross, scale = plus(gross, step), _step_scale(new, noise)
                unsettled = larger(unsettled, _excess_step(scale, new[1] / scale, step))

            own, share = read(last.own, node, lane), 1 / max(len(sent), 1)
            mean, row = scaled(share, total), lane // LANES * ROWS
            giant_error, size_error = _errors(own, plus(scaled(share, gross), missed))
            least_step = smaller(1.0 - mean[0], _EPSILON * own[0]), _EPSILON * mean[1]
            add_to(sums, row + _SIZE, own[1])
            add_to(sums, row + _WANTED_SIZE, own[1] * np.float64(wanted[node]))
            add_to(sums, row + GIANT_ERROR, giant_error)
            add_to(sums, row + _SIZE_ERROR, size_error)
            add_to(sums, row + ROUNDING, _errors(own, least_step)[1])
            add_to(sums, row + _UNSETTLED, unsettled)
            bucket = row + SKETCH + (signed(parts.nodes[node]) * 0x9E3779B1 >> 20) % BUCKETS
            add_to(sums, bucket, net[0])
            add_to(sums, bucket + BUCKETS, net[1])
    set_float_mode(mode)


@kernel
def sweep_series(parts: Parts, work: Averaging, clusters: np.ndarray, own: np.ndarray) -> None:
    """Update the messages in place, as series in ``z`` with one more term than the work space.

    A coefficient depends only on lower ones, so sweep ``s`` fixes that of ``z**s``, and the only
    error is rounding. If ``own`` (nodes, terms, width) is not empty, the messages stay, and it gets
    each node's own series. ``clusters`` is work space, (2, twice the most members).
    """
    mode, bank = flush_denormals(), Bank(work.series, work.length, 0)
    for node, own_factor in enumerate(parts.own_factor):
        count = own_factor + 1 if len(own) else len(span(parts.factor_start, node))
        for lane in range(0, work.messages.shape[2], LANES):
            compute_factors(parts, node, count, work, bank, lane, clusters)
            if len(own):
                _write_times_z(own, node, lane, bank, work.factors + own_factor)
                continue
            for message in span(parts.message_start, node):
                row = work.factors + parts.message_factor[message]
                _write_times_z(work.messages, parts.message_slot[message], lane, bank, row)
    set_float_mode(mode)


@inline
def _write_times_z(array: np.ndarray, target: int, lane: int, bank: Bank, row: int) -> None:
    for power in range(terms_of(bank)):
        write_term(array, target, power + 1, lane, term_of(bank, row, power))


@inline
def _times_z(work: Averaging, factor: int) -> Dual:
    """One of a node's factors times ``z``. Rounding must not lift its value above 1."""
    value, slope = get(work.series, work.factors + factor)
    value = smaller(value, 1.0)
    return value, value + slope


@inline
def _magnitude(dual: Dual) -> Dual:
    return absolute(dual[0]), absolute(dual[1])


# Bounding the error.

_SAFETY = 2  # at the threshold, first order misses up to half of the error
_MOST_ROUNDING = 1e-3  # relative; beyond it, a mean size cannot be told from a diverging one
_PATIENCE = 20  # sweeps for which that must be so before a point is given up


@inline
def _step_scale(message: Dual, noise: float) -> Any:
    """The scale of a message's steps: its H, raised so that steps of ``noise`` count as small."""
    return message[0] + (100 / _SETTLED * noise + _TINY)


@inline
def _excess_step(scale: Any, size: Any, step: Dual) -> Any:
    """By how much a message's absolute step exceeds a settled one. ``size`` is H′ / ``scale``."""
    return larger((step[0] - 50 * _EPSILON) * size * size, step[1]) - _SETTLED * scale


@inline
def _errors(own: Dual, step: Dual) -> Dual:
    """A node's terms in the two bounds, given the mean absolute step of its messages."""
    size = own[1] / (own[0] + _TINY)
    return scaled(larger(size, 1.0), (step[0], step[1] + size * size * step[0]))


@inline
def _may_skip(
    parts: Parts, node: int, messages: np.ndarray, last: LastUpdate, lane: int, noise: float
) -> tuple[bool, Dual]:
    """Whether a node's update can be skipped, and a bound on how far it would move a message.

    ``G`` is linear in each ``y`` and has no negative term, so ``∂G/∂y ≤ min(1, G / y)``.
    """
    own = most = read(last.own, node, lane)
    least, size = splat(1.0), splat(0.0)
    for message in span(parts.message_start, node):
        sent = read(last.sent, parts.message_slot[message], lane)
        most, scale = (larger(most[0], sent[0]), larger(most[1], sent[1])), _step_scale(sent, noise)
        least, size = smaller(least, scale), larger(size, sent[1] / scale)
    scale = most[0] + (noise + _TINY)
    of_most = of_least = constant(0.0)  # relative changes of the largest and smallest message
    # The steps of the inputs that are below G, and all inputs' H′, bound the second derivatives.
    small_steps = slopes = splat(0.0)
    for slot in span(parts.slot_start, node):
        before = read(last.received, slot, lane)
        step = _magnitude(minus(read(messages, slot, lane), before))
        of_most = plus(of_most, scaled(1.0 / larger(before[0], scale), step))
        of_least = plus(of_least, scaled(1.0 / larger(before[0], least), step))
        small_steps = small_steps + where_less(before[0], scale, step[0], 0.0)
        slopes = slopes + before[1]
    missed = plus(times((scale, most[1]), of_most), (splat(0.0), small_steps * slopes))
    start = parts.member_start
    cost = start[parts.part_start[node + 1]] - start[parts.part_start[node]]
    excess, size_excess = minus(_errors(own, missed), scaled(cost, read(last.slack, 0, lane)))
    missed_by_least = times((least, least * size), of_least)
    unsettled = smaller(
        _excess_step(least, size, missed), _excess_step(least, size, missed_by_least)
    )
    excess = larger(larger(excess, size_excess), larger(unsettled, of_most[0] - 1.0))
    return all_less(excess, splat(0.0), messages.shape[2] - lane), missed


def allowed_errors(sums: np.ndarray, tol: float, nodes: float, wanted: float) -> np.ndarray:
    """The limits (2, width) of the two bounds, from a sweep's ``sums`` (ROWS, width).

    If some nodes are ``wanted``, all of the error may lie on those.
    """
    size = np.maximum(sums[_SIZE], nodes)
    if wanted:
        nodes, size = wanted, np.minimum(size, np.maximum(sums[_WANTED_SIZE], wanted))
    return tol / _SAFETY * np.array([np.full_like(size, nodes), 10 * size])


def verdict(history: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which points have converged, and which lie on the threshold and so never will.

    ``history`` is (sweeps, ROWS, width), and ``allowed`` limits the two bounds.
    """
    sums, recent = history[-1], history[-_PATIENCE:]
    is_diverging = recent[:, ROUNDING] > _MOST_ROUNDING * np.maximum(recent[:, _SIZE], 1)
    is_within = (sums[[GIANT_ERROR, _SIZE_ERROR]] <= allowed).all(axis=0)
    converged = is_within & (sums[_UNSETTLED] == 0) & ~is_diverging[-1]
    return converged, is_diverging.sum(axis=0) == _PATIENCE


# Anderson acceleration. The driver finds the mixture of the last few sweeps' results whose steps
# cancel best. It sees only the sketch of the steps, so blocks keep only the results, in a ring
# buffer. All blocks mix all their slots alike, received ones too, and so stay consistent.

MEMORY = 3  # the number of earlier results in the ring

_UNMIXED = 2  # so many first results are too far from the answer to help
_RIDGE = 1e-6
# H = 1 is a fixed point that a message could never leave. So mixing keeps at least this share of
# 1 − H, and likewise of H and H′.
_KEPT_SHARE = 0.25


def mixing_weights(history: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The coefficients for `mix` at the ``active`` points, from ``history`` (sweeps, rows, width).

    For H and then for H′, they have a weight for each place in the ring. The last row is the place
    to fill next.
    """
    sweeps, rows, width = history.shape
    depth = (rows - SKETCH) // BUCKETS
    weights = np.zeros((depth, MEMORY, width))
    earlier = np.arange(max(sweeps - 1 - MEMORY, _UNMIXED), sweeps - 1)
    if len(earlier):
        steps = history[[*earlier, -1], SKETCH:].reshape(-1, depth, BUCKETS, width)
        steps = steps.transpose(1, 3, 0, 2)
        # Rescale the buckets, so that those with small steps count too.
        steps /= np.sqrt(np.abs(steps).sum(axis=2, keepdims=True) + 1e-100)
        # Solve the least-squares problem by its normal equations, with unit columns and a ridge.
        differences = steps[:, :, :-1] - steps[:, :, -1:]
        norms = np.linalg.norm(differences, axis=-1, keepdims=True) + 1e-150
        units = differences / norms
        gram = units @ units.swapaxes(2, 3) + _RIDGE * np.eye(len(earlier))
        found = np.linalg.solve(gram, units @ -steps[:, :, -1, :, None]) / norms
        weights[:, earlier % MEMORY] = found[..., 0].swapaxes(1, 2) * active
    return np.vstack([*weights, np.full(width, (sweeps - 1) % MEMORY)])


@kernel
def mix(messages: np.ndarray, ring: np.ndarray, coefficients: np.ndarray, is_bounded: bool) -> int:
    """Save ``messages`` (slots, depth, width) in ``ring`` (MEMORY, ...), and mix them in place.

    Returns their place in the ring. Messages that are H and H′ must be bounded, and adjoints not.
    """
    mode = flush_denormals()
    (slots, depth, width), place, which = messages.shape, int(coefficients[-1, 0]), 0
    for row in range(depth * slots):
        for lane in range(0, width, LANES):
            at, count = row * width + lane, width - lane
            mixed = last = load_first(messages, at, count)
            for past in range(MEMORY):
                weight = read_row(coefficients, which * MEMORY + past, lane)
                mixed = mixed + weight * (load_first(ring, past * messages.size + at, count) - last)
            if is_bounded:
                mixed = larger(mixed, _KEPT_SHARE * last)
            if is_bounded and which == 0:
                mixed = smaller(mixed, 1.0 - _KEPT_SHARE * (1.0 - last))
            store_first(ring, place * messages.size + at, count, last)
            store_first(messages, at, count, mixed)
        which = which + 1 if which + 1 < depth else 0
    set_float_mode(mode)
    return place
