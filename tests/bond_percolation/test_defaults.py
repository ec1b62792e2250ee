"""The method that a plain call takes, its threshold, and the grid that resolves a transition."""

import math
import warnings

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import loopy_dist as ld
from loopy_dist.engine import sizing
from tests.repeats import slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KARATE = nx.Graph(nx.karate_club_graph().edges)


def simulated_by_scipy(graph, chance, seed_row, realizations):
    """The mean of the largest cluster's share, and each node's risk. ``chance`` maps weights."""
    rng, edges = np.random.default_rng(1), graph.matrix.tocoo()
    chances = chance(edges.data) * (edges.row < edges.col)
    giant, risk = 0, 0
    for _ in range(realizations):
        kept = edges.copy()
        kept.data = rng.random(edges.nnz) < chances
        kept.eliminate_zeros()
        label = connected_components(kept, directed=False)[1]
        giant += np.bincount(label).max() / len(label)
        risk += label == label[seed_row]
    return giant / realizations, risk / realizations


def infectious(data):
    return ld.read_graph(data / "formats" / "out.sociopatterns-infectious", duplicates="sum")


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "simulation"),
        ({"realizations": 500}, "simulation"),
        ({"check": True}, "simulation"),
        ({"r": 1}, "neighborhoods"),
        ({"max_neighborhood": 9}, "neighborhoods"),
        ({"samples": 4}, "neighborhoods"),
        ({"tol": 1e-5}, "neighborhoods"),
        ({"max_sweeps": 500}, "neighborhoods"),
    ],
)
def test_an_option_implies_its_method(options, method):
    assert ld.percolation(KARATE, 0.02, **options).method == method


def test_message_passing_is_taken_exactly_where_it_is_exact():
    taken = []
    for seed in range(60):
        graph = nx.gnm_random_graph(9, 6 + seed % 5, seed=seed)
        is_exact = all(
            nx.density(graph.subgraph(part)) == 1 for part in nx.biconnected_components(graph)
        )
        result = ld.percolation(graph, 0.5)
        assert result.exact == is_exact == (result.method == "neighborhoods")
        taken.append(is_exact)
    assert 10 < sum(taken) < 50


def test_a_path_is_simulated_only_if_its_messages_would_not_converge():
    graph, distance = nx.path_graph(5000), np.arange(1, 5000)
    result = ld.percolation(graph, [0.5, 0.98])
    sizes = 1 + 2 * (result.p[:, None] ** distance) @ (1 - distance / 5000)
    np.testing.assert_allclose(result.mean_cluster_size, sizes, rtol=1e-3)
    result = ld.percolation(graph, [0.5, 1])
    assert result.method == "simulation" and result.giant_fraction[1] == 1


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (nx.path_graph(150), {"p": [0.999, 1], "influence": True}),
        (nx.path_graph(440), {"p": [0.999, 1]}),
        (nx.path_graph(30), {"p": 0.5, "max_size": 1200}),
        (nx.Graph((i, j) for i in range(3000) for j in range(i + 1, i - i % 3 + 4)), {}),
    ],
    ids=["deep path", "deeper path", "long distribution", "chain of cliques"],
)
def test_the_default_converges_where_messages_would_be_exact(graph, options):
    assert ld.percolation(graph, **options).converged.all()


def test_without_room_for_a_simulation_messages_are_passed(monkeypatch):
    monkeypatch.setattr(sizing, "fits_whole", lambda *_: False)
    result = ld.percolation(KARATE, 0.5)
    assert result.method == "neighborhoods" and "would not fit" in repr(result)
    assert ld.percolation_threshold(KARATE) == ld.percolation_threshold(KARATE, r=1)


@pytest.mark.parametrize(("first", "method"), [(None, "simulation"), (3, "neighborhoods")])
def test_a_repeated_call_may_change_its_sweeps(tmp_path, first, method):
    for sweeps in first, 5000, None:
        with warnings.catch_warnings(action="ignore"):
            result = ld.percolation(KARATE, 0.3, max_sweeps=sweeps, store=tmp_path)
        assert result.method == method
    assert result.converged.all()


@pytest.mark.parametrize(
    ("name", "file"), [("pgp", "PGPgiantcompo.graph"), ("cond-mat", "cond-mat.net")]
)
def test_the_default_curves_of_real_networks(data, name, file):
    path = data / "reference" / f"{name}-percolation-simulated.csv"
    _, giant, size = np.loadtxt(path, delimiter=",", skiprows=1).T
    result = ld.percolation(ld.read_graph(data / "graphs" / file).largest_component())
    np.testing.assert_allclose(result.giant_fraction, giant, atol=0.003)
    np.testing.assert_allclose(result.mean_cluster_size, size, rtol=0.04, atol=0.04)


