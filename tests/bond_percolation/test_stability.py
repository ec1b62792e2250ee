"""The threshold of message passing, on graphs whose leading eigenvalue is hard to find."""

import itertools
import math

import dask.config
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import loopy_dist as ld
from loopy_dist.bond_percolation.message_passing.stability import (
    MOST_VECTORS,
    PACKED_LENGTH,
    Arnoldi,
    GrowthModel,
)
from tests.graph.tiled import shuffled, tiled
from tests.reference.neighborhoods import neighborhoods
from tests.reference.percolation import reached_sets
from tests.repeats import checkerboard, slow

pytestmark = pytest.mark.filterwarnings("error::loopy_dist.ConvergenceWarning")


def is_subcritical(chances):
    """Whether the non-backtracking matrix with these symmetric weights has no eigenvalue above 1.

    By the Ihara-Bass formula, that is whether the Bethe Hessian is positive definite.
    """
    coupling = chances.copy()
    coupling.data = chances.data / (1 - chances.data**2)
    hessian = sp.diags_array(1 + (coupling * chances).sum(axis=1)) - coupling
    factors = splu(hessian.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return (factors.U.diagonal() > 0).all()


def edge_chances(matrix, p, kind="bond", weights_as=None, present=None):
    """Each edge's chance, times the root of those of its ends."""
    chances = sp.csr_array(matrix, dtype=float, copy=True)
    if weights_as == "contacts":
        chances.data = 1 - (1 - p) ** chances.data
    elif weights_as == "probabilities":
        chances.data = p * chances.data
    else:
        chances.data[:] = 1 if kind == "site" else p
    present = np.ones(matrix.shape[0]) if present is None else present
    roots = sp.diags_array(np.sqrt(present * (p if kind == "site" else 1)))
    return roots @ chances @ roots


def assert_is_threshold(p, matrix, tol=1e-6, **model):
    assert is_subcritical(edge_chances(matrix, p * (1 - tol), **model))
    assert not is_subcritical(edge_chances(matrix, p * (1 + tol), **model))


def lattice(side):
    line = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sp.csr_array(sp.kronsum(line, line))


def subdivided(graph, shortest, longest):
    """Every edge becomes a chain of a random length."""
    random, chains = np.random.default_rng(0), nx.Graph()
    for ends in graph.edges:
        inner = [(ends, step) for step in range(random.integers(shortest, longest + 1) - 1)]
        nx.add_path(chains, [ends[0], *inner, ends[1]])
    return chains


def joined(graph, other, length):
    """Two graphs with a chain between them."""
    both = nx.disjoint_union(graph, other)
    nx.add_path(both, [0, *range(-length, 0), len(graph)])
    return both


GRAPHS = {
    "lattice": lambda: nx.grid_2d_graph(63, 63),
    "triangular lattice": lambda: nx.triangular_lattice_graph(63, 126),
    "ring of cliques": lambda: nx.ring_of_cliques(500, 5),
    "small world": lambda: nx.watts_strogatz_graph(4000, 4, 0.002, seed=0),
    "geometric": lambda: nx.random_geometric_graph(2000, 0.035, seed=0),
    "bipartite": lambda: nx.bipartite.random_graph(300, 1500, 0.005, seed=0),
    "twin lattices": lambda: joined(nx.grid_2d_graph(30, 30), nx.grid_2d_graph(29, 31), 3),
    "equal chains": lambda: subdivided(nx.barabasi_albert_graph(50, 2, seed=0), 31, 31),
    "long chains": lambda: subdivided(nx.complete_graph(4), 1000, 2000),
    "tail": lambda: nx.lollipop_graph(4, 3000),
    "barely supercritical": lambda: nx.gnm_random_graph(20_000, 11_500, seed=0),
}


@pytest.mark.parametrize(("name", "blocks"), checkerboard(GRAPHS, [1, 3]))
def test_order_zero_agrees_with_ihara_and_bass(name, blocks):
    graph = GRAPHS[name]()
    matrix = shuffled(graph.subgraph(max(nx.connected_components(graph), key=len)))
    assert_is_threshold(ld.percolation_threshold(matrix, r=0, blocks=blocks), matrix)


@pytest.mark.slow
def test_a_large_lattice():
    matrix = lattice(200)  # it has no triangles, so r = 1 is r = 0
    assert_is_threshold(ld.percolation_threshold(matrix, r=1), matrix)


def test_a_long_strip_needs_more_sweeps():
    matrix = shuffled(nx.ladder_graph(1000))
    with pytest.warns(ld.ConvergenceWarning, match="larger max_sweeps"):
        ld.percolation_threshold(matrix, r=0, max_sweeps=100)
    assert_is_threshold(ld.percolation_threshold(matrix, r=0, max_sweeps=10_000), matrix)


def jacobian_eigenvalues(graph, r, p):
    """The leading eigenvalue at each ``p``, from the literal equations at ``H = 1``."""
    around = neighborhoods(graph, r, None)
    messages = [(i, j) for i in graph for j in set().union(*around[i]) - {i}]
    index = {message: row for row, message in enumerate(messages)}
    jacobians = np.zeros((len(p), len(index), len(index)))
    for (i, j), row in index.items():
        for reached, chance in reached_sets(j, around[j] - around[i], p).items():
            for k in reached:
                jacobians[:, row, index[j, k]] += chance
    return np.linalg.eigvals(jacobians).real.max(axis=1)


@pytest.mark.parametrize(
    ("graph", "r"),
    [
        (nx.connected_caveman_graph(20, 5), 1),
        (nx.triangular_lattice_graph(3, 30), 1),
        (nx.grid_2d_graph(3, 20), 2),
        (nx.connected_watts_strogatz_graph(80, 4, 0.9, seed=0), 1),
    ],
)
def test_higher_orders_agree_with_the_dense_jacobian(graph, r):
    graph = nx.convert_node_labels_to_integers(graph)
    found = ld.percolation_threshold(graph, r=r, blocks=2)
    below, above = jacobian_eigenvalues(graph, r, found * np.array([1 - 1e-6, 1 + 1e-6]))
    assert below < 1 < above


@pytest.mark.parametrize("r", [1, 2])
def test_a_ring_of_cliques_is_one_loop(r):
    assert ld.percolation_threshold(nx.ring_of_cliques(500, 5), r=r) == 1


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_other_tolerances(tol):
    matrix = lattice(40)
    assert_is_threshold(ld.percolation_threshold(matrix, r=0, tol=tol), matrix, tol)


@pytest.mark.parametrize("has_absence", [False, True])
@pytest.mark.parametrize(
    ("weights_as", "kind"), checkerboard([None, "contacts", "probabilities"], ["bond", "site"])
)
def test_sites_weights_and_presence(kind, weights_as, has_absence):
    random, upper = np.random.default_rng(0), sp.triu(lattice(63), format="csr")
    upper.eliminate_zeros()
    upper.data = random.uniform(0.7, 1, upper.nnz) * (50 if weights_as == "contacts" else 1)
    matrix = upper + upper.T
    present = random.choice([0, 0.9, 1], 63**2, p=[0.1, 0.3, 0.6]) if has_absence else None
    model = {"kind": kind, "weights_as": weights_as, "present": present}
    assert_is_threshold(ld.percolation_threshold(matrix, r=0, **model), matrix, **model)


@pytest.mark.parametrize(("excess", "leaves"), [slow(1e-5, 0), (1e-2, 3000)])
def test_a_small_core_is_not_missed(excess, leaves):
    """All ones is nearly an eigenvector of the large graph, and a hub's leaves add to its share."""
    large = nx.circulant_graph(20_000, [1, 100])
    nx.add_star(large, [5000, *range(20_000, 20_000 + leaves)])
    graph = joined(large, nx.complete_graph(6), 30)
    present = dict.fromkeys(range(len(large), len(large) + 6), 0.75 * (1 + excess))
    found = ld.percolation_threshold(graph, r=0, present=present)
    assert found == pytest.approx(1 / (3 * (1 + excess)), rel=1e-6)


def test_a_small_residual_does_not_hide_a_core():
    """All ones is nearly an eigenvector, but the clique's 30 messages grow a little faster."""
    graph, clique = nx.random_regular_graph(4, 20_000, seed=0), range(20_000, 20_006)
    nx.set_edge_attributes(graph, 1.0, "weight")
    graph.add_edges_from(itertools.combinations(clique, 2), weight=0.75 * (1 + 3e-6))
    graph.add_edge(0, clique[0], weight=1e-9)
    found = ld.percolation_threshold(graph, r=0, weights_as="probabilities")
    assert found == pytest.approx(1 / (3 * (1 + 3e-6)), rel=1e-6)


def test_a_large_tree_is_not_taken_for_a_core():
    """Its paths double for many steps, but only those of the loops go on."""
    graph = joined(nx.balanced_tree(2, 14), subdivided(nx.complete_graph(4), 5, 5), 1)
    assert ld.percolation_threshold(graph, r=0) == pytest.approx(0.5 ** (1 / 5), rel=1e-6)


def test_absent_nodes_that_cut_every_loop():
    present = np.ones((40, 40))
    present[1:, 1::2] = 0  # leaves a comb
    assert ld.percolation_threshold(lattice(40), r=0, present=present.ravel()) == math.inf


def test_triangles_on_tiles_and_worker_processes(processes, tmp_path):
    """Sites of a kagome lattice: at r = 1, a step through a triangle is one on the honeycomb."""
    honeycomb = nx.hexagonal_lattice_graph(30, 30)
    graph = tiled(shuffled(nx.line_graph(honeycomb)), tmp_path / "graph", 1000)
    found = ld.percolation_threshold(graph, r=1, kind="site", client=processes, blocks=2)
    assert_is_threshold(found, shuffled(honeycomb))


def test_sampled_pieces_give_one_threshold_on_any_blocks():
    graph = nx.random_geometric_graph(500, 0.08, seed=1)
    close = ld.percolation_threshold(graph, r=1, kind="site", tol=1e-9)
    found = ld.percolation_threshold(graph, r=1, kind="site", blocks=3)
    assert found == pytest.approx(close, rel=1e-6)


@pytest.mark.parametrize(("stop", "blocks"), [(31, 1), (42, 3)])
def test_an_interrupted_iteration_resumes(stop, blocks, tmp_path, monkeypatch):
    matrix, judge, calls = lattice(20), GrowthModel.judge, itertools.count(1)

    def interrupted_judge(*arguments):
        if next(calls) == stop:
            raise RuntimeError("interrupted")
        return judge(*arguments)

    monkeypatch.setattr(GrowthModel, "judge", interrupted_judge)
    checkpoints = dask.config.set({"loopy-dist.checkpoint-seconds": 0})
    with checkpoints, pytest.raises(RuntimeError, match="interrupted"):
        ld.percolation_threshold(matrix, r=0, blocks=blocks, store=tmp_path)
    found = ld.percolation_threshold(matrix, r=0, blocks=blocks, store=tmp_path)
    assert found == pytest.approx(ld.percolation_threshold(matrix, r=0, blocks=blocks), rel=1e-12)
    assert_is_threshold(found, matrix)


def test_arnoldi_keeps_its_relation_through_restarts():
    matrix = sp.diags_array([np.full(199, 0.51), np.full(199, 0.49)], offsets=[-1, 1])
    leading = 2 * math.sqrt(0.51 * 0.49) * math.cos(math.pi / 201)
    arnoldi, basis = Arnoldi.unpacked(np.zeros(PACKED_LENGTH)), np.ones((1, 200))
    for _ in range(25 * MOST_VECTORS):
        image = matrix @ basis[-1]
        arnoldi, change = arnoldi.extended(basis @ basis[-1], basis @ image)
        arnoldi, basis = Arnoldi.unpacked(arnoldi.packed()), change.T @ np.vstack([basis, image])
        assert abs(matrix @ basis[:-1].T - basis.T @ arnoldi.projection).max() < 1e-12
    assert arnoldi.leading(np.linalg.norm(basis[-1]))[0] == pytest.approx(leading, rel=1e-9)
    assert arnoldi.is_upper_bound(leading + 1e-7, abs(basis[-1]).max())
