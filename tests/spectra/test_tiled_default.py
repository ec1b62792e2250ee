"""The default, its audit and the check, on imported graphs that nothing loads whole."""

import dask.config
import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist import rates
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.rows import StoredRows
from loopy_dist.spectra import choose

X, ETA = np.linspace(-2, 2, 5), 0.5
CLUSTERED = nx.powerlaw_cluster_graph(1500, 2, 0.5, seed=1)
LATTICE = nx.convert_node_labels_to_integers(nx.grid_2d_graph(40, 40))


def imported(graph, folder, shards=2, seed=0, **options):
    edges = np.random.default_rng(seed).permutation(np.array(graph.edges))
    for number, some in enumerate(np.array_split(edges, shards)):
        np.savetxt(folder / f"edges-{number}.txt", some, "%d")
    with dask.config.set({"loopy-dist.tile-edges": 600}):
        stored = ld.import_graph(str(folder / "edges-*.txt"), folder / "graph.zarr", **options)
    assert rows_of_graph(stored).tiles > 3
    return stored


def eigenvalues(graph):
    return np.linalg.eigvalsh(nx.to_numpy_array(graph))


def true_error(spectrum, graph):
    truth = -(1 / (X + 1j * ETA - eigenvalues(graph)[:, None])).mean(axis=0).imag / np.pi
    return abs(spectrum.density - truth).sum() / truth.sum()


@pytest.fixture(autouse=True)
def never_whole(monkeypatch):
    monkeypatch.setattr(StoredRows, "whole", None)


@pytest.fixture(scope="module")
def clustered(tmp_path_factory):
    return imported(CLUSTERED, tmp_path_factory.mktemp("clustered"))


def test_the_default_reaches_its_aim_and_finds_its_own_grid(clustered):
    spectrum = ld.spectral_density(clustered, X, eta=ETA)
    assert true_error(spectrum, CLUSTERED) < 0.01 and spectrum.error < 0.01
    x, (low, high) = ld.spectral_density(clustered, r=0).x, eigenvalues(CLUSTERED)[[0, -1]]
    assert x[0] < low and high < x[-1] and x[-1] - x[0] < 1.1 * (high - low)


def test_the_default_weighs_the_exchange(clustered, monkeypatch):
    problems = []
    monkeypatch.setattr(choose, "choose_for_density", lambda given: problems.append(given) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ld.spectral_density(clustered, X, eta=ETA)
    (methods,) = problems
    usual = methods.regions_candidate(), methods.kpm_candidate()
    monkeypatch.setattr(rates, "STORE_WRITE_SECONDS", 1e-6)
    slow = methods.regions_candidate(), methods.kpm_candidate()
    assert all(late.seconds > 2 * soon.seconds for soon, late in zip(usual, slow, strict=True))


def test_the_audit_and_the_check_measure_a_poor_method(tmp_path):
    with pytest.warns(ld.AccuracyWarning):
        options = {"region_size": 2, "accuracy": 0.02, "eta": ETA, "blocks": 2}
        audited = ld.spectral_density(lattice := imported(LATTICE, tmp_path), X, **options)
        checked = ld.spectral_density(lattice, X, eta=ETA, region_size=2, check=True)
    for spectrum in audited, checked:
        assert spectrum.error == pytest.approx(true_error(spectrum, LATTICE), rel=0.25)


def test_regions_that_fail_their_audit_give_way_to_kpm(tmp_path, monkeypatch):
    fallback = {"method": "kpm", "reason": "second"}
    first = {"method": "regions", "region_size": 2, "reason": "first", "fallback": fallback}
    monkeypatch.setattr(choose, "choose_for_density", lambda *_: first)
    spectrum = ld.spectral_density(imported(LATTICE, tmp_path), X, eta=ETA, accuracy=0.02)
    assert spectrum.method == "kpm" and true_error(spectrum, LATTICE) < 0.02


def test_shards_workers_and_blocks_change_no_answer(clustered, tmp_path, processes):
    other = imported(CLUSTERED, tmp_path, shards=5, seed=1, client=processes)
    for options in {"region_size": 20, "tol": 1e-7, "eta": ETA}, {"vectors": 4, "eta": 4.0}:
        here = ld.spectral_density(clustered, X, **options)
        there = ld.spectral_density(other, X, client=processes, blocks=3, **options)
        np.testing.assert_allclose(there.density, here.density, rtol=1e-5)


def test_regions_resume_only_on_their_own_tiles(clustered, tmp_path):
    """Otherwise two cuts would share one curve, and the audit of the first."""
    job = {"eta": ETA, "region_size": 20, "store": tmp_path / "run.zarr"}
    with pytest.warns(ld.ConvergenceWarning):
        ld.spectral_density(clustered, X, max_sweeps=1, **job)
    with dask.config.set({"loopy-dist.tile-edges": 300}):
        other = ld.import_graph(CLUSTERED, tmp_path / "other.zarr")
    for graph in other, CLUSTERED:
        with pytest.raises(ld.InputError, match="other tiles"):
            ld.spectral_density(graph, X, **job)
    assert ld.spectral_density(clustered, X, **job).converged.all()
