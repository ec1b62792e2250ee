from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.engine.launch import run_temporary
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import Findings
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.krylov import method
from loopy_dist.spectra.krylov.estimates import Sampling, estimate_trace
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.problem import Problem

X = np.linspace(-4, 6, 41)


def adjacency(graph):
    return nx.to_scipy_sparse_array(graph, dtype=float, weight=None)


KARATE = adjacency(nx.karate_club_graph())
CLUSTERED = adjacency(nx.powerlaw_cluster_graph(1000, 2, 0.5, seed=1))


def local_resolvent(matrix, z):
    values, vectors = np.linalg.eigh(matrix.toarray())
    return vectors**2 @ (1 / (z - values[:, None]))


def density(matrix, z):
    return -(1 / (z - np.linalg.eigvalsh(matrix.toarray())[:, None])).mean(axis=0).imag / np.pi


def analysis_of(matrix, z):
    problem = Problem(Matrix(rows_of_graph(ld.read_graph(matrix))), z, 1e-3, 0, None)
    return Methods(problem, lambda _: True).kpm


def totals(analysis, stage):
    return run_temporary(stage, analysis.problem.matrix, RunOptions())


AWKWARD = {
    "karate": KARATE,
    "zero": sp.csr_array((3, 3)),
    "one node": sp.csr_array([[2.0]]),
    "one eigenvalue": 1.5 * sp.eye_array(20),
    "zero rows": sp.block_diag([KARATE, sp.csr_array((5, 5))]),
    "blocks": sp.block_diag([adjacency(nx.cycle_graph(7))] * 4 + [-KARATE]),
    "star": adjacency(nx.star_graph(150)),
}


@pytest.mark.parametrize("eta", [1.0, 0.05, np.geomspace(0.003, 3, len(X))])
@pytest.mark.parametrize("name", AWKWARD)
def test_every_node_is_within_tol_at_every_point(name, eta):
    found = ld.spectral_density(AWKWARD[name], X, eta=eta, method="kpm", local=True)
    expected = local_resolvent(AWKWARD[name], X + 1j * eta)
    np.testing.assert_allclose(found.local_resolvent.imag, expected.imag, rtol=1.2e-3)
    np.testing.assert_allclose(found.resolvent, expected.mean(axis=0), rtol=2e-3)
    assert not found.exact


@pytest.mark.parametrize("x", [-1e9, -30.0, -4.49, 6.72, 6.73, 6.8, 1e5])
def test_a_lone_point_at_or_beyond_the_ends(x):
    found = ld.spectral_density(KARATE, [x], eta=0.01, method="kpm")
    np.testing.assert_allclose(found.density, density(KARATE, x + 0.01j), rtol=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e8)])
def test_scale_and_shift_change_nothing(scale, shift):
    moved = scale * KARATE + shift * sp.eye_array(34)
    found = ld.spectral_density(moved, scale * X + shift, eta=0.1 * scale, method="kpm")
    np.testing.assert_allclose(found.density * scale, density(KARATE, X + 0.1j), rtol=1e-3)


def test_a_smaller_tol_is_honored():
    found = ld.spectral_density(KARATE, X, eta=0.1, method="kpm", tol=1e-10)
    np.testing.assert_allclose(found.density, density(KARATE, X + 0.1j), rtol=1e-9)


def test_the_standard_error_is_calibrated():
    graph, expected = ld.read_graph(CLUSTERED), density(CLUSTERED, X + 0.1j)
    runs = [ld.spectral_density(graph, X, eta=0.1, vectors=48, seed=seed) for seed in range(40)]
    scores = np.array([(found.density - expected) / found.stderr for found in runs])
    assert 0.92 < scores.std() < 1.12
    assert abs(scores.mean()) < 0.1
    assert 0.92 < (abs(scores) < 2).mean() < 0.975


def test_the_standard_error_covers_truncation_where_all_vectors_agree():
    matrix = sp.diags_array([-1.0, 0.3, 2.0])
    found = ld.spectral_density(matrix, X, eta=0.05, vectors=8)
    assert (abs(found.density - density(matrix, X + 0.05j)) <= 3 * found.stderr).all()
    assert (found.stderr < 2e-3 * found.density).all()


