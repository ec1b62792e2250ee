import networkx as nx
import numpy as np

import loopy_dist as ld

X = np.linspace(-4, 6, 31)
GRAPH = nx.powerlaw_cluster_graph(2000, 2, 0.8, seed=1)


def test_the_check_agrees_with_the_exact_density_and_nodes():
    nodes = list(range(1500, 1400, -1))
    exact = ld.spectral_density(GRAPH, X, eta=0.2, method="exact", local=nodes, check=True)
    check = exact.check
    assert (abs(check.density - exact.density) < 4.5 * check.stderr).all()
    assert check.stderr.sum() < 0.007 * check.density.sum()
    assert len(set(check.nodes)) == 16
    positions = [nodes.index(node) for node in check.nodes]
    np.testing.assert_allclose(check.local_density, exact.local_density[positions], rtol=1e-3)


def test_the_check_exposes_a_poor_method():
    poor = ld.spectral_density(GRAPH, X, eta=0.2, r=0, check=True)
    assert abs(poor.check.density - poor.density).sum() > 5 * poor.check.stderr.sum()


def test_the_check_of_kpm_takes_fresh_vectors():
    first = ld.spectral_density(GRAPH, X, eta=0.2, method="kpm", check=True).check
    same = ld.spectral_density(GRAPH, X, eta=0.2, vectors=first.parameters["vectors"])
    assert abs(first.density - same.density).sum() > 0.5 * first.stderr.sum()


def test_one_vector_is_not_blamed_for_its_own_noise():
    lone = ld.spectral_density(GRAPH, X, eta=0.2, vectors=1, check=True)
    assert "within the noise" in " ".join(str(lone).split())
