"""`.local_error` of percolation, against a long independent simulation."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld

GRAPH, P = nx.connected_watts_strogatz_graph(600, 6, 0.05, seed=0), [0.45, 0.6]


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
@pytest.mark.parametrize("seeds", [None, [0]])
@pytest.mark.parametrize("options", [{"realizations": 300}, {"r": 0}], ids=["simulation", "r=0"])
def test_the_stated_error_is_near_the_true_one(options, seeds, tmp_path):
    name = "local_infection_probability" if seeds else "local_giant_probability"
    truth = getattr(
        ld.percolation(GRAPH, P, seeds=seeds, local=True, realizations=20_000, seed=1), name
    )
    rows = np.random.default_rng(0).permutation(600)
    found = ld.percolation(GRAPH, P, seeds=seeds, local=rows, store=tmp_path / "run", **options)
    true = abs(getattr(found, name) - truth[rows])
    ratios = found.local_error.mean(axis=0) / true.mean(axis=0)
    assert ((ratios > 1 / 3) & (ratios < 3)).all()
    assert np.corrcoef(found.local_error.ravel(), true.ravel())[0, 1] > 0.2
    np.testing.assert_array_equal(ld.load(tmp_path / "run").local_error, found.local_error)
    assert "at the worst node" in repr(found)


def test_it_is_zero_where_exact():
    found = ld.percolation(nx.path_graph(9), P, seeds=[0], local=True)
    assert found.exact and found.local_error.shape == (9, 2) and not found.local_error.any()
