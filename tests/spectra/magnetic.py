"""Complex Hermitian matrices for tests."""

import networkx as nx
import numpy as np
import scipy.sparse as sp


def with_random_phases(graph, seed=0):
    """A Hermitian matrix on a graph's edges, with a random diagonal."""
    random = np.random.default_rng(seed)
    upper = sp.triu(nx.to_scipy_sparse_array(graph, weight=None), 1).astype(complex)
    upper.data = random.uniform(0.5, 1.5, upper.nnz) * np.exp(2j * np.pi * random.random(upper.nnz))
    return sp.csr_array(upper + upper.conj().T + sp.diags_array(random.normal(size=len(graph))))


def hofstadter(side, flux):
    """A periodic square lattice with ``flux`` quanta through each square."""
    shift = sp.csr_array(np.roll(np.eye(side), 1, axis=1))
    phases = sp.diags_array(np.exp(2j * np.pi * flux * np.arange(side)))
    hops = sp.kron(shift, sp.eye_array(side)) + sp.kron(phases, shift)
    return sp.csr_array(-hops - hops.conj().T)


def in_another_gauge(matrix, seed=1):
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(matrix.shape[0]))
    return sp.csr_array(sp.diags_array(phases) @ matrix @ sp.diags_array(phases.conj()))


def open_lattice(side):
    """The real square lattice with open ends, and a function of z that gives its nodes' G."""
    path = nx.to_scipy_sparse_array(nx.path_graph(side), dtype=float)
    values, vectors = np.linalg.eigh(path.toarray())

    def local_resolvent(z):
        terms = 1 / (z[:, None, None] - np.add.outer(values, values))
        return (vectors**2 @ terms @ vectors.T**2).reshape(len(z), -1).T

    return sp.csr_array(sp.kronsum(path, path)), local_resolvent
