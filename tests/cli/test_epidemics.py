"""Sites, weights, presence, seeds and the ``threshold`` command."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from tests.cli.test_commands import run, table
from tests.reference.epidemics import enumerate_states

CONTACTS = [("ann", "bo", 3), ("bo", "007", 1), ("007", "ann", 2), ("007", "=di", 5)]


def test_an_outbreak_among_weighted_contacts():
    graph = nx.Graph()
    graph.add_weighted_edges_from(CONTACTS)
    nx.write_weighted_edgelist(graph, "contacts.txt")
    Path("vaccines.csv").write_text("person,susceptible\n007,0.25\nbo,0.9\n")
    flags = (
        "--weights-as contacts --present vaccines.csv --seeds ann,=di --range 0.2 0.6 --points 2"
    )
    options = {"weights_as": "contacts", "present": {"007": 0.25, "bo": 0.9}}
    risk = enumerate_states(graph, [0.2, 0.6], ["ann", "=di"], **options).risk
    found = table(run(f"percolation contacts.txt {flags}"))
    np.testing.assert_allclose(found.outbreak_size, risk.sum(axis=0))
    run(f"percolation contacts.txt {flags} --influence --out risks.zarr --plot risks.png")
    saved = ld.load("risks.zarr")
    by_label = dict(zip(saved.nodes, saved.local_infection_probability, strict=True))
    np.testing.assert_allclose([by_label[node] for node in graph], risk)
    assert saved.local_influence.shape == (4, 2)


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("0 0.5\n99 1\n", "", "line 2"),
        ("0 0.5\n1 half\n", "", "line 2: the chance 'half'"),
        ("O 0\n1 0\n", "", "line 1"),
        ("0 50\n", "", "[0, 1]"),
        ("node,present\n", "", "lists no node"),
        ("0 1\n", "--seeds 3,99", "99"),
        ("0 1\n", "--weights-as contacts", "unweighted"),
        ("0 1\n", "--influence", "--influence"),
        ("0 1\n", "--out present.csv --overwrite", "present.csv"),
    ],
)
def test_bad_input(text, flags, cause):
    Path("present.csv").write_text(text)
    assert cause in run(f"percolation karate.txt --present present.csv {flags}", 2).stderr
    assert Path("present.csv").read_text() == text


@pytest.mark.parametrize(
    "text",
    [
        "name;chance\n1;0,5\n2;0,75\n",
        "Chances in 2020\n\nnode,age,present\n2,40,.75\n1,7,.5\n",
        ",id,p\n0,1.0,0.5\n1,2.0,0.75\n",
        ",0\n1,0.5\n2,0.75\n",
        "# a comment\n1  0.5\n2 \t0.75\n",
    ],
)
def test_a_table_of_chances_takes_what_an_edge_list_takes(text):
    Path("edges.txt").write_text("1 2\n2 3\n")
    Path("present.csv").write_text(text, encoding="utf-16")
    run("percolation edges.txt --present present.csv --range 0 0 --points 1 --out a.zarr --local")
    assert ld.load("a.zarr").local_mean_cluster_size[:, 0] == pytest.approx([0.5, 0.75, 1])


def test_the_simulated_threshold_and_the_transition():
    nx.write_edgelist(
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(40, 40)), "lattice.txt", data=False
    )
    found = run("threshold lattice.txt --accuracy 0.02")
    assert float(found.stdout) == pytest.approx(0.5, abs=0.02) and "peaks" in found.stderr
    curves = table(run("percolation lattice.txt --transition --realizations 100"))
    assert ((curves["p"] > 0.4) & (curves["p"] < 0.6)).sum() > 25
    assert "cannot be used" in run("percolation lattice.txt --transition --points 5", 2).stderr


def test_the_threshold_is_printed_and_kept():
    nx.write_edgelist(nx.petersen_graph(), "petersen.txt", data=False)
    printed = run("threshold petersen.txt -r 1 --kind site --store run.zarr").stdout
    assert float(printed) == pytest.approx(0.5) and run("export run.zarr").stdout == printed
    assert "finished" in run("status run.zarr").stdout
    assert "one number" in run("export run.zarr --out threshold.csv", 2).stderr
    assert float(run("threshold karate.txt -r 0 --max-sweeps 3", 3).stdout) > 0
