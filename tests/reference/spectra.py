"""The spectral equations written out literally, and dense linear algebra."""

import networkx as nx
import numpy as np

from tests.reference.neighborhoods import members, neighborhoods


def dense_local_resolvent(matrix, z):
    values, vectors = np.linalg.eigh(matrix)
    return abs(vectors) ** 2 @ (1 / (np.asarray(z) - values[:, None]))


def literal_local_resolvent(matrix, z, r, cap=None):
    """(nodes, points), for a dense Hermitian matrix."""
    z = np.asarray(z)
    around = neighborhoods(nx.from_numpy_array(abs(matrix)), r, cap)
    message = {(i, j): np.zeros_like(z) for i in around for j in members(i, around[i])}

    def prepare(j, edges):
        others = sorted(members(j, edges))
        kept = np.zeros_like(matrix)
        for a, b in map(tuple, edges):
            kept[a, b], kept[b, a] = matrix[a, b], matrix[b, a]
        return j, others, kept[others, j], kept[np.ix_(others, others)]

    def h(j, others, v, b):
        if not others:
            return np.full_like(z, matrix[j, j])
        d = np.array([z - message[j, k] for k in others]).T
        return matrix[j, j] + np.linalg.solve(d[:, :, None] * np.eye(len(others)) - b, v) @ v.conj()

    systems = {(i, j): prepare(j, around[j] - around[i]) for i, j in message}
    for _ in range(5000):
        old = dict(message)
        for pair, system in systems.items():
            message[pair] = h(*system)
        if all(np.abs(message[pair] - old[pair]).max() < 1e-12 for pair in message):
            return np.array([1 / (z - h(*prepare(i, around[i]))) for i in range(len(matrix))])
    raise AssertionError("the literal equations did not converge")