@pytest.mark.parametrize(("file", "p"), [slow("PGPgiantcompo.graph", 0.3), ("power.graph", 0.7)])
def test_every_nodes_risk(data, file, p):
    graph = ld.read_graph(data / "graphs" / file)
    result = ld.percolation(graph, p, seeds=[graph.nodes[7]], local=True)
    giant, risk = simulated_by_scipy(graph, lambda _: p, 7, 4000)
    assert result.giant_fraction[0] == pytest.approx(giant, abs=0.01)
    np.testing.assert_allclose(result.local_infection_probability[:, 0], risk, atol=0.05)


def test_an_outbreak_among_contacts(data):
    graph = infectious(data)
    result = ld.percolation(graph, 0.05, weights_as="contacts", seeds=[graph.nodes[7]], local=True)
    _, risk = simulated_by_scipy(graph, lambda contacts: 1 - 0.95**contacts, 7, 4000)
    assert result.outbreak_size[0] == pytest.approx(risk.sum(), rel=0.08)
    np.testing.assert_allclose(result.local_infection_probability[:, 0], risk, atol=0.05)


@pytest.mark.parametrize(
    ("graph", "kind", "known", "within"),
    [
        (nx.grid_2d_graph(40, 40), "bond", 0.5, 0.02),
        (nx.grid_2d_graph(63, 63), "site", 0.5927, 0.02),
        (nx.triangular_lattice_graph(60, 120), "bond", 2 * math.sin(math.pi / 18), 0.015),
        (nx.random_regular_graph(5, 20_000, seed=0), "bond", 0.25, 0.015),
    ],
)
def test_known_thresholds(graph, kind, known, within):
    assert ld.percolation_threshold(graph, kind=kind) == pytest.approx(known, abs=within)


def test_the_thresholds_of_real_networks(data):
    found = ld.percolation_threshold(infectious(data), weights_as="contacts")
    assert found == pytest.approx(0.027, abs=0.003)
    # The mean size has a higher peak at 0.3, where the giant cluster has 29% of the nodes.
    path = data / "reference" / "pgp-percolation-simulated.csv"
    p, _, size = np.loadtxt(path, delimiter=",", skiprows=1).T
    found = ld.percolation_threshold(data / "graphs" / "PGPgiantcompo.graph")
    assert found == pytest.approx(p[size[p < 0.15].argmax()], abs=0.015)


def test_other_components_do_not_hide_the_threshold(processes, tmp_path):
    graph = nx.disjoint_union_all([nx.grid_2d_graph(40, 40), *[nx.path_graph(100)] * 100])
    found = ld.percolation_threshold(graph, client=processes, store=tmp_path)
    assert found == pytest.approx(0.5, abs=0.02) and ld.load(tmp_path) == found


def test_a_simulated_threshold_may_be_infinite():
    assert ld.percolation_threshold(nx.empty_graph(3)) == math.inf
    assert ld.percolation_threshold(nx.grid_2d_graph(40, 40), present=[0.4] * 1600) == math.inf


@pytest.mark.parametrize(
    ("graph", "kind"), [(nx.complete_graph(50), "site"), (nx.star_graph(50), "bond")]
)
def test_the_threshold_is_zero_if_any_p_gives_a_giant_cluster(graph, kind):
    assert ld.percolation_threshold(graph, kind=kind) == 0
    assert (np.diff(ld.percolation(graph, "transition", kind=kind).p) > 0).all()


@pytest.mark.parametrize("options", [{}, {"r": 0}])
def test_the_transition_is_resolved_where_the_default_grid_misses_it(options, caplog):
    caplog.set_level("INFO", "loopy_dist")
    graph = nx.random_regular_graph(101, 1000, seed=0)  # with a threshold of 0.01
    ld.percolation(graph, **options)
    assert "p='transition'" in caplog.text
    result = ld.percolation(graph, "transition", **options)
    assert result.p[0] < 0.008 and result.giant_fraction[0] < 0.02
    assert result.giant_fraction[-1] > 0.9 and np.diff(result.giant_fraction).max() < 0.08


def test_a_grid_that_resolves_the_transition_gets_no_note(caplog):
    caplog.set_level("INFO", "loopy_dist")
    ld.percolation(nx.random_regular_graph(3, 1000, seed=0), realizations=300, kind="site")
    ld.percolation(KARATE)
    assert "transition" not in caplog.text


def test_a_transition_can_be_stored_and_repeated(tmp_path):
    first, again = (ld.percolation(KARATE, "transition", store=tmp_path) for _ in range(2))
    np.testing.assert_array_equal(first.p, again.p)
    np.testing.assert_array_equal(first.giant_fraction, ld.load(tmp_path).giant_fraction)