def test_the_default_number_of_vectors_gives_one_percent():
    found = ld.spectral_density(CLUSTERED, X, eta=0.1, method="kpm")
    expected = density(CLUSTERED, X + 0.1j)
    assert 0.003 < abs(found.density - expected).sum() / expected.sum() < 0.011
    assert 0.005 < found.error < 0.01


def test_an_ensemble_does_not_share_its_vectors():
    random, x = np.random.default_rng(0), np.linspace(-4, 4, 21)
    lattice = adjacency(nx.grid_2d_graph(12, 12))
    ensemble = [lattice + sp.diags_array(random.uniform(-0.5, 0.5, 144)) for _ in range(50)]
    found = [ld.spectral_density(one, x, eta=0.1, vectors=8).density for one in ensemble]
    errors = np.array(found) - [density(one, x + 0.1j) for one in ensemble]
    apparent = errors.std(axis=0, ddof=1) / np.sqrt(len(ensemble))
    assert abs(errors.mean(axis=0)).sum() < 1.3 * apparent.sum()


def test_more_vectors_follow_a_forecast_that_was_too_low(monkeypatch):
    analysis = analysis_of(CLUSTERED, X + 0.1j)
    monkeypatch.setattr(method.KpmAnalysis, "one_vector", (np.ones(len(X)), np.zeros(len(X))))
    found = totals(analysis, analysis.method_stage())
    assert found["stderr"].sum() < 0.0101 * -found["resolvent"].imag.sum() / np.pi


def vectors_taken(analysis, most, shortfall=None):
    sampling, counts = Sampling((0,), 8, most, 1e-9, 0), []

    def compute(runner):
        counts.append(estimate_trace(runner, analysis.expansion, sampling, shortfall).vectors)
        return Findings({"done": np.array(True)})

    totals(analysis, analysis.stage(compute, 0, ""))
    return counts


def test_no_vectors_are_added_against_an_error_that_they_cannot_lower():
    matrix = sp.diags_array(np.linspace(-1, 1, 5000))
    analysis = analysis_of(matrix, X + 0.1j).on_grid(X + 0.1j, tol=0.1)
    assert vectors_taken(analysis, 1000) == [8]


def test_no_vectors_are_added_against_a_shortfall_that_is_mostly_bias():
    analysis = analysis_of(CLUSTERED, X + 0.1j)
    assert vectors_taken(analysis, 500, lambda trace: 2 + trace.stderr.max()) == [8]


def test_bounds_that_are_too_narrow_are_widened():
    analysis = analysis_of(KARATE, X + 0.1j)
    analysis.expansion = replace(analysis.expansion, low=-4.4, high=2.0)
    found = -totals(analysis, analysis.method_stage())["resolvent"].imag / np.pi
    np.testing.assert_allclose(found, density(KARATE, X + 0.1j), rtol=1e-3)


@pytest.mark.parametrize("vectors", [None, 5, 37])
def test_the_number_of_threads_changes_nothing(vectors, monkeypatch):
    def resolvent_on(threads):
        monkeypatch.setattr(StageRunner, "threads", threads)
        return ld.spectral_density(CLUSTERED, X, eta=0.2, method="kpm", vectors=vectors).resolvent

    alone = resolvent_on(1)
    for threads in (2, 7, 64):
        np.testing.assert_allclose(resolvent_on(threads), alone, 1e-12)


def test_worker_processes_give_the_same(processes):
    options = {"eta": 0.2, "vectors": 40, "local": [700, 3]}
    found = ld.spectral_density(CLUSTERED, X, client=processes, **options)
    alone = ld.spectral_density(CLUSTERED, X, eta=0.2, vectors=40)
    np.testing.assert_allclose(found.resolvent, alone.resolvent, rtol=1e-12)
    expected = local_resolvent(CLUSTERED, X + 0.2j)[[700, 3]]
    np.testing.assert_allclose(found.local_resolvent.imag, expected.imag, rtol=1e-3)


def test_an_absurdly_small_eta_is_refused():
    with pytest.raises(ld.InputError, match=r"moments.*raise eta"):
        ld.spectral_density(KARATE * 1e8, X, eta=0.05, method="kpm")


def test_too_many_nodes_are_refused(monkeypatch):
    monkeypatch.setattr(method, "_MOST_NODE_SECONDS", 0.01)
    with pytest.raises(ld.InputError, match="one by one"):
        ld.spectral_density(CLUSTERED, X, eta=0.05, method="kpm", local=True)
