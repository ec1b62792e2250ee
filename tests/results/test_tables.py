"""Tables and pictures of the results on nodes and edges, from Python and from commands."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import loopy_dist as ld
from loopy_dist.cli.commands import main

GRAPH = nx.relabel_nodes(nx.karate_club_graph(), lambda node: f"n{node}" if node else "=1+1")


@pytest.fixture(scope="module")
def function():
    return ld.matrix_function(GRAPH, "exp", [0.1, 0.2], edges=True)


def test_the_three_tables(function):
    assert function.to_pandas().trace.tolist() == function.trace.tolist()
    nodes = function.to_pandas("nodes").set_index(["node", "t"])
    assert list(nodes) == ["diagonal", "local_error", "converged"] and len(nodes) == 68
    assert nodes.diagonal["=1+1", 0.2] == function.diagonal[0, 1]
    edges = function.to_pandas("edges").set_index(["source", "target", "t"])
    assert edges.edge_values[(*function.edges[5], 0.1)] == function.edge_values[5, 0]
    spectrum = ld.spectral_density(GRAPH, [0, 1], eta=0.5, local=["n3"])
    assert (
        spectrum.to_pandas("nodes").local_resolvent.tolist() == spectrum.local_resolvent[0].tolist()
    )
    with pytest.raises(ld.InputError, match="nothing for single edges"):
        spectrum.to_pandas("edges")
    with pytest.raises(ld.InputError, match="table"):
        spectrum.to_pandas("node")


def test_a_csv_file_says_how_to_get_what_it_leaves_out(function, tmp_path, capsys):
    function.save(tmp_path / "trace.csv")
    notes = capsys.readouterr().err
    assert 'to_pandas("nodes")' in notes and 'to_pandas("edges")' in notes


def test_edges_survive_saving(function, tmp_path):
    function.save(tmp_path / "saved.zarr")
    loaded = ld.load(tmp_path / "saved.zarr")
    pd.testing.assert_frame_equal(loaded.to_pandas("edges"), function.to_pandas("edges"))
    assert repr(loaded) == repr(function)


def test_a_centrality_is_drawn_by_rank(function):
    found = ld.matrix_function(GRAPH, "exp", local=True)
    (line,) = found.plot(Figure().add_subplot()).lines
    np.testing.assert_array_equal(line.get_ydata(), np.sort(found.diagonal[:, 0])[::-1])
    (median,) = function.plot_nodes(Figure().add_subplot()).lines
    np.testing.assert_allclose(median.get_ydata(), np.median(function.diagonal, axis=0))
    few = ld.percolation(GRAPH, [0.2, 0.5], local=["n1", "n2"])
    lines = few.plot_nodes(Figure().add_subplot()).lines
    np.testing.assert_array_equal([one.get_ydata() for one in lines], few.local_giant_probability)
    resistances = ld.effective_resistance(GRAPH)
    assert (
        resistances.plot(Figure().add_subplot()).lines[0].get_ydata()[0]
        == resistances.resistance.max()
    )
    with pytest.raises(ld.InputError, match="nothing for single nodes"):
        resistances.plot_nodes()


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.txt").write_text("a b\nb c\nc =d\n=d a\nx y\n")
    return lambda words: CliRunner().invoke(main, words.split())


def test_the_resistance_command(command, tmp_path):
    table = pd.read_csv(io.StringIO(command("resistance ring.txt --plot r.png").stdout))
    assert list(table) == ["source", "target", "resistance", "edge_error"]
    assert sorted(table.resistance.round(9)) == [0.75] * 4 + [1] and "'=d" in table.target.tolist()
    (tmp_path / "pairs.csv").write_text("source,target\na,x\nb,a\nb,a\n")
    finished = command("resistance ring.txt --pair a c --pairs pairs.csv --edges-out r.csv")
    assert finished.exit_code == 0 and not finished.stdout
    np.testing.assert_allclose(pd.read_csv("r.csv").resistance, [1, np.inf, 0.75, 0.75])
    (tmp_path / "pairs.csv").write_text("a b\nb q\n")
    refused = command("resistance ring.txt --pairs pairs.csv")
    assert refused.exit_code == 2 and "line 2" in refused.stderr and "'q'" in refused.stderr


@pytest.mark.parametrize("first", ["q a", "from to\nq a", "from to\nq r"])
def test_an_unknown_first_pair_is_not_taken_for_a_title(first, command, tmp_path):
    (tmp_path / "pairs.txt").write_text(f"{first}\na b\n")
    refused = command("resistance ring.txt --pairs pairs.txt")
    assert refused.exit_code == 2 and "'q' is no node" in refused.stderr


def test_the_flags_for_edges(command):
    assert command("function ring.txt exp --edges").exit_code == 2
    words = (
        "function ring.txt exp --t 1 --t 2 --edges-out e.csv --plot n.png --plot-nodes --store run"
    )
    assert command(words).exit_code == 0
    table = pd.read_csv("e.csv").set_index(["source", "target", "t"])
    assert table.edge_values["x", "y", 2] == pytest.approx(np.sinh(2)) and len(table) == 10
    assert command("export run --edges-out again.csv").exit_code == 0
    assert pd.read_csv("again.csv").equals(pd.read_csv("e.csv"))
    assert command(words).exit_code == 2  # nothing is overwritten
