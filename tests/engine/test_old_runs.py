"""Run stores of every format version open, and resume."""

import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from tests.engine.faults import contents

FIXTURES = Path(__file__).parent.parent / "fixtures"
BOW_TIE = nx.Graph(["ab", "bc", "ca", "cd", "de", "ec"])
X, ETA = np.linspace(-2, 3, 12), 0.3


def spectrum(store):
    return ld.spectral_density(BOW_TIE, X, eta=ETA, r=1, local=["e", "c"], store=store)


def percolation(store):
    return ld.percolation(
        BOW_TIE, [0, 0.5, 1], max_size=5, local=True, check=True, realizations=50, store=store
    )


def test_a_finished_run_of_version_1(store, script):
    shutil.copytree(FIXTURES / "finished-run-v1.zarr", store)
    before = contents(store)
    for result in ld.load(store), percolation(store):
        assert result.nodes.tolist() == list("abcde") and result.exact
        np.testing.assert_allclose(result.mean_cluster_size[[0, 2]], [1, 5])
        alone = [1 / 4, 1 / 4, 1 / 16, 1 / 4, 1 / 4]
        np.testing.assert_allclose(result.local_size_distribution[:, 1, 1], alone)
        assert (result.method, result.check.method) == ("neighborhoods", "simulation")
    assert contents(store) == before and not script.steps


def test_an_interrupted_run_of_version_1(store, script):
    shutil.copytree(FIXTURES / "interrupted-run-v1.zarr", store)
    assert ld.Run(store).status() == {"state": "interrupted", "points_done": 8, "points": 12}
    result = spectrum(store)
    assert len({point for order in script.orders for point in order.columns}) == 4
    values, vectors = np.linalg.eigh(nx.to_numpy_array(BOW_TIE))
    exact = vectors**2 @ (ETA / np.pi / ((X - values[:, None]) ** 2 + ETA**2))
    assert result.local_density == pytest.approx(exact[[4, 2]], rel=1e-3)
    assert result.density == pytest.approx(exact.mean(axis=0), rel=1e-3)
