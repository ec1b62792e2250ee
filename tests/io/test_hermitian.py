"""Complex matrices in files, objects, saved graphs and imports."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.rows import without_diagonal
from tests.spectra.magnetic import with_random_phases

MATRIX = with_random_phases(nx.karate_club_graph())
LISTED = MATRIX.tocoo()
TABLE = pd.DataFrame(
    {"i": LISTED.row, "j": LISTED.col, "re": LISTED.data.real, "im": LISTED.data.imag}
)
DIGRAPH = nx.from_scipy_sparse_array(MATRIX, create_using=nx.DiGraph)
WRITERS = {
    "a.npz": lambda path: sp.save_npz(path, MATRIX),
    "a.npy": lambda path: np.save(path, MATRIX.toarray()),
    "a.mat": lambda path: scipy.io.savemat(path, {"A": sp.csc_array(MATRIX)}),
    "half.mtx": lambda path: scipy.io.mmwrite(path, MATRIX, symmetry="hermitian"),
    "all.mtx": lambda path: scipy.io.mmwrite(path, MATRIX, symmetry="general"),
    "array.mtx": lambda path: scipy.io.mmwrite(path, MATRIX.toarray(), symmetry="hermitian"),
    "dense.txt": lambda path: np.savetxt(path, MATRIX.toarray()),
    "dense.csv": lambda path: pd.DataFrame(MATRIX.toarray()).to_csv(path),
    "arcs.txt": lambda path: nx.write_weighted_edgelist(DIGRAPH, path),
    "parts.csv": lambda path: TABLE.to_csv(path, index=False),
    "parts.parquet": TABLE.to_parquet,
}


def in_order(graph):
    order = np.argsort(graph.nodes)
    return graph.matrix.toarray()[np.ix_(order, order)]


@pytest.mark.parametrize("name", WRITERS)
def test_files_are_read_and_imported(name, tmp_path):
    WRITERS[name](tmp_path / name)
    graph = ld.read_graph(tmp_path / name)
    np.testing.assert_allclose(in_order(graph), MATRIX.toarray(), rtol=1e-14)
    if name != "arcs.txt":  # an import takes the two parts in columns of their own
        imported = ld.import_graph(tmp_path / name, tmp_path / "graph")
        assert rows_of_graph(imported).statistics == rows_of_graph(graph).statistics


@pytest.mark.parametrize("source", [DIGRAPH, TABLE, MATRIX.toarray().tolist()])
def test_objects(source):
    np.testing.assert_allclose(in_order(ld.read_graph(source)), MATRIX.toarray())


def test_a_saved_graph_keeps_its_phases(tmp_path):
    ld.read_graph(MATRIX).save(tmp_path / "graph")
    graph, some = ld.read_graph(tmp_path / "graph"), np.array([3, 20])
    assert (graph.matrix != MATRIX).nnz == 0
    (section,) = rows_of_graph(graph).sections(some, far_strength=False)
    assert (section.edges != without_diagonal(MATRIX)[some]).nnz == 0
    assert (ld.read_graph(graph, weight=None).matrix != (MATRIX != 0)).nnz == 0


def test_an_import_in_which_few_rows_are_complex(tmp_path, processes):
    hops = sp.diags_array(np.r_[1j, -np.ones(2000)], offsets=1)
    scipy.io.mmwrite(tmp_path / "a.mtx", hops + hops.conj().T, symmetry="hermitian")
    imported = ld.import_graph(tmp_path / "a.mtx", tmp_path / "graph", client=processes)
    assert (imported.matrix != hops + hops.conj().T).nnz == 0
    assert (rows_of_graph(imported).strength[1:-1] == 2).all()


def test_symmetrize_adds_the_conjugate_transpose():
    hops = sp.triu(MATRIX, 1)
    assert (ld.read_graph(hops, symmetrize="sum").matrix != hops + hops.conj().T).nnz == 0
    with pytest.raises(ld.InputError, match="no 'max'"):
        ld.read_graph(hops, symmetrize="max")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ([[0, 1j], [1j, 0]], r"not Hermitian: \(0, 1\) is 1j, but \(1, 0\) is 1j"),
        ([[1j, 1], [1, 0]], "the diagonal must be real"),
        (nx.Graph([(0, 1, {"weight": 1j})]), "needs a direction"),
        ("%%MatrixMarket matrix coordinate complex symmetric\n2 2 1\n2 1 0 1\n", "not Hermitian"),
        ("%%MatrixMarket matrix coordinate complex hermitian\n2 2 1\n1 1 0 1\n", "must be real"),
        ("i j re im\n1 2 0 1\n", "line 2: .* not Hermitian"),
        ("i j x y im\n1 2 3 4 1\n2 1 3 4 -1\n", "no column is called 're'"),
    ],
)
def test_what_is_not_hermitian_is_refused(source, cause, tmp_path):
    if isinstance(source, str):
        (tmp_path / "file").write_text(source)
        source = tmp_path / "file"
    with pytest.raises(ld.InputError, match=cause):
        ld.read_graph(source)
