"""Neighborhoods by their definition: every simple cycle is listed."""

import networkx as nx


def neighborhoods(graph, r, cap=None):
    """Each node's set of edges, an edge being a frozenset of two nodes."""
    graph = nx.Graph(graph)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    cycles = list(nx.simple_cycles(graph, length_bound=r + 2))
    found = {}
    for node in graph:
        for order in range(r, -1, -1):
            edges = {frozenset(edge) for edge in graph.edges(node)}
            for cycle in cycles:
                if node in cycle and len(cycle) <= order + 2:
                    edges |= {frozenset(edge) for edge in nx.utils.pairwise(cycle, cyclic=True)}
            if cap is None or len(members(node, edges)) <= cap:
                break
        found[node] = edges
    return found


def members(node, edges):
    return set().union(*edges) - {node}
