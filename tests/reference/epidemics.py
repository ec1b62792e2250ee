"""Percolation with unequal chances, by going through every state of the edges and nodes."""

from typing import NamedTuple

import numpy as np


class Enumerated(NamedTuple):
    sizes: np.ndarray  # (nodes, points, nodes + 1): the chance of each size, 0 being absent
    risk: np.ndarray  # (nodes, points)
    largest: np.ndarray  # (points,)


def chances(graph, p, kind="bond", weights_as=None, present=None):
    """Of each edge and of each node, as (edges, points) and (nodes, points)."""
    weights = np.array([w for *_, w in graph.edges.data("weight", default=1)], float)[:, None]
    edges = {
        "contacts": 1 - (1 - p) ** weights,
        "probabilities": p * weights,
        None: (p if kind == "bond" else np.ones(len(p))) + 0 * weights,
    }[weights_as]
    own = np.array([(present or {}).get(node, 1) for node in graph], float)[:, None]
    return edges, own * (p if kind == "site" else np.ones(len(p)))


def enumerate_states(graph, p, seeds=(), **options):
    nodes, size = list(graph), len(graph)
    chance = np.vstack(chances(graph, np.asarray(p, float), **options))
    free = np.flatnonzero((chance < 1).any(axis=1))
    exists = np.ones((2 ** len(free), len(chance)), bool)
    weight = np.ones((len(exists), len(p)))
    for bit, item in enumerate(free):
        exists[:, item] = np.arange(len(exists)) >> bit & 1
        weight *= np.where(exists[:, [item]], chance[item], 1 - chance[item])
    is_present, label = exists[:, -size:].T, np.tile(np.arange(size), (len(exists), 1)).T
    for edge, ends in enumerate(graph.edges):
        one, other = map(nodes.index, ends)
        joins = exists[:, edge] & is_present[one] & is_present[other]
        label = np.where(joins & (label == label[other]), label[one], label)
    together = (label[:, None] == label) & is_present[:, None] & is_present
    sizes = together.sum(axis=1)
    infected = together[:, [nodes.index(seed) for seed in seeds]].any(axis=1)
    by_size = np.stack([(sizes == s) @ weight for s in range(size + 1)], axis=-1)
    return Enumerated(by_size, infected @ weight, sizes.max(axis=0) @ weight)
