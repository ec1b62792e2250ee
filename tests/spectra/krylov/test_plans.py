"""The plans of a whole matrix and of blocks, against dense products."""

import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.engine import workers
from loopy_dist.engine.model import Block
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.locality import local_order
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.spectra.krylov import lanczos, operator, plans
from loopy_dist.spectra.krylov.operator import Cap, Scaling, multiply
from loopy_dist.spectra.krylov.products import Products, Vectors, operator_of
from tests.graph.tiled import tiled

NODES = 500


def adjacency(weights):
    """A graph with a hub, a long stretch of equal rows, and isolated nodes."""
    graph = nx.powerlaw_cluster_graph(NODES - 150, 2, 0.5, seed=1)
    graph.add_edges_from((0, leaf) for leaf in range(NODES - 150, NODES - 3))
    graph.add_nodes_from(range(NODES))
    upper = 2.5 * sp.triu(nx.to_scipy_sparse_array(graph, dtype=float))
    if weights == "unequal":
        upper.data = np.random.default_rng(0).uniform(0.5, 1.5, upper.nnz)
    return sp.csr_array(upper + upper.T)


def dense(entries, kind):
    edges, strength = entries.toarray(), entries.sum(axis=0)
    if kind == "adjacency":
        return edges
    scales = np.where(strength > 0, strength, 1) ** -0.5 if "normalized" in kind else np.ones(NODES)
    return scales[:, None] * (np.diag(strength) - edges) * scales


@pytest.fixture(scope="module", params=["equal", "unequal"])
def graphs(request, tmp_path_factory):
    entries = adjacency(request.param)
    with_tiles = tiled(entries, tmp_path_factory.mktemp("plans") / "graph.zarr", 200)
    return entries, {"memory": ld.read_graph(entries), "tiles": with_tiles}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(operator, "_CHUNK_WORK", 40)
    monkeypatch.setattr(plans, "_CHUNKS_AT_ONCE", 5)


def bundles(plan, vector):
    """The state for one vector, with its halo still empty, and each row's ``R``."""
    own = operator_of(plan)
    scales = own.by_row(own.degrees**-0.5)
    bundle = np.zeros((len(own.nodes) + len(plan.receives.slots), 1, 1))
    bundle[: len(own.nodes), 0, 0] = scales * vector[own.nodes]
    return {"messages": bundle, "previous": np.zeros_like(bundle)}, scales


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("source", ["memory", "tiles"])
@pytest.mark.parametrize("count", [1, 3, 40])
def test_blocks_that_exchange_their_halos_multiply_by_the_matrix(graphs, source, kind, count):
    entries, matrix = graphs[0], Matrix(rows_of_graph(graphs[1][source]), kind)
    common = Products(matrix, lambda _: False).layout(0).partition(count).common
    assert source == "memory" or max(one.size for one in common.values()) == count + 1
    blocks = [plans.plan_block(Block(k, count, matrix, {}, common, None)) for k in range(count)]
    vector, product = np.random.default_rng(1).normal(size=NODES), np.full(NODES, np.nan)
    states, scales = zip(*(bundles(plan, vector) for plan in blocks), strict=True)
    for sender, receiver in np.ndindex(count, count):
        sent = states[sender]["messages"][blocks[sender].sends.of(receiver)]
        states[receiver]["messages"][blocks[receiver].receives.of(sender)] = sent
    sums = 0
    for own, state, scale in zip(map(operator_of, blocks), states, scales, strict=True):
        sums += multiply(own, Scaling.of(own, None, 0, 1), state)
        product[own.nodes] = state["messages"][: len(scale), 0, 0] / scale
        assert len(own.weights) == 1 or matrix.rows.uniform_weight is None
    expected = dense(entries, kind) @ vector
    np.testing.assert_allclose(product, expected, atol=1e-11)
    np.testing.assert_allclose(sums[:, 0], [expected @ vector, expected @ expected])


