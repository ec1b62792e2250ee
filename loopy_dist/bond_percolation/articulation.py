"""The depth-first search for articulation points, after Hopcroft and Tarjan.

The influence needs to know what each node's removal would cut off from its cluster. The search
numbers a cluster's nodes so that each comes after its parent. Removing the parent of node ``k``
cuts off the subtree of ``k`` if ``low[k] >= parent[k]``. So one pass from the last number to the
first can sum anything over the subtrees that each node cuts off.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline, unsigned

# As a node's number: not reached yet; and absent, so that no path leads through it.
UNSEEN, ABSENT = 0, 1 << 32


class Search(NamedTuple):
    """A graph to which edges can be added, and its search."""

    neighbors: np.ndarray  # those of node v are `neighbors[first[v]:last[v]]`
    # By node:
    is_seed: np.ndarray  # a seed counts as linked to a node 0 above the root
    number: np.ndarray
    first: np.ndarray
    last: np.ndarray
    # By number, from 1:
    cursor: np.ndarray  # the place of its next neighbor to visit
    node: np.ndarray
    parent: np.ndarray  # its number, or 0 for a root
    low: np.ndarray  # the least number to which its subtree has an edge


def new_search(is_seed: np.ndarray, edges: int) -> Search:
    """Room for so many edges among the nodes of ``is_seed``."""
    nodes = len(is_seed) + 1
    return Search(
        np.zeros(2 * edges, np.uint32),
        is_seed,
        np.zeros(nodes, np.int64),
        *np.zeros((3, nodes), np.uint64),
        *np.zeros((3, nodes), np.uint32),
    )


@inline
def add_edge(search: Search, one: int, other: int) -> None:
    last = search.last
    search.neighbors[last[one]], search.neighbors[last[other]] = other, one
    last[one] += unsigned(1)
    last[other] += unsigned(1)


@inline
def search_from(search: Search, root: int, count: int) -> int:
    """Number the cluster of an unseen ``root``, from ``count + 1`` on. Returns the last number."""
    number, low, here, node = search.number, search.low, np.uint32(0), np.uint32(root)
    while True:
        if number[node] == UNSEEN:  # descend to it
            count += 1
            parent, here = here, np.uint32(count)
            number[node], search.node[here], search.parent[here] = here, node, parent
            at, lowest = search.first[node], 0 if search.is_seed[node] else count
        else:
            here = search.parent[here]
            if here == 0:
                return count
            node, at, lowest = search.node[here], search.cursor[here], min(low[here], lowest)
        last = search.last[node]
        while at < last:
            node = search.neighbors[at]
            at += unsigned(1)
            if number[node] == UNSEEN:
                break
            lowest = min(lowest, number[node])
        search.cursor[here], low[here] = at, lowest
