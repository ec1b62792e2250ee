"""Bond percolation written out slowly and literally, for small networkx graphs."""

import itertools
from collections import Counter

import numpy as np

from tests.reference.neighborhoods import neighborhoods


def _states(edges):
    for occupied in itertools.product((False, True), repeat=len(edges)):
        yield list(itertools.compress(edges, occupied))


def _reached(node, edges):
    found = {node}
    while new := {end for edge in edges if not found.isdisjoint(edge) for end in edge} - found:
        found |= new
    return frozenset(found)


def reached_sets(centre, edges, p):
    """The chance of each set of other nodes that the centre reaches."""
    p, edges = np.asarray(p, float), list(edges)
    counts = Counter((_reached(centre, state) - {centre}, len(state)) for state in _states(edges))
    chances = {}
    for (nodes, kept), count in counts.items():
        chances[nodes] = chances.get(nodes, 0) + count * p**kept * (1 - p) ** (len(edges) - kept)
    return chances


def enumerated_sizes(graph, p):
    """(nodes, points, nodes + 1): the chance of each cluster size, from all states of the edges."""
    sizes = np.zeros((len(graph), len(p), len(graph) + 1))
    for row, node in enumerate(graph):
        for others, chance in reached_sets(node, graph.edges, p).items():
            sizes[row, :, len(others) + 1] += chance
    return sizes


def enumerated_largest(graph, p):
    """(2, points): S and the mean size, if the largest cluster is called giant."""
    p, edges = np.asarray(p, float), list(graph.edges)
    total = np.zeros((2, len(p)))
    for state in _states(edges):
        sizes = sorted(map(len, {_reached(node, state) for node in graph}))
        chance = p ** len(state) * (1 - p) ** (len(edges) - len(state))
        total += np.outer([sizes[-1], sum(size**2 for size in sizes[:-1])], chance)
    return total / len(graph)


def message_passing(graph, p, r, cap=None, max_size=1):
    """Each node's 1 − H(1) and H′(1), (nodes, points), and series, (nodes, points, sizes)."""
    p, around = np.asarray(p, float), neighborhoods(graph, r, cap)
    # The key (i, j) is the message from j to i, and (None, j) is j's own function.
    terms = {(None, j): reached_sets(j, around[j], p) for j in graph}
    for i in graph:
        for j in set().union(*around[i]) - {i}:
            terms[i, j] = reached_sets(j, around[j] - around[i], p)

    def product(values, j, nodes):
        return np.prod([np.ones(len(p)), *(values[j, k] for k in nodes)], axis=0)

    def solve(update):
        values = dict.fromkeys(terms, np.zeros(len(p)))
        for _ in range(10_000):
            before = np.array(list(values.values()))
            for key in terms:
                values[key] = update(values, key)
            if np.allclose(list(values.values()), before, rtol=1e-13, atol=1e-14):
                return values
        raise AssertionError("the reference has not converged")

    h = solve(lambda h, key: sum(c * product(h, key[1], on) for on, c in terms[key].items()))
    gradient = {key: {} for key in terms}
    for key in terms:
        for nodes, chance in terms[key].items():
            for k in nodes:
                partial = chance * product(h, key[1], nodes - {k})
                gradient[key][k] = gradient[key].get(k, 0) + partial
    slope = solve(lambda d, key: h[key] + sum(g * d[key[1], k] for k, g in gradient[key].items()))

    series = dict.fromkeys(terms, np.zeros((len(p), max_size + 1)))
    for _, key in itertools.product(range(max_size), terms):
        total = np.zeros((len(p), max_size + 1))
        for nodes, chance in terms[key].items():
            term = np.outer(chance, np.arange(max_size + 1) == 1)
            for k in nodes:
                pairs = zip(term, series[key[1], k], strict=True)
                term = np.array([np.convolve(a, b)[: max_size + 1] for a, b in pairs])
            total += term
        series[key] = total
    own = [(None, j) for j in graph]
    h, slope, series = (np.array([values[key] for key in own]) for values in (h, slope, series))
    return 1 - h, slope, series
