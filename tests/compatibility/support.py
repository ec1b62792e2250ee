"""Graphs and true values for the tests of all that the releases made public.

These tests use public names alone, so that they hold however the package is arranged. They allow
additions, and other random numbers. If one fails, a user's script breaks: mend the product.
"""

import inspect
import itertools
import math
import re
from functools import cache
from operator import attrgetter

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import laplacian

import loopy_dist as ld

REQUIRED = inspect.Parameter.empty
CHOSEN = object()  # the signature may leave this default open: another test shows what it means

KARATE = nx.Graph(nx.karate_club_graph().edges)
# Its only loops are triangles, so r = 1 is exact and r = 0 is not.
BOW_TIE = nx.Graph(["ab", "bc", "ca", "cd", "de", "ec"])
X, ETA = np.linspace(-2, 3, 6), 0.3
P = np.linspace(0.25, 0.75, 3)


def local_resolvent(graph, x=X, eta=ETA, matrix="adjacency"):
    """Nodes × points, from dense eigenvectors."""
    dense = nx.to_numpy_array(graph)
    if matrix != "adjacency":
        dense = laplacian(dense, normed=matrix == "normalized-laplacian")
    values, vectors = np.linalg.eigh(dense)
    return vectors**2 @ (1 / (np.asarray(x) + 1j * np.asarray(eta) - values[:, None]))


def local_density(graph, *args, **kwargs):
    return -local_resolvent(graph, *args, **kwargs).imag / np.pi


def density(graph, *args, **kwargs):
    return local_density(graph, *args, **kwargs).mean(axis=0)


def outcomes(graph):
    """Every subset of the edges, as its chance at each of P and its clusters."""
    for kept in itertools.product([False, True], repeat=len(graph.edges)):
        subgraph = nx.empty_graph(graph)
        subgraph.add_edges_from(itertools.compress(graph.edges, kept))
        chance = P ** sum(kept) * (1 - P) ** (len(kept) - sum(kept))
        yield chance, list(nx.connected_components(subgraph))


@cache
def cluster_sizes(graph):
    """Nodes × P × sizes: the chance that a node's cluster has that size."""
    chances = np.zeros((len(graph), len(P), len(graph) + 1))
    for chance, clusters in outcomes(graph):
        for cluster in clusters:
            for node in cluster:
                chances[list(graph).index(node), :, len(cluster)] += chance
    return chances


def mean_cluster_size(graph):
    return cluster_sizes(graph).mean(axis=0) @ np.arange(len(graph) + 1)


def largest_and_rest(graph):
    """What a simulation estimates: the largest cluster's share, and the others' mean size."""
    largest, rest = 0, 0
    for chance, clusters in outcomes(graph):
        *others, most = sorted(map(len, clusters))
        largest += chance * most / len(graph)
        rest += chance * sum(size**2 for size in others) / len(graph)
    return largest, rest


def risks(graph, seed, chance_of_weight, present):
    """Nodes × P: the chance to be joined to a seed, over all states of the nodes and the edges."""
    parts = [*graph, *graph.edges]
    chances = [present.get(node, 1) for node in graph]
    chances += [chance_of_weight(weight) for *_, weight in graph.edges(data="weight", default=1)]
    found = np.zeros((len(graph), len(P)))
    for kept in itertools.product([False, True], repeat=len(parts)):
        chance = math.prod(c if k else 1 - c for c, k in zip(chances, kept, strict=True))
        left = set(itertools.compress(parts, kept))
        if seed in left and np.any(chance):
            subgraph = nx.empty_graph([seed])
            subgraph.add_edges_from(edge for edge in graph.edges if {edge, *edge} <= left)
            cluster = nx.node_connected_component(subgraph, seed)
            found[[node in cluster for node in graph]] += chance
    return found


def table(text):
    """A CSV table's columns by name, in order."""
    header, *rows = (line.split(",") for line in text.splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def assert_signature(name, positional, keywords):
    signature = inspect.signature(attrgetter(name)(ld))
    assert list(signature.parameters)[: len(positional)] == list(positional), signature
    fixed = {key: one for key, one in (positional | keywords).items() if one is not CHOSEN}
    assert {key: signature.parameters[key].default for key in fixed} == fixed, signature
    # These raise if an argument is passed in another way now, or if a new one is required.
    signature.bind(*positional, **keywords)
    signature.bind(**positional, **keywords)


def assert_help_lists(command, name, flags):
    assert name in command("--help").out.split()
    listed = re.findall(r"(?<![\w-])--?[a-z][a-z-]*", command(f"{name} -h").out)
    assert set(flags.split()) <= set(listed), set(flags.split()) - set(listed)
