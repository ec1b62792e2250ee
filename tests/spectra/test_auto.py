import json
import logging

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli import main
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.spectra import choose
from loopy_dist.spectra.choose import choose_for_density
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.problem import Problem

X = np.linspace(-4, 8, 101)
SIDE = 30


@pytest.fixture(scope="module")
def cube():
    return ld.read_graph(nx.to_scipy_sparse_array(nx.grid_graph([SIDE] * 3)))


@pytest.fixture
def notes():
    handler, messages = logging.Handler(logging.WARNING), []
    handler.emit = lambda record: messages.append(record.getMessage())
    log.addHandler(handler)
    yield messages
    log.removeHandler(handler)


def problem_of(graph, eta=0.05, selected=None):
    problem = Problem(Matrix(rows_of_graph(graph)), X + 1j * eta, 1e-3, 0, selected)
    return Methods(problem, lambda _: True)


def method_for(problem):
    return choose_for_density(problem)["method"]


def error_of(spectrum, eigenvalues):
    exact = -(1 / (spectrum.x + 1j * spectrum.eta - eigenvalues[:, None])).mean(axis=0).imag / np.pi
    return abs(spectrum.density - exact).sum() / exact.sum()


def cube_eigenvalues():
    line = 2 * np.cos(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1))
    return np.add.outer(np.add.outer(line, line), line).ravel()


def test_pgp_is_solved_exactly(data):
    found = ld.spectral_density(data / "graphs/PGPgiantcompo.graph", X, eta=0.01)
    assert found.method == "exact" and found.exact
    assert error_of(found, np.loadtxt(data / "reference/pgp-adjacency-eigenvalues.txt")) < 1e-8


@pytest.mark.filterwarnings("error")
def test_a_social_network_takes_regions_once_they_pass_their_audit(data):
    graph = ld.read_graph(data / "graphs/cond-mat.net").largest_component()
    found = ld.spectral_density(graph, np.linspace(0, 20, 101), eta=0.05, matrix="laplacian")
    error = error_of(found, np.loadtxt(data / "reference/cond-mat-laplacian-eigenvalues.txt"))
    assert found.method == "regions"
    assert error / 3 < found.error < min(0.01, 3 * error)


def test_a_lattice_takes_kpm_on_any_workers(cube, processes):
    found = ld.spectral_density(cube, X, eta=0.05, client=processes)
    assert found.method == "kpm"
    assert error_of(found, cube_eigenvalues()) < 0.012
    np.testing.assert_allclose(ld.spectral_density(cube, X, eta=0.05).density, found.density, 1e-10)


def test_regions_are_tried_with_a_fallback_at_hand(cube):
    chosen = choose_for_density(problem_of(cube, eta=0.002))
    assert chosen["method"] == "regions" and chosen["fallback"]["method"] in ("exact", "kpm")


def test_every_node_never_takes_kpm_but_a_few_nodes_may(cube):
    chosen = choose_for_density(problem_of(cube, selected=np.arange(SIDE**3)))
    assert chosen.get("fallback", chosen)["method"] == "exact"
    assert method_for(problem_of(cube, selected=np.arange(3))) in ("exact", "kpm")


def test_a_miss_that_no_other_method_can_mend_is_announced(cube, notes, monkeypatch):
    monkeypatch.setattr(choose, "INSTANT_FOR_NODES", 0)
    monkeypatch.setattr(choose, "_PATIENCE", 0)
    monkeypatch.setattr(choose, "_MUCH_FASTER", 1)
    with pytest.warns(ld.AccuracyWarning, match="off by about") as warned:
        found = ld.spectral_density(cube, X[::8], eta=0.05, local=True)
    assert len(warned) == 1 and warned[0].filename == __file__
    assert found.method == "regions" and found.local_error.mean() > 0.05
    assert 1 / 3 < found.error / error_of(found, cube_eigenvalues()) < 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("accuracy", [0.003, 0.05])
def test_accuracy_sets_the_aim(cube, accuracy):
    found = ld.spectral_density(cube, X, eta=0.1, accuracy=accuracy)
    assert accuracy / 10 < error_of(found, cube_eigenvalues()) < 1.2 * accuracy
    assert found.error < accuracy == found.parameters["accuracy"]


@pytest.mark.parametrize("accuracy", [0, -0.01, 1, 5, np.nan, "1%", True])
def test_an_accuracy_that_is_no_fraction_is_refused(accuracy):
    with pytest.raises(ld.InputError, match="accuracy"):
        ld.spectral_density(nx.path_graph(3), accuracy=accuracy)


def test_an_eta_too_small_for_kpm_takes_another_method(cube):
    methods = problem_of(cube, eta=1e-9)
    assert methods.kpm_candidate() == ("kpm", np.inf, np.inf, False, False)
    assert method_for(methods) == "exact"


def test_a_graph_too_large_for_the_caller_is_refused(cube, monkeypatch, tmp_path):
    monkeypatch.setattr(choose, "free_memory", lambda: 1e6)
    with pytest.raises(ld.InputError, match=r"whole graph.*r=1"):
        ld.spectral_density(cube, X, eta=0.05)
    cube.save(path := tmp_path / "cube.zarr")
    info = json.loads(CliRunner().invoke(main, ["info", str(path), "--json"]).stdout)["spectrum"]
    assert not any(one["fits"] for one in info["methods"] if "r" not in one)


def test_the_stored_choice_is_resumed(cube, tmp_path):
    first = ld.spectral_density(cube, X, eta=0.2, store=tmp_path / "run.zarr")
    again = ld.spectral_density(cube, X, eta=0.2, store=tmp_path / "run.zarr", check=True)
    assert again.method == first.method and again.check is not None
    np.testing.assert_array_equal(again.density, first.density)
