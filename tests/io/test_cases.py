"""Small files that stand for a kind of fault each: read rightly, or refused for the right cause."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli import main
from tests.io.support import edges_of

CASES = Path(__file__).parent / "cases"
SIX_NODES = [(0, 1), (0, 2), (0, 5), (1, 2), (2, 3), (3, 4), (4, 5)]
TREES = ["oak", "elm", "ash", "fir", "yew", "bay"]


def plain(pairs):
    return {tuple(sorted(pair, key=str)): 1 for pair in pairs}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("dense-rows-reordered.csv", {}, plain((f"n{a + 1}", f"n{b + 1}") for a, b in SIX_NODES)),
        ("dense-pandas-default-index.csv", {}, plain((TREES[a], TREES[b]) for a, b in SIX_NODES)),
        (
            "dense-small-triangle.csv",
            {"symmetrize": "max"},
            {(0, 0): 2, (0, 1): 5, (0, 3): 1, (1, 2): 3, (2, 2): 4, (2, 3): 7},
        ),
        ("short-contacts.dat", {"columns": (2, 3)}, plain([(1, 2), (2, 3), (3, 4), (1, 4)])),
        ("attribute-named-source.gexf", {}, plain([(1, 2), (2, 3), (3, 4)])),
        ("attribute-named-type.gexf", {"symmetrize": "max"}, plain(["ab", "bc"])),
        ("logical-stored-false.mat", {}, plain([(0, 1), (0, 2), (1, 2)])),
        ("out.removed-edge", {}, {(2, 3): 1}),
        ("out.removed-edge", {"weight": None}, {(2, 3): 1}),
        ("two-relations.net", {}, plain([(1, 2), (2, 3)])),
        (
            "multilayer-extended.edges",
            {"columns": (1, 3), "weight": 5},
            {(1, 2): 3, (1, 3): 2, (2, 3): 1, (1, 4): 5},
        ),
        (
            "adjacency-list.txt",
            {"format": "adjacency-list"},
            plain(nx.read_adjlist(CASES / "adjacency-list.txt", nodetype=int).edges),
        ),
        ("prefixed-csr.npz", {}, plain(SIX_NODES)),
        ("ring.tar.gz", {}, plain([(1, 2), (1, 3), (2, 3)])),
        ("hermitian-real.mtx", {}, {(1, 1): 1, (1, 2): -1}),
    ],
)
def test_read(name, options, expected):
    assert edges_of(ld.read_graph(CASES / name, **options)) == expected


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("dense-truncated.csv", {}, "4 rows for 6 columns"),
        ("dense-empty-diagonal.csv", {}, "the diagonal's cell is empty"),
        ("dense-nan-diagonal.csv", {}, "the diagonal's cell is 'NaN'"),
        ("complex-triplets.txt", {}, "ambiguous.*complex.*weight=3.*weight=None"),
        ("hashtags.txt", {}, "'#cats' may start a comment or be a label"),
        ("short-contacts.dat", {}, r"ambiguous.*columns=\(2, 3\)"),
        ("attribute-named-type.gexf", {}, "directed.*symmetrize"),
        ("multilayer-extended.edges", {}, r"columns=\(1, 3\) and weight=5"),
        ("multilayer-extended.edges", {"weight": None}, r"columns=\(1, 3\)"),
        ("tiny.rsa", {}, "Harwell-Boeing"),
        ("adjacency-list.txt", {}, "adjacency list; pass format='adjacency-list'"),
    ],
)
def test_refused(name, options, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.read_graph(CASES / name, **options)


def test_repeated_matrix_entries_add_up_as_in_scipy():
    matrix = ld.read_graph(path := CASES / "assembled-duplicates.mtx").matrix.toarray()
    assert np.array_equal(matrix, scipy.io.mmread(path, spmatrix=False).toarray())
    assert np.allclose(np.linalg.eigvalsh(matrix), [0, 1, 3])


def test_merged_relations_are_noted(capsys):
    ld.read_graph(CASES / "two-relations.net")
    assert "the relations 1, 2 are merged" in capsys.readouterr().err


@pytest.mark.parametrize("matrix", ["normalized-laplacian", "laplacian"])
def test_self_loops_are_noted_where_networkx_keeps_them(capsys, matrix):
    ld.spectral_density(CASES / "self-loops.txt", [0.5], eta=0.1, matrix=matrix, method="exact")
    is_noted = "unlike networkx's: 2 self-loops dropped" in capsys.readouterr().err
    assert is_noted == (matrix == "normalized-laplacian")


@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.Graph])
def test_percolation_notes_that_parallel_edges_count_once(capsys, kind):
    ld.percolation(nx.read_edgelist(CASES / "parallel-edges.txt", create_using=kind), [0.5])
    assert ("Parallel edges count once" in capsys.readouterr().err) == (kind is nx.MultiGraph)


def test_a_command_names_the_cure_as_flags():
    result = CliRunner().invoke(main, ["info", str(CASES / "multilayer-extended.edges")])
    assert result.exit_code != 0
    assert "--columns 1 3; --weight 5" in result.output + str(result.exception)
