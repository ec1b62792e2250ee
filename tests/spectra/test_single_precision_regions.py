"""Regions in single precision, against the same job in double precision."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.spectra.regions import method
from loopy_dist.spectra.regions.model import RegionModel
from tests.graph.tiled import tiled
from tests.spectra.magnetic import with_random_phases

GRAPH = nx.powerlaw_cluster_graph(500, 3, 0.6, seed=0)
REAL = nx.to_scipy_sparse_array(GRAPH, dtype=float)
X = np.r_[-30, np.arange(-3, 6.1, 0.5)]  # the integers are where pivots are smallest

pytestmark = pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")


@pytest.fixture
def kinds(monkeypatch):
    """The types of the messages that are swept, where no graph is too small."""
    seen, begin = set(), RegionModel.begin

    def noting(*arguments):
        state = begin(*arguments)
        seen.add(state["messages"].dtype.name)
        return state

    monkeypatch.setattr(RegionModel, "begin", noting)
    monkeypatch.setattr(method, "_WORTH_COMPILING", 0)
    return seen


@pytest.mark.parametrize(
    ("edges", "matrix", "blocks", "tile_edges"),
    [
        (REAL, "adjacency", 1, None),
        (REAL, "laplacian", 4, None),
        (REAL, "adjacency", 3, 400),
        (with_random_phases(GRAPH), "adjacency", 2, None),
    ],
)
def test_it_is_within_tol(edges, matrix, blocks, tile_edges, kinds, tmp_path):
    graph = tiled(edges, tmp_path / "graph", tile_edges) if tile_edges else edges
    job = {"eta": 0.1, "region_size": 60, "matrix": matrix, "local": True}
    single = ld.spectral_density(graph, X, blocks=blocks, groups=np.arange(500) % 3, **job)
    assert kinds == {"float32"} and single.converged.all()
    kinds.clear()
    double = ld.spectral_density(graph, X, tol=1e-8, **job)
    assert kinds == {"float64"}
    errors = np.abs(single.local_density - double.local_density).mean(axis=0)
    assert (errors <= 1e-3 * double.density).all()
    np.testing.assert_allclose(single.group_density[1], double.local_density[1::3].mean(0), 1e-3)


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
def test_the_bound_holds_at_its_limit(kinds, monkeypatch):
    job = {"eta": 0.045, "region_size": 60, "max_sweeps": 2, "local": True}
    single = ld.spectral_density(REAL, X, **job)
    assert kinds == {"float32"}
    monkeypatch.setattr(method, "_WORTH_COMPILING", np.inf)
    double = ld.spectral_density(REAL, X, **job)
    errors = np.abs(single.local_density - double.local_density).mean(axis=0) / double.density
    assert 0 < errors.max() < 1e-3 / 30


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"eta": 0.01, "region_size": 60},
        {"eta": 1, "tol": 1e-6, "region_size": 60},
        {"eta": 0.1, "method": "exact"},
    ],
)
def test_a_small_eta_a_tight_tol_or_an_exact_result_keeps_double(options, kinds):
    ld.spectral_density(nx.grid_2d_graph(40, 40), X, max_sweeps=2, **options)
    assert kinds == {"float64"}
