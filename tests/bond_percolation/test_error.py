"""The measured error, and when it is a cause for a warning."""

import re
import warnings

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli import main
from loopy_dist.engine import sizing
from loopy_dist.engine.runner import StageRunner

pytestmark = pytest.mark.filterwarnings("error::loopy_dist.AccuracyWarning")

LATTICE = nx.convert_node_labels_to_integers(nx.grid_2d_graph(30, 30))
P = [0.1, 0.42, 0.9]


def warned(call, *arguments, **options):
    with pytest.warns(ld.AccuracyWarning, match="method='simulation'") as caught:
        result = call(*arguments, **options)
    assert [one.filename for one in caught if one.category is ld.AccuracyWarning] == [__file__]
    return result


def largest_fraction(graph, p, realizations=60):
    """By networkx."""
    rng, edges, total = np.random.default_rng(0), np.array(graph.edges), 0
    for _ in range(realizations):
        kept = nx.Graph(edges[rng.random(len(edges)) < p].tolist())
        total += max(map(len, nx.connected_components(kept)))
    return total / realizations / len(graph)


def triangles(nodes):
    return nx.Graph(nx.random_clustered_graph([(1, 1)] * nodes, seed=0))


def two_halves():
    halves = [nx.random_regular_graph(4, 300, seed=seed) for seed in range(2)]
    return nx.Graph([*nx.disjoint_union(*halves).edges, (0, 300)])


@pytest.mark.parametrize(
    ("graph", "p"),
    [
        (LATTICE, 0.42),
        (nx.watts_strogatz_graph(1500, 4, 0.1, seed=0), 0.5),
        (two_halves(), 0.7),  # its largest cluster varies as widely as at a threshold
        (nx.cycle_graph(6), 0.98),
    ],
)
def test_a_result_that_is_far_off_warns_and_says_how_far(graph, p):
    result = warned(ld.percolation, graph, p, r=1)
    gap = abs(result.giant_fraction[0] - largest_fraction(graph, p))
    assert result.error == pytest.approx(gap, rel=0.35)
    assert f"about {result.error:.2g}, at p = {p}" in repr(result)


def test_the_power_grid_warns(data):
    result = warned(ld.percolation, data / "graphs" / "power.graph", 0.6, r=1)
    assert result.error == pytest.approx(0.51 - 0.20, abs=0.06)


@pytest.mark.parametrize("nodes", [60, 300, 3000])
@pytest.mark.parametrize(
    "make",
    [
        triangles,
        lambda nodes: nx.random_regular_graph(3, nodes, seed=0),
        lambda nodes: nx.gnm_random_graph(nodes, 2 * nodes, seed=0),
    ],
)
def test_a_rounded_threshold_is_no_cause_for_alarm(make, nodes):
    result = ld.percolation(make(nodes), r=1)
    assert result.error > 0.02 and "rounded threshold" in repr(result)


def test_away_from_the_threshold_a_random_graph_has_a_small_error():
    assert (
        0 < ld.percolation(nx.random_regular_graph(3, 3000, seed=0), [0.2, 0.8], r=1).error < 0.005
    )


@pytest.mark.parametrize(
    "graph",
    [
        nx.balanced_tree(2, 5),
        nx.barbell_graph(8, 2),  # its pieces are sampled
        nx.disjoint_union(nx.path_graph(40), nx.cycle_graph(6)),
    ],
)
def test_no_giant_cluster_by_the_structure_is_no_error(graph):
    result = ld.percolation(graph, [0.5, 1], r=1)
    assert result.error == 0 and result.giant_fraction == pytest.approx(0, abs=1e-4)


def test_the_audit_names_a_wrong_node_where_the_totals_are_right():
    """Messages circle in a small grid, and so take it for a part of the giant cluster."""
    graph = nx.disjoint_union(nx.grid_2d_graph(5, 5), nx.random_regular_graph(4, 5000, seed=0))
    nx.add_path(graph, [0, 5025, 5026, 25])
    assert ld.percolation(graph, 0.6, r=0, local=[30]).error < 0.01
    with pytest.warns(ld.AccuracyWarning) as caught:
        result = ld.percolation(graph, 0.6, r=1, seeds=[30], influence=True)
    for name in "risk", "probability of being in the giant cluster":
        pattern = (
            f"the {name} is furthest off.*? node (\\d+): ([.\\d]+) against a simulated ([.\\d]+)"
        )
        node, own, simulated = re.search(pattern, str(caught[0].message)).groups()
        assert int(node) < 25 and float(own) > 0.8 and float(simulated) < 0.3
    assert result.error < 0.01 and "the influence is furthest off" in repr(result)


def test_the_plot_shows_the_audit_only_where_it_disagrees():
    result = warned(ld.percolation, LATTICE, P, r=1)
    (marks,) = (line for line in result.plot().lines if len(line.get_xdata()) == 1)
    assert marks.get_xdata()[0] == 0.42
    assert marks.get_ydata()[0] == pytest.approx(largest_fraction(LATTICE, 0.42), rel=0.25)
    right = ld.percolation(nx.random_regular_graph(3, 3000, seed=0), [0.2, 0.8], r=1)
    assert "audit" not in str(right.plot().get_legend_handles_labels()[1])


