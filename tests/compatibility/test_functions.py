"""`spectral_density` and `percolation`, against dense eigenvectors and enumeration."""

import logging

import networkx as nx
import numpy as np
import pytest
from pytest import approx

import loopy_dist as ld
from tests.compatibility import support as true
from tests.compatibility.support import BOW_TIE, ETA, KARATE, P, X

CUBIC = nx.LCF_graph(30, [-13, -9, 7, -7, 9, 13], 5)  # no loop has fewer than 8 edges


def spectrum(graph=KARATE, **options):
    return ld.spectral_density(graph, X, eta=ETA, **options)


@pytest.mark.parametrize("matrix", ["adjacency", "laplacian", "normalized-laplacian"])
@pytest.mark.parametrize(
    ("graph", "options", "method"),
    [
        (KARATE, {}, "exact"),
        (KARATE, {"method": "exact"}, "exact"),
        (KARATE, {"method": "regions", "region_size": 34}, "regions"),
        (BOW_TIE, {"method": "neighborhoods"}, "neighborhoods"),
        (nx.cycle_graph(4), {"r": 2}, "neighborhoods"),
    ],
)
def test_exact_spectra(graph, options, method, matrix):
    result = spectrum(graph, matrix=matrix, local=True, tol=1e-9, **options)
    resolvent = true.local_resolvent(graph, matrix=matrix)
    assert isinstance(result, ld.Spectrum) and result.method == method
    assert result.x.tolist() == X.tolist() and isinstance(result.eta, float) and result.eta == ETA
    assert result.local_resolvent == approx(resolvent)
    assert result.resolvent == approx(resolvent.mean(axis=0))
    assert result.local_density == approx(-resolvent.imag / np.pi)
    assert result.density == approx(true.density(graph, matrix=matrix))
    assert result.nodes.tolist() == list(graph)
    assert result.exact is True and result.stderr is None and result.check is None
    assert result.converged.tolist() == [True] * len(X) and result.sweeps.shape == X.shape
    sizes = {"graph_nodes": len(graph), "graph_edges": len(graph.edges)}
    assert result.parameters.items() >= {"method": method, "matrix": matrix, **sizes}.items()
    assert result.parameters.items() >= options.items()


def test_a_spectrums_defaults():
    result = ld.spectral_density(KARATE)
    values = np.linalg.eigvalsh(nx.to_numpy_array(KARATE))
    assert len(result.x) == 200 and result.x[0] <= values[0] and values[-1] <= result.x[-1]
    assert np.diff(result.x) == approx(result.eta)
    assert result.density == approx(true.density(KARATE, result.x, result.eta))
    assert result.nodes is None and result.local_density is None and result.local_resolvent is None
    assert not result.sweeps.any()


def test_one_eta_per_point_and_chosen_nodes():
    x, eta = [2, -1, 0.5], [0.1, 0.2, 0.4]
    result = ld.spectral_density(graph=BOW_TIE, x=x, eta=eta, local=["e", "c"])
    assert result.eta.tolist() == eta and result.nodes.tolist() == ["e", "c"]
    assert result.local_density == approx(true.local_density(BOW_TIE, x, eta)[[4, 2]])


@pytest.mark.parametrize(
    "options",
    [{"r": 0}, {"r": 1, "blocks": 3}, {"r": 6, "max_neighborhood": 3}, {"region_size": 4}],
)
def test_message_passing_without_loops_gives_the_kesten_mckay_law(options):
    result = spectrum(CUBIC, tol=1e-6, **options)
    z = X + 1j * ETA
    message = (z - np.sqrt(z - 8**0.5) * np.sqrt(z + 8**0.5)) / 4
    assert result.resolvent == approx(1 / (z - 3 * message), rel=1e-4)
    assert result.method == ("regions" if "region_size" in options else "neighborhoods")
    assert result.exact is False and result.converged.all() and result.sweeps.min() > 0


def test_kpm_and_its_seed():
    graph = nx.cycle_graph(600)
    result = spectrum(graph, vectors=16, seed=1)
    assert result.method == "kpm" and result.parameters["vectors"] == 16
    assert (abs(result.density - true.density(graph)) < 6 * result.stderr + 1e-3).all()
    assert 0 < result.stderr.max() < 0.01 and result.exact is False
    assert result.converged.all() and not result.sweeps.any()
    assert spectrum(graph, method="kpm", vectors=16, seed=1).density == approx(result.density)
    assert spectrum(graph, vectors=16, seed=2).density != approx(result.density)


def test_a_spectrums_check():
    check = spectrum(r=0, check=True, local=True).check
    assert isinstance(check, ld.Spectrum) and check.method == "kpm"
    assert (abs(check.density - true.density(KARATE)) < 6 * check.stderr + 2e-3).all()
    rows = [list(KARATE).index(node) for node in check.nodes]
    assert rows and check.local_density == approx(true.local_density(KARATE)[rows], abs=5e-3)


