"""The kernels of label propagation, in which each node takes the label with the most votes."""

import numpy as np

from loopy_dist.compiled.jit import inline, kernel, signed, unsigned

NOTHING = -1  # the wish of a node without neighbors


@kernel
def add_votes(
    start: np.ndarray, labels: np.ndarray, votes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up each row's votes for equal labels. Takes and returns rows in CSR form."""
    longest = 0
    for row in range(len(start) - 1):
        longest = max(longest, start[row + 1] - start[row])
    table = np.full(_table_size(longest), -1, np.int64)  # positions; those of earlier rows are free
    new_start, end = np.zeros(len(start), np.int64), 0
    distinct, sums = np.empty(len(labels), np.int32), np.empty(len(labels), np.float32)
    for row in range(len(start) - 1):
        first, mask = end, _table_size(start[row + 1] - start[row]) - 1
        for entry in range(start[row], start[row + 1]):
            slot = _hash(labels[entry]) & mask
            while table[slot] >= first and distinct[table[slot]] != labels[entry]:
                slot = (slot + 1) & mask
            if table[slot] >= first:
                sums[table[slot]] += votes[entry]
            else:
                table[slot], distinct[end], sums[end] = end, labels[entry], votes[entry]
                end += 1
        new_start[row + 1] = end
    return new_start, distinct[:end], sums[:end]


@kernel
def best_labels(
    start: np.ndarray, labels: np.ndarray, votes: np.ndarray, own: np.ndarray, is_full: np.ndarray
) -> np.ndarray:
    """Each row's wish: the label with the most votes, and a full one only if there is no other.

    A row keeps its ``own`` in a tie. Other ties fall by a hash, so that no direction is favoured.
    """
    wishes = np.full(len(own), NOTHING, np.int32)
    for row in range(len(own)):
        best = 0.0
        for entry in range(start[row], start[row + 1]):
            label = labels[entry]
            luck = 256 if label == own[row] else _hash(label + row) & 255
            rating = votes[entry] * (1 + 1e-6 * luck)
            if rating > best:
                if label != own[row] and is_full[label]:
                    rating *= 1e-20
                if rating > best:
                    wishes[row], best = label, rating
    return wishes


@kernel
def grant_wishes(
    wishes: np.ndarray, weights: np.ndarray, labels: np.ndarray, loads: np.ndarray, most: int
) -> None:
    """Move each node in turn to the label that it wishes for, unless that would outweigh ``most``.

    All wished at once. So that none swap places, a lone node stays once it has been joined.
    """
    was_alone = np.empty(len(labels), np.bool_)
    for node in range(len(labels)):
        was_alone[node] = loads[labels[node]] == weights[node]
    for node in range(len(labels)):
        old, new, weight = labels[node], wishes[node], weights[node]
        if new < 0 or new == old or not 0 < loads[new] <= most - weight:
            continue
        if not was_alone[node] or loads[old] == weight:
            loads[old] -= weight
            loads[new] += weight
            labels[node] = new


@kernel
def pack_lone_nodes(
    wishes: np.ndarray, weights: np.ndarray, labels: np.ndarray, loads: np.ndarray, most: int
) -> None:
    """Join the nodes that are still alone and have one wish, such as a hub's leaves."""
    latest = np.full(len(labels) + 1, -1, np.int32)  # the label that is being filled, by wish
    for node in range(len(labels)):
        old, weight = labels[node], weights[node]
        if loads[old] == weight:
            new = latest[wishes[node] + 1]
            if new >= 0 and loads[new] <= most - weight:
                loads[old], loads[new], labels[node] = 0, loads[new] + weight, new
            else:
                latest[wishes[node] + 1] = old


@kernel
def strongest(start: np.ndarray, votes: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A mask of the entries with the most votes: up to ``most`` in each row."""
    kept = np.ones(len(votes), np.bool_)
    for row in range(len(most)):
        first, last = start[row], start[row + 1]
        if last - first > most[row]:
            for entry in np.argsort(votes[first:last])[: last - first - most[row]]:
                kept[first + entry] = False
    return kept


@inline
def _table_size(entries: int) -> int:
    size = 64
    while size < 2 * entries:
        size *= 2
    return size


@inline
def _hash(value: int) -> int:
    return signed((unsigned(value) * unsigned(0x9E3779B97F4A7C15)) >> unsigned(32))
