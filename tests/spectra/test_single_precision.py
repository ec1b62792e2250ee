"""Messages in single precision, against the same job in double precision."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.spectra.neighborhoods import method

GRAPH, X = triangle_graph(600), np.array([-30, -3, -2, -1, 0, 0.5, 2, 5, 7])


@pytest.fixture
def kinds(monkeypatch):
    """The types of the messages that are swept, where no graph is too small."""
    seen, sweep = set(), method.NeighborhoodModel.sweep

    def noting(model, plan, phase, points, state, coefficients):
        seen.add(state["messages"].dtype.name)
        return sweep(model, plan, phase, points, state, coefficients)

    monkeypatch.setattr(method.NeighborhoodModel, "sweep", noting)
    monkeypatch.setattr(method, "_FEWEST_MESSAGES", 0)
    return seen


@pytest.mark.parametrize("blocks", [1, 5])
@pytest.mark.parametrize("matrix", ["adjacency", "laplacian"])
def test_it_is_within_tol(matrix, blocks, kinds):
    job = {"eta": 0.1, "r": 1, "matrix": matrix, "local": True, "max_sweeps": 5000}
    single = ld.spectral_density(GRAPH, X, tol=1e-3, blocks=blocks, **job)
    assert kinds == {"float32"} and single.converged.all()
    kinds.clear()
    double = ld.spectral_density(GRAPH, X, tol=1e-7, **job)
    assert kinds == {"float64"}
    errors = np.abs(single.local_density - double.local_density).mean(axis=0)
    assert (errors <= 1e-3 * double.density).all()


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
def test_the_bound_holds_at_its_limit(kinds, monkeypatch):
    job = {"eta": 0.012, "r": 1, "max_sweeps": 30, "local": True}
    single = ld.spectral_density(GRAPH, X[1:], **job)
    assert kinds == {"float32"}
    monkeypatch.setattr(method, "_FEWEST_MESSAGES", np.inf)
    double = ld.spectral_density(GRAPH, X[1:], **job)
    errors = np.abs(single.local_density - double.local_density).mean(axis=0) / double.density
    assert 0 < errors.max() < 1e-3 / 30


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{"eta": 1e-3}, {"eta": 1e-6, "tol": 0.5}, {"eta": 1, "tol": 1e-6}]
)
def test_a_tiny_eta_or_a_tight_tol_keeps_double(options, kinds):
    ld.spectral_density(GRAPH, X, r=1, max_sweeps=2, **options)
    assert kinds == {"float64"}


def test_an_exact_result_keeps_its_digits(kinds):
    tree = nx.random_labeled_tree(300, seed=0)
    assert ld.spectral_density(tree, X, eta=0.5, r=1).exact
    assert kinds == {"float64"}


def test_a_point_that_only_rounding_moves_stays_converged():
    history = np.zeros((400, 5, 2))
    history[:, 1] = -1
    history[:, 2] = np.column_stack([np.maximum(0.7 ** np.arange(400), 1e-7), np.full(400, 1e-7)])
    history[:, 2, 1] *= 50  # quiet too, but it never showed that it was dying out
    assert not method.has_converged(history, 1e-3, 0).any()
    assert method.has_converged(history, 1e-3, 1e-5).tolist() == [True, False]