def test_exact_percolation():
    result = ld.percolation(BOW_TIE, P, max_size=4, local=["e", "c"], tol=1e-9)
    sizes = true.cluster_sizes(BOW_TIE)
    assert isinstance(result, ld.Percolation) and result.method == "neighborhoods"
    assert result.p.tolist() == P.tolist() and result.nodes.tolist() == ["e", "c"]
    assert result.giant_fraction == approx(np.zeros(3), abs=1e-9)
    assert result.local_giant_probability == approx(np.zeros((2, 3)), abs=1e-9)
    assert result.mean_cluster_size == approx(true.mean_cluster_size(BOW_TIE))
    assert result.local_mean_cluster_size == approx(sizes[[4, 2]] @ np.arange(6))
    assert result.size_distribution == approx(sizes.mean(axis=0)[:, :5])
    assert result.local_size_distribution == approx(sizes[[4, 2], :, :5])
    assert result.exact is True and result.converged.all() and result.sweeps.min() > 0
    assert result.stderr is None and result.mean_cluster_size_stderr is None
    options = {"r": 1, "samples": 8, "max_size": 4, "tol": 1e-9, "seed": 0}
    assert result.parameters.items() >= {**options, "graph_nodes": 5, "graph_edges": 6}.items()


def test_percolations_defaults():
    result = ld.percolation(graph=nx.Graph([(0, 1, {"weight": 5}), (1, 1)]))
    assert result.p == approx(np.arange(1, 50) / 50)
    assert result.mean_cluster_size == approx(1 + result.p)
    absent = "nodes check size_distribution local_size_distribution local_giant_probability"
    assert all(getattr(result, name) is None for name in absent.split())
    assert result.local_mean_cluster_size is None


@pytest.mark.parametrize("options", [{"r": 0}, {"blocks": 3}, {"r": 6, "max_neighborhood": 3}])
def test_percolation_without_loops_is_that_of_the_bethe_lattice(options):
    p = np.array([0.25, 0.75])
    result = ld.percolation(CUBIC, p=p, method="neighborhoods", local=True, tol=1e-7, **options)
    giant = [0, 1 - (1 / 3) ** 3]
    assert result.giant_fraction == approx(giant, abs=1e-6) and result.exact is False
    assert result.local_giant_probability == approx(np.tile(giant, (30, 1)), abs=1e-6)
    assert result.mean_cluster_size[0] == approx((1 + p[0]) / (1 - 2 * p[0]), rel=1e-5)


def test_samples_and_their_seed():
    def size(**options):
        result = ld.percolation(nx.complete_graph(7), [0.2], r=1, **options)
        assert result.exact is False
        return result.mean_cluster_size[0]

    # The chance that k given nodes are joined among themselves, by the size of the first's cluster.
    joined = {1: 1.0}

    def chance(size, among):
        ways = np.prod([(among - i) / i for i in range(1, size)])
        return ways * joined[size] * 0.8 ** (size * (among - size))

    for k in range(2, 8):
        joined[k] = 1 - sum(chance(size, k) for size in range(1, k))
    assert size(samples=2000) == approx(sum(k * chance(k, 7) for k in range(1, 8)), rel=0.01)
    assert size(seed=1) == size(seed=1, samples=8) != size(seed=2)


def test_simulation_and_its_seed():
    def simulate(**options):
        return ld.percolation(BOW_TIE, P, method="simulation", **options)

    result = simulate(realizations=1000, local=True, max_size=2)
    check = ld.percolation(BOW_TIE, P, check=True, realizations=2000).check
    largest, rest = true.largest_and_rest(BOW_TIE)
    for found, count in (result, 1000), (check, 2000):
        assert isinstance(found, ld.Percolation) and found.method == "simulation"
        assert found.parameters["realizations"] == count and found.exact is False
        assert (abs(found.giant_fraction - largest) < 6 * found.stderr).all()
        assert (abs(found.mean_cluster_size - rest) < 6 * found.mean_cluster_size_stderr).all()
        assert found.stderr.max() < 0.01 and found.mean_cluster_size_stderr.max() < 0.02
    assert result.local_giant_probability.mean(axis=0) == approx(result.giant_fraction)
    assert result.size_distribution.sum(axis=1) == approx(1 - result.giant_fraction)
    first, again, other = (simulate(seed=seed).giant_fraction for seed in (1, 1, 2))
    assert first == approx(again) and first != approx(other)


@pytest.mark.parametrize("function", [ld.spectral_density, ld.percolation])
def test_points_that_do_not_converge_are_returned(function):
    with pytest.warns(ld.ConvergenceWarning):
        result = function(KARATE, [0.3, 0.4], r=0, max_sweeps=2)
    assert result.converged.tolist() == [False, False] and result.sweeps.tolist() == [2, 2]


@pytest.mark.parametrize("function", [ld.spectral_density, ld.percolation])
def test_progress_and_notes_go_to_standard_error(function, capsys):
    def streams(progress):
        function("bow-tie.txt", P, r=1, progress=progress)
        return capsys.readouterr()

    out, err = streams(False)
    assert not out and "5 nodes" in err
    logger = logging.getLogger("loopy_dist")
    level = logger.level
    logger.setLevel("WARNING")
    try:
        assert streams(False) == ("", "")
        out, err = streams(True)
        assert not out and "%" in err
    finally:
        logger.setLevel(level)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (ld.spectral_density, {"eta": 0}),
        (ld.spectral_density, {"matrix": "other"}),
        (ld.spectral_density, {"method": "kpm", "r": 1}),
        (ld.spectral_density, {"local": ["nobody"]}),
        (ld.percolation, {"p": [1.5]}),
        (ld.percolation, {"method": "simulation", "r": 1}),
        (ld.percolation, {"blocks": 0}),
    ],
)
def test_bad_arguments(function, options):
    with pytest.raises(ld.InputError):
        function(BOW_TIE, **options)
