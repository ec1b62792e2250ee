"""The paper's two networks, against 20,000 realizations of an independent simulation."""

import numpy as np
import pytest

import loopy_dist as ld
from tests.repeats import slow

FILES = {"pgp": "PGPgiantcompo.graph", "cond-mat": "cond-mat.net"}


def graph_and_reference(data, name):
    graph = ld.read_graph(data / "graphs" / FILES[name]).largest_component()
    path = data / "reference" / f"{name}-percolation-simulated.csv"
    return graph, np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    ("name", "r", "giant_error", "size_error"),
    [
        ("pgp", 1, 0.02, 0.26),
        slow("pgp", 2, 0.008, 0.1),
        slow("cond-mat", 1, 0.02, 0.26),
        ("cond-mat", 2, 0.008, 0.1),
    ],
)
def test_message_passing_follows_the_simulation(data, name, r, giant_error, size_error):
    graph, table = graph_and_reference(data, name)
    p, giant, size = table[[7, 9, 12, 16, 21, 27, 33, 39]].T  # from 0.16 to 0.8
    result = ld.percolation(graph, p, r=r)
    assert result.converged.all()
    np.testing.assert_allclose(result.giant_fraction, giant, atol=giant_error, rtol=0)
    np.testing.assert_allclose(result.mean_cluster_size, size, rtol=size_error)


def test_the_simulations_agree(data):
    graph, table = graph_and_reference(data, "pgp")
    p, giant, size = table.T
    result = ld.percolation(graph, p, realizations=500)
    assert (np.abs(result.giant_fraction - giant) < 4.5 * result.stderr).all()
    assert (np.abs(result.mean_cluster_size - size) < 4.5 * result.mean_cluster_size_stderr).all()
