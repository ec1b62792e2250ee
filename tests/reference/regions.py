"""Message passing between regions, written out with dense matrices."""

import numpy as np


def literal_local_resolvent(matrix, regions, z, sweeps=400):
    """(nodes,), for a dense matrix, one ``z``, and each region as a list of edges."""
    sigma = np.zeros((len(regions), len(matrix)), complex)
    bare = z - np.diag(matrix)
    for _ in range(sweeps):
        before = sigma.copy()
        for region, edges in enumerate(regions):
            nodes = np.unique(edges)
            own = np.zeros_like(matrix)
            for i, j in edges:
                own[i, j], own[j, i] = matrix[i, j], matrix[j, i]
            c = (bare - sigma.sum(axis=0) + sigma[region])[nodes]
            g = np.diag(np.linalg.inv(np.diag(c) - own[np.ix_(nodes, nodes)]))
            sigma[region, nodes] = c - 1 / g
        if np.abs(sigma - before).max() < 1e-13:
            break
    return 1 / (bare - sigma.sum(axis=0))