def test_flagged_points_are_not_measured():
    with pytest.warns(ld.ConvergenceWarning):
        result = ld.percolation(LATTICE, 0.42, max_sweeps=1)
    assert result.error is None and "not measured: no point converged" in repr(result)


def test_a_simulation_has_its_standard_error():
    result = ld.percolation(LATTICE, P, realizations=100)
    assert result.error == result.stderr.max() > 0
    assert ld.percolation(LATTICE, P, realizations=1).error is None
    with pytest.warns(ld.AccuracyWarning, match="more realizations"):
        ld.percolation(two_halves(), 0.6, realizations=10)


def test_the_error_is_stored_and_is_the_same_on_any_workers(tmp_path, processes):
    error = warned(ld.percolation, LATTICE, P, r=1).error
    result = warned(
        ld.percolation, LATTICE, P, r=1, store=tmp_path / "run", client=processes, blocks=2
    )
    result.save(tmp_path / "saved.zarr")
    submitted = ld.submit(
        ld.percolation, LATTICE, P, r=1, store=tmp_path / "sent", client=processes
    )
    for other in (
        result,
        warned(ld.percolation, LATTICE, P, r=1, store=tmp_path / "run"),
        warned(submitted.result),
        ld.load(tmp_path / "run"),
        ld.load(tmp_path / "saved.zarr"),
    ):
        assert other.error == pytest.approx(error, abs=2e-4)


def test_a_run_that_stopped_in_its_audit_resumes_there(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StageRunner, "map", lambda *_: 1 / 0)
        ld.percolation(LATTICE, P, r=1, store=tmp_path)
    assert ld.Run(tmp_path).status()["points_done"] == len(P)
    assert warned(ld.percolation, LATTICE, P, r=1, store=tmp_path).error > 0.3


def test_points_that_carry_on_are_measured_again(tmp_path):
    with pytest.warns(ld.ConvergenceWarning):
        assert ld.percolation(LATTICE, [0, 0.42], max_sweeps=4, store=tmp_path).error < 0.01
    assert warned(ld.percolation, LATTICE, [0, 0.42], r=1, store=tmp_path).error > 0.3


def test_an_audit_from_before_further_sweeps_is_made_again(tmp_path, monkeypatch):
    with pytest.warns(ld.ConvergenceWarning):
        assert ld.percolation(LATTICE, 0.42, max_sweeps=1, store=tmp_path).error is None
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StageRunner, "map", lambda *_: 1 / 0)
        ld.percolation(LATTICE, 0.42, r=1, store=tmp_path)
    assert warned(ld.percolation, LATTICE, 0.42, r=1, store=tmp_path).error > 0.3


def test_without_room_for_the_audit_a_check_can_measure_the_error(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(sizing, "fits_whole", lambda *_: False)
        result = ld.percolation(LATTICE, P, r=1, store=tmp_path)
    assert result.error is None and "not measured" in repr(result)
    result = warned(ld.percolation, LATTICE, P, r=1, check=True, store=tmp_path)
    assert result.error == np.abs(result.giant_fraction - result.check.giant_fraction).max()


def test_the_command_warns_once_and_says_that_weights_are_ignored(tmp_path):
    path = tmp_path / "lattice.txt"
    path.write_text("".join(f"{one} {other} 2.5\n" for one, other in LATTICE.edges))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        finished = CliRunner().invoke(main, ["percolation", str(path), "--weight", "3", "-r", "1"])
    assert finished.exit_code == 0
    assert finished.stderr.count("Warning: the giant fraction is off by") == 1
    assert finished.stderr.count("weights are ignored") == 1


def test_the_check_compares_nodes(tmp_path):
    graph = nx.gnm_random_graph(1000, 1500, seed=0)
    result = ld.percolation(graph, [0.6, 0.8], r=1, local=[900, 4, 77], check=True, max_size=2)
    result.save(tmp_path / "saved.zarr")
    for one in (result, ld.load(tmp_path / "saved.zarr")):
        assert one.check.nodes.tolist() == [900, 4, 77]
        gap = np.abs(one.local_giant_probability - one.check.local_giant_probability)
        assert 0 < gap.max() < 0.05
        assert f"{gap.mean(axis=0).max():.2g} on average over 3 nodes" in " ".join(
            repr(one).split()
        )
    assert result.to_xarray()["check_local_size_distribution"].shape == (3, 2, 3)


def test_the_check_samples_very_many_nodes(monkeypatch):
    monkeypatch.setattr("loopy_dist.bond_percolation.reference._MOST_NODE_VALUES", 40)
    result = ld.percolation(
        nx.gnm_random_graph(1000, 1500, seed=0), 0.7, r=1, local=True, check=True
    )
    own = result.local_giant_probability[result.check.nodes]
    assert own.shape == (20, 1) and "20 sampled nodes" in " ".join(repr(result).split())
    np.testing.assert_allclose(own, result.check.local_giant_probability, atol=0.06)


@pytest.mark.parametrize("node", [2, 9, 50])
def test_an_influence_too_rare_for_the_audit_to_see_is_no_alarm(node):
    graph = nx.random_regular_graph(4, 300, seed=0)
    p = np.linspace(0.1, 0.24, 15)
    result = ld.percolation(graph, p, r=1, seeds=[1], influence=True, local=[node])
    assert "the influence is furthest off" in repr(result)
