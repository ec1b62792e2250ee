"""The ``function`` command, ``--groups`` and ``--bulk``."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from tests.cli.test_commands import GRID, KARATE, run, table

LAPLACIAN = nx.laplacian_matrix(nx.karate_club_graph(), weight=None).toarray()


def test_a_heat_trace_and_one_nodes_return_probability():
    values, vectors = np.linalg.eigh(LAPLACIAN)
    heat, command = np.exp(-np.outer(values, [0.5, 2])), "function karate.txt heat --t 0.5 --t 2"
    np.testing.assert_allclose(table(run(f"{command} --matrix laplacian")).trace, heat.sum(axis=0))
    run(f"{command} --matrix laplacian --node 5 --out heat.zarr --plot heat.png")
    np.testing.assert_allclose(ld.load("heat.zarr").diagonal[0], vectors[5] ** 2 @ heat)


def test_a_singular_function_is_bad_input():
    assert "singular" in run("function karate.txt log", 2).stderr


def test_groups_come_from_a_table():
    rows = "".join(f"{node},{'=odd' if node % 2 else 'even, too'!r}\n" for node in range(34))
    Path("groups.csv").write_text("node,club\n" + rows.replace("'", '"'))
    found = table(run(f"spectrum karate.txt {GRID} --groups groups.csv"))
    np.testing.assert_allclose(found["density_=odd"], KARATE[1::2].mean(axis=0))
    np.testing.assert_allclose(found["density_even, too"], KARATE[::2].mean(axis=0))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("0 a\n99 b\n", "line 2"), ("0 a\n0 b\n", "another value"), ("0 a\n", "group"), ("", "empty")],
)
def test_a_bad_table_of_groups(text, cause):
    Path("groups.txt").write_text(text)
    assert cause in run(f"spectrum karate.txt {GRID} --groups groups.txt", 2).stderr


def test_the_bulk_leaves_out_a_hub():
    nx.write_edgelist(nx.wheel_graph(400), "wheel.txt", data=False)
    assert "--bulk" in run("spectrum wheel.txt --matrix laplacian").stderr
    found = table(run("spectrum wheel.txt --matrix laplacian --bulk --points 50"))
    assert len(found) == 50 and found.x.min() < 1 and 5 < found.x.max() < 6
