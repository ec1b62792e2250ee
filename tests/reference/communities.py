"""Planted partitions, and belief propagation for the stochastic block model in plain numpy."""

import itertools

import numpy as np
import scipy.sparse as sp


def planted_partition(nodes, q, degree, strength, seed=0):
    """A graph's matrix, its affinity and its groups. Detection needs ``abs(strength) > 1``.

    ``strength`` is λ√c, where c is the mean degree and λ = (c_in − c_out) / (q c).
    """
    contrast = strength / np.sqrt(degree)
    affinity = degree * (1 - contrast + q * contrast * np.eye(q))
    matrix, groups = block_model(nodes, affinity, seed)
    return matrix, affinity, groups


def block_model(nodes, affinity, seed=0):
    """The matrix and the groups of a random graph, drawn by thinning random pairs."""
    random = np.random.default_rng(seed)
    groups = random.integers(len(affinity), size=nodes)
    u, v = random.integers(nodes, size=(2, round(nodes * affinity.max() / 2)))
    kept = (u != v) & (affinity.max() * random.random(len(u)) < affinity[groups[u], groups[v]])
    half = sp.csr_array((np.ones(kept.sum()), (u[kept], v[kept])), shape=(nodes, nodes))
    return ((half + half.T) > 0).astype(float), groups


def overlap(marginals, groups):
    """1 if the likeliest groups are the true ones in some order, and 0 for a random guess."""
    q, guess = marginals.shape[1], marginals.argmax(axis=1)
    right = max(
        np.mean(np.take(order, guess) == groups) for order in itertools.permutations(range(q))
    )
    return (right - 1 / q) / (1 - 1 / q)


def belief_propagation(matrix, affinity, damping=0.2, tol=1e-5, max_sweeps=1000):
    """The marginals, (nodes, q), and the sweeps until the messages' mean step is below ``tol``.

    Arrays are (q, messages), so that numpy works along long rows. The second half of the messages
    are the reverses of the first.
    """
    nodes, q = matrix.shape[0], len(affinity)
    u, v = sp.triu(matrix, 1).tocoo().coords
    sender, receiver = np.concatenate([u, v], dtype=int), np.concatenate([v, u], dtype=int)
    messages = np.random.default_rng(0).random((q, len(sender)))
    messages /= messages.sum(axis=0)
    sizes, sweeps, step = np.full(q, 1 / q), 0, np.inf
    while step > tol and sweeps < max_sweeps:
        evidence = np.log(affinity @ messages + 1e-300)
        logs = np.array([np.bincount(receiver, row, nodes) for row in evidence])
        logs -= (affinity @ sizes)[:, None]
        marginals = _normalized(logs)
        change = _normalized(logs.take(sender, axis=1) - np.roll(evidence, len(u), axis=1))
        change -= messages
        messages += (1 - damping) * change
        sizes += (1 - damping) * (marginals.mean(axis=1) - sizes)
        sweeps, step = sweeps + 1, abs(change).mean()
    return marginals.T, sweeps


def _normalized(logs):
    chances = np.exp(logs - logs.max(axis=0))
    chances /= chances.sum(axis=0)
    return chances