def test_threads_that_share_a_product_change_no_bit(graphs):
    matrix = Matrix(rows_of_graph(graphs[1]["memory"]), "normalized-laplacian")
    plan = Products(matrix, lambda _: True).plan_whole(Block(0, 1, matrix, {}, {}, None))
    own, vector, found = operator_of(plan), np.random.default_rng(1).normal(size=NODES), []
    assert len(own.chunks) > 5 * operator._CHUNKS_PER_THREAD
    for threads in 1, 2, 5:
        state = bundles(plan, vector)[0]
        sums = multiply(own._replace(threads=threads), Scaling.of(own, None, 1, 2), state, 2001)
        found.append(np.r_[sums.ravel(), state["messages"].ravel()])
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found[1:], found[:1] * 2)


def test_a_thread_that_fails_with_a_chunk_ends_the_wait_of_the_others(graphs, monkeypatch):
    matrix = Matrix(rows_of_graph(graphs[1]["memory"]))
    plan = Products(matrix, lambda _: True).plan_whole(Block(0, 1, matrix, {}, {}, None))
    own = operator_of(plan)._replace(threads=2)
    advance, calls = operator._advance, itertools.count()

    def fail_once(*arguments):
        if next(calls) == 0:
            arguments[5][operator._TAKEN] += 1
            raise MemoryError
        return advance(*arguments)

    monkeypatch.setattr(operator, "_advance", fail_once)
    with pytest.raises(MemoryError):
        multiply(own, Scaling.of(own, None, 0, 0.01), bundles(plan, np.ones(NODES))[0], 3)


def test_a_single_vector_gets_all_threads_and_its_own_width(graphs, monkeypatch):
    advance, seen = operator._advance, set()

    def spy(own, scaling, previous, *rest):
        seen.add((own.threads, previous.shape[1]))
        return advance(own, scaling, previous, *rest)

    monkeypatch.setattr(operator, "_advance", spy)
    monkeypatch.setattr(workers, "cpu_count", lambda: 3)
    ld.spectral_density(graphs[0], [0.5, 1.0], eta=0.3, matrix="normalized-laplacian", vectors=1)
    assert seen == {(3, 1)}


@pytest.mark.parametrize("cap", [None, Cap(1.0, 30.0)])
def test_a_sketch_by_the_compiled_product_has_the_ends_of_the_spectrum(graphs, cap, monkeypatch):
    monkeypatch.setattr(lanczos, "_KERNEL_ENTRIES", 0)
    matrix = Matrix(rows_of_graph(graphs[1]["memory"]), "laplacian")
    sketches = lanczos.sketches_of_rows(matrix, matrix.whole(), cap)
    rows, scales = cap.applied_to(matrix.whole()) if cap else (matrix.whole(), 0)
    low, high = np.linalg.eigvalsh(rows.edges.toarray() + np.diag(rows.diagonal))[[0, -1]]
    assert 0 <= low - sketches[0].low + 1e-9 < 0.02 * (high - low)
    assert 0 <= sketches[0].high - high < 0.02 * (high - low)
    assert sketches[-1].shares.sum() == pytest.approx(np.mean(1 - scales**2))


def test_the_order_brings_the_neighbors_of_a_shuffled_lattice_together():
    lattice = nx.to_scipy_sparse_array(nx.disjoint_union(*[nx.grid_2d_graph(30, 30)] * 2))
    shuffle = np.random.default_rng(0).permutation(1800)
    lattice = lattice[shuffle][:, shuffle]
    order = local_order(lattice.indptr, lattice.indices)
    assert sorted(order) == list(range(1800))
    assert abs(np.subtract(*lattice[order][:, order].nonzero())).max() < 4 * 30


def test_random_signs_are_uncorrelated_between_vectors_and_between_nodes():
    nodes, vectors = 1 << 16, Vectors(1 << 16, [0, 1, 2, 0], (7,), probes=1)
    signs = vectors.at(np.arange(nodes), range(4)).astype(float)
    assert (abs(signs) == 1).all()
    # The cyclic correlations of every pair of vectors, at every shift.
    spectra = np.fft.fft(signs, axis=0)
    correlations = np.fft.ifft(spectra[:, :, None] * spectra[:, None].conj(), axis=0).real
    correlations[0] -= nodes * np.eye(4)
    assert abs(correlations).max() < 6 * nodes**0.5
    assert abs(spectra).max() < 4.5 * nodes**0.5
    np.testing.assert_array_equal(vectors.at(np.array([9, 4]), [2]), signs[[9, 4], 2:3])
