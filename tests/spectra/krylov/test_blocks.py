"""KPM where no process holds the matrix: a model on blocks."""

import dask.config
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.engine import sizing
from loopy_dist.spectra import sample
from loopy_dist.spectra.krylov import estimates, method
from loopy_dist.spectra.krylov.chebyshev import ChebyshevModel
from tests.engine import faults

X = np.linspace(0, 4, 9)
JOB = {"eta": 1.0, "matrix": "laplacian", "vectors": 4}


def with_hubs():
    graph = nx.powerlaw_cluster_graph(600, 2, 0.5, seed=1)
    graph.add_edges_from((0, node) for node in range(1, 600, 2))
    graph.add_nodes_from([600, 601])
    upper = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float))
    upper.data = np.random.default_rng(0).uniform(0.5, 1.5, upper.nnz)
    return sp.csr_array(upper + upper.T)


MATRIX = with_hubs()
LAPLACIAN = np.diag(MATRIX.sum(axis=0)) - MATRIX.toarray()


@pytest.fixture
def capped(monkeypatch):
    monkeypatch.setattr(method, "_WORTH_CAPPING_SECONDS", 0)


@pytest.fixture
def script(monkeypatch):
    return faults.Script(monkeypatch.setattr)


@pytest.fixture
def large(tmp_path, monkeypatch, capped):
    """A saved graph that counts as too large to load, so that its cap comes from a sample."""
    monkeypatch.setattr(sample, "_LARGEST_LOADED", 0)
    ld.read_graph(MATRIX).save(tmp_path / "graph.zarr")
    return ld.read_graph(tmp_path / "graph.zarr")


def models(script):
    calls = [step.calls[0] for step in script.steps if step.order]
    return [call.arguments[1].model for call in calls]


def test_workers_without_room_for_the_matrix_get_the_same_from_blocks(capped, monkeypatch, script):
    whole = ld.spectral_density(MATRIX, X, **JOB)
    assert not script.orders
    monkeypatch.setattr(sizing, "fits_whole", lambda *_: False)
    divided = ld.spectral_density(MATRIX, X, blocks=3, **JOB)
    assert any(model.expansion.cap for model in models(script))
    np.testing.assert_allclose(divided.density, whole.density, rtol=2e-4)


def test_single_nodes_equal_the_dense_inverse(large):
    rows, options = [601, 5, 77], JOB | {"eta": 8.0, "blocks": 2}
    found = ld.spectral_density(large, X, local=rows, **options)
    inverses = [np.linalg.inv((x + 8j) * np.eye(602) - LAPLACIAN) for x in X]
    expected = np.array([inverse[rows, rows] for inverse in inverses]).T
    np.testing.assert_allclose(found.local_resolvent.imag, expected.imag, rtol=1e-3)


def test_a_cap_that_only_the_sample_can_bear_is_raised(tmp_path, monkeypatch, capped, script):
    """A large clique's rows are long, but its eigenvalues lie on the grid."""
    graph = nx.disjoint_union(nx.cycle_graph(8000), nx.complete_graph(200))
    nx.add_star(graph, range(8200, 8500))
    for hub in range(0, 40, 10):
        graph.add_edges_from((hub, leaf) for leaf in range(8201, 8500))
    monkeypatch.setattr(sample, "_LARGEST_LOADED", 0)
    monkeypatch.setattr(sample, "_SAMPLED_ENTRIES", 30_000)
    ld.read_graph(graph).save(tmp_path / "graph.zarr")
    x = np.linspace(-1.5, 0.5, 5)
    found = ld.spectral_density(tmp_path / "graph.zarr", x, eta=0.6, vectors=4)
    swept = models(script)
    assert swept[0].cap and swept[0].cap != swept[-1].expansion.cap
    exact = ld.spectral_density(graph, x, eta=0.6, method="exact")
    assert (abs(found.density - exact.density) < 5 * found.stderr).all()


def test_an_interval_that_is_too_narrow_is_widened(large, monkeypatch):
    right, plain = ld.spectral_density(large, X, **JOB), estimates.first_harmless

    def too_narrow(*arguments):
        cap, sketch = plain(*arguments)
        return cap, sketch._replace(high=0.8 * sketch.high)

    monkeypatch.setattr(estimates, "first_harmless", too_narrow)
    np.testing.assert_allclose(ld.spectral_density(large, X, **JOB).density, right.density, 2e-3)


def in_the_moments(step):
    return step.order and isinstance(step.calls[0].arguments[1].model, ChebyshevModel)


def test_an_interrupted_run_carries_on_in_the_middle_of_its_moments(large, script, tmp_path):
    expected = ld.spectral_density(large, X, blocks=2, **JOB)
    script.steps.clear()

    def interrupt(step):
        raise OSError("the disk is full")

    script.once(lambda step: in_the_moments(step) and faults.after_checkpoint(step), interrupt)
    options = JOB | {"blocks": 2, "store": tmp_path / "run.zarr"}
    with dask.config.set({"loopy-dist.checkpoint-seconds": 0}), pytest.raises(ld.RunError):
        ld.spectral_density(large, X, **options)
    script.steps.clear()
    found = ld.spectral_density(large, X, **options)
    assert script.orders[0].restore and isinstance(models(script)[0], ChebyshevModel)
    np.testing.assert_array_equal(found.density, expected.density)
    assert [path.name for path in faults.contents(tmp_path / "run.zarr/scratch")] == ["zarr.json"]


def test_a_killed_worker_changes_nothing(large, script, processes):
    options = JOB | {"eta": 12.0}
    expected = ld.spectral_density(large, X, **options)
    script.once(lambda step: in_the_moments(step) and step.order.number > 5, faults.kill_worker)
    found = ld.spectral_density(large, X, client=processes, blocks=4, **options)
    assert script.has_struck
    np.testing.assert_allclose(found.density, expected.density, rtol=1e-5)
    processes.wait_for_workers(2)


@pytest.mark.parametrize("height", [1e4, -1e4])
def test_an_impurity_outside_the_sample_is_capped(height, tmp_path, monkeypatch, capped, script):
    chain = sp.diags_array([np.ones(2999)] * 2, offsets=[-1, 1]).tolil()
    chain[2500, 2500] = height
    monkeypatch.setattr(sample, "_LARGEST_LOADED", 0)
    monkeypatch.setattr(sample, "_SAMPLED_ENTRIES", 1000)
    ld.read_graph(chain.tocsr()).save(tmp_path / "graph.zarr")
    ld.spectral_density(tmp_path / "graph.zarr", [-1, 1], eta=1, vectors=4)
    assert models(script)[-1].steps < 100
