"""`read_graph` and `Graph`, and the flags that stand for them."""

import gzip
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import loopy_dist as ld
from tests.compatibility.support import ETA, X, density, table

PATH = [[0, 2, 0], [2, 0, 3], [0, 3, 0]]
WEIGHTED = nx.from_numpy_array(np.array(PATH))


def text(content):
    return lambda file: file.write(content.encode())


def pair(weight):
    return [[0, weight], [weight, 0]]


def two_matrices(file):
    np.savez(file, other=np.eye(3), wanted=np.array(PATH))


# Each format's writer, and the labels that it gives.
FORMATS = {
    "edgelist": (text("5 6 2\n6 7 3\n"), [5, 6, 7]),
    "matrix-market": (lambda f: scipy.io.mmwrite(f, scipy.sparse.coo_array(PATH)), [1, 2, 3]),
    "metis": (text("3 2 1\n2 2\n1 2 3 3\n2 3\n"), [1, 2, 3]),
    "pajek": (text('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Edges\n1 2 2\n2 3 3\n'), list("abc")),
    "gml": (lambda f: nx.write_gml(nx.relabel_nodes(WEIGHTED, "abc".__getitem__), f), list("abc")),
    "graphml": (lambda f: nx.write_graphml(WEIGHTED, f), [0, 1, 2]),
    "gexf": (lambda f: nx.write_gexf(WEIGHTED, f), [0, 1, 2]),
    "npz": (lambda f: scipy.sparse.save_npz(f, scipy.sparse.csr_array(PATH)), [0, 1, 2]),
    "mat": (lambda f: scipy.io.savemat(f, {"A": np.array(PATH, float)}), [0, 1, 2]),
    "dense": (text(",a,b,c\na,0,2,0\nb,2,0,3\nc,0,3,0\n"), list("abc")),
}

# A file, the options of `read_graph`, the same as flags, and the matrix.
ARCS, REPEATS = text("a b 2\nb a 6\n"), text("a b 2\na b 6\na b 3\n")
NAMED = text("source,target,weight,cost\na,b,2,5\n")
OPTIONS = [
    *[(write, {"format": name}, f"--format {name}", PATH) for name, (write, _) in FORMATS.items()],
    (text("0 2 0\n2 0 3\n0 3 0\n"), {"format": "dense"}, "--format dense", PATH),
    (NAMED, {"weight": "auto"}, "--weight auto", pair(2)),
    (NAMED, {"weight": "cost"}, "--weight cost", pair(5)),
    (NAMED, {"weight": 4}, "--weight 4", pair(5)),
    (NAMED, {"weight": None}, "--weight none", pair(1)),
    (ARCS, {"symmetrize": "max"}, "--symmetrize max", pair(6)),
    (ARCS, {"symmetrize": "mean"}, "--symmetrize mean", pair(4)),
    (ARCS, {"symmetrize": "sum"}, "--symmetrize sum", pair(8)),
    (text("a b 2\na b 2\n"), {"duplicates": "error"}, "--duplicates error", pair(2)),
    (REPEATS, {"duplicates": "sum"}, "--duplicates sum", pair(11)),
    (REPEATS, {"duplicates": "max"}, "--duplicates max", pair(6)),
    (REPEATS, {"duplicates": "first"}, "--duplicates first", pair(2)),
    (two_matrices, {"variable": "wanted"}, "--variable wanted", PATH),
    (text("a b\nc d\n"), {"header": True}, "--header", pair(1)),
    (text("source target\n"), {"header": False}, "--no-header", pair(1)),
    (text("9 1 2\n"), {"columns": (2, 3), "weight": None}, "--columns 2 3 --weight none", pair(1)),
    (text("k,l,m\nx,a,b\n"), {"columns": ("l", "m")}, "--columns l m", pair(1)),
]


def written(write):
    with open("input", "wb") as file:
        write(file)
    return "input"


@pytest.mark.parametrize("name", FORMATS)
def test_formats_are_detected(name):
    write, labels = FORMATS[name]
    path = Path(written(write)).rename(f"input.{name}")
    graph = ld.read_graph(path)
    assert graph.matrix.toarray().tolist() == PATH and graph.nodes.tolist() == labels


@pytest.mark.parametrize(("write", "options", "flags", "matrix"), OPTIONS)
def test_options_and_their_flags(command, write, options, flags, matrix):
    assert ld.read_graph(written(write), **options).matrix.toarray().tolist() == matrix
    found = table(command(f"spectrum input {flags} --range -2 3 --points 6 --eta {ETA}").out)
    assert found["density"] == pytest.approx(density(nx.from_numpy_array(np.array(matrix)), X))


@pytest.mark.parametrize(
    "source",
    [WEIGHTED, np.array(PATH), scipy.sparse.coo_matrix(PATH), pd.DataFrame(PATH)],
    ids=lambda source: type(source).__name__,
)
def test_objects(source):
    graph = ld.read_graph(source)
    assert isinstance(graph, ld.Graph) and isinstance(graph.matrix, scipy.sparse.csr_array)
    assert graph.matrix.toarray().tolist() == PATH and graph.nodes.tolist() == [0, 1, 2]
    assert ld.read_graph(graph).matrix.toarray().tolist() == PATH
    assert ld.spectral_density(source, X, eta=ETA).density == pytest.approx(density(WEIGHTED))
    with pytest.raises(ValueError, match="read-only"):
        graph.matrix.data[0] = 1


def test_refusals():
    for source in nx.DiGraph([(0, 1)]), np.triu(PATH), "missing.txt", written(REPEATS):
        with pytest.raises(ld.InputError):
            ld.read_graph(source)


def test_limit_factor(command):
    Path("big.gz").write_bytes(gzip.compress(b"a b\n" + b"# padding\n" * 100_000))
    assert ld.read_graph("big.gz").nodes.tolist() == ["a", "b"]
    with pytest.raises(ld.InputError, match="limit_factor"):
        ld.read_graph("big.gz", limit_factor=1e-4)
    assert "limit" in command("info big.gz --limit-factor 1e-4", status=2).err


def test_largest_component():
    graph = ld.read_graph(nx.Graph(["xy", "ab", "bc"]))
    largest = graph.largest_component()
    assert isinstance(largest, ld.Graph) and largest.nodes.tolist() == list("abc")
    assert largest.matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert graph.nodes.tolist() == list("xyabc")


def test_saving():
    ld.read_graph("karate.txt").save("graph.zarr")
    with pytest.raises(ld.InputError, match="overwrite"):
        ld.read_graph(WEIGHTED).save("graph.zarr")
    ld.read_graph(WEIGHTED).save(Path("graph.zarr"), overwrite=True)
    assert ld.read_graph("graph.zarr").matrix.toarray().tolist() == PATH
    assert ld.spectral_density("graph.zarr", X, eta=ETA).density == pytest.approx(density(WEIGHTED))
