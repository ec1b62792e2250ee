import csv

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.io.reading import read_graph
from tests.io.support import edges_of, saved

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
WEIGHTED = [[0, 5, 0], [5, 0, 2], [0, 2, 0]]
ISOLATED = [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
MARKET = "%%MatrixMarket matrix "
GML_NODES = "node [ id 1 ] node [ id 2 ] node [ id 3 ]"
XML_NODES = '<node id="1"/><node id="2"/><node id="3"/>'


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("x", MARKET + "coordinate real symmetric\n% c\n3 3 3\n2 1 5\n3 2 2\n3 1 0\n", WEIGHTED),
        ("x", MARKET + "coordinate real hermitian\n3 3 2\n2 1 5\n3 2 2\n", WEIGHTED),
        ("x", MARKET + "coordinate integer general\n3 3 4\n2 1 5\n1 2 5\n3 2 2\n2 3 2\n", WEIGHTED),
        ("x", MARKET + "coordinate pattern symmetric\n3 3 1\n2 1\n", ISOLATED),
        ("x", MARKET + "coordinate real symmetric\n2 2 0\n", [[0, 0], [0, 0]]),
        ("x", MARKET + "array real symmetric\n3 3\n0\n5\n0\n0\n2\n0\n", WEIGHTED),
        ("x", "%matrixmarket MATRIX coordinate pattern symmetric\n% 3 3 1\n2 1\n", ISOLATED),
        ("x", "MatrixMarket matrix coordinate pattern symmetric\n3 3 1\n2 1\n", ISOLATED),
        ("x", MARKET + "coordinate real symmetric\n2 1 5\n3 2 2\n", WEIGHTED),
        ("x", MARKET + "coordinate real symmetric\n1 1 4\n2 1 3\n", [[4, 3], [3, 0]]),
        ("x", "3 3 1\n2 1\n", ISOLATED),
        ("x.mtx", "3 3 2\n2 1 5\n3 2 2\n", WEIGHTED),
        ("x.mtx", "0 1\n1 2\n", PATH),
        ("x", "% c\n3 2\n2\n% c\n1 3\n2\n", PATH),
        ("x", "3 1\n2\n1\n\n\n\n", ISOLATED),
        ("x.graph", "3 1 0\n2\n1", ISOLATED),
        ("x", "3 1\n\n3\n2\n", [[0, 0, 0], [0, 0, 1], [0, 1, 0]]),
        ("x", "3 2 1\n2 5\n1 5 3 2\n2 2\n", WEIGHTED),
        ("x", "3 2 111 2\n9 8 7 2 5\n9 8 7 1 5 3 2\n9 8 7 2 2\n", WEIGHTED),
        ("x", "3 2 10\n9 2\n9 1 3\n9 2\n", PATH),
        ("x.graph", "3 3\n2 3\n1 3\n1 2\n", 1 - np.eye(3)),
        ("x.graph", "1 2\n2 3\n", PATH),
        ("x", "*Network n\n*vertices 3\n*arcs\n*EDGES\n1 2 5 c Red\n2 3 2\n", WEIGHTED),
        ("x", "*Vertices 3\n*Edges\n1 2 c Red\n*Partition p\n*Vertices 3\n1\n1\n2\n", ISOLATED),
        ("x", "*Vertices 3\n*Edgeslist\n2 1 3\n1\n", PATH),
        ("x", '*Vertices 3\n*Arcslist :1 "likes"\n1 2\n2 1\n*Edges\n2 3\n', PATH),
        ("x", "*Vertices 3\n*Matrix\n0 5 0\n5 0 2\n0 2 0\n", WEIGHTED),
        ("x", "*Vertices 3 1\n*Matrix\n1 0\n", ISOLATED),
        ("x", f'Creator "a [b"\ngraph\n[ # c\n{GML_NODES} edge [ source 1 target 2 ] ]', ISOLATED),
        (
            "x",
            f"graph [ {GML_NODES} edge [ source 1 target 2 value 5 graphics [ weight 9 ] ]"
            "edge [ source 3 target 2 value 2.0 ] ]",
            WEIGHTED,
        ),
        (
            "x",
            '\n<?xml version="1.0"?><graphml><key id="k" for="edge" attr.name="weight"><default>5'
            f'</default></key><graph edgedefault="undirected">{XML_NODES}<edge source="1" '
            'target="2"/><edge source="2" target="3"><data key="k">2</data></edge>'
            "</graph></graphml>",
            WEIGHTED,
        ),
        (
            "x",
            '<gexf><graph><attributes class="edge"><attribute id="0" title="Weight"/></attributes>'
            f'<nodes>{XML_NODES}</nodes><edges><edge source="1" target="2"><attvalues><attvalue '
            'for="0" value="5"/></attvalues></edge><edge source="2" target="3"><attvalues>'
            '<attvalue for="0" value="2"/></attvalues></edge></edges></graph></gexf>',
            WEIGHTED,
        ),
        (
            "x",
            '<gexf><graph><attributes class="edge"><attribute id="0" title="weight"><default>5'
            '</default></attribute></attributes><attributes class="node"><attribute id="0" '
            'title="weight"><default>9</default></attribute></attributes>'
            f'<nodes>{XML_NODES}</nodes><edges><edge source="1" target="2"/>'
            '<edge source="2" target="3" weight="2"/></edges></graph></gexf>',
            WEIGHTED,
        ),
        ("x", f'Creator "a"\n# c\ngraph [ {GML_NODES} edge [ source 1 target 2 ] ]', ISOLATED),
        ("x", f"graph [ {GML_NODES} edge [ source 1 target 2 w NP.FLOAT64(1.0) ] ]", ISOLATED),
        ("x", ", a, b, c\na, 0, 5, 0\nb, 5, 0, 2\nc, 0, 2, 0\n", WEIGHTED),
        ("x", ";a;b;c\na;0;5;0\nb;5;0;2\nc;0;2;0\n", WEIGHTED),
        ("x", '"a" "b" "c"\n"a" 0 5 0\n"b" 5 0 2\n"c" 0 2 0\n', WEIGHTED),
        ("x", "My matrix\n,a,b,c\na,0,5,0\nb,5,0,2\nc,0,2,0\n", WEIGHTED),
        ("x", ",X1,X2,X3\n1,0,5,0\n2,5,0,2\n3,0,2,0\n", WEIGHTED),
        ("x", MARKET + "coordinate real symmetric\n1 1 1\n2 1 3\n", [[1, 3], [3, 0]]),
        ("x", "1 -1 0\n-1 2 -1\n0 -1 1\n", [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]),
    ],
)
def test_matrices(read, name, text, expected):
    assert np.array_equal(read(text, name).matrix.toarray(), expected)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("x", MARKET + "coordinate real general\n2 2 1\n2 1 5\n", "line 3: .*not symmetric"),
        ("x", MARKET + "coordinate real skew-symmetric\n2 2 1\n2 1 5\n", "not symmetric"),
        ("x", MARKET + "coordinate complex symmetric\n2 2 1\n2 1 5 1\n", "not Hermitian"),
        ("x", MARKET + "coordinate real general\n2 3 1\n2 1 5\n", "line 2: .*square"),
        ("x", MARKET + "coordinate real symmetric\n3 3 2\n2 1 5\n", "line 2: .*truncated"),
        ("x", MARKET + "coordinate real symmetric\n3 3 2\n2 1 5\n3 2", "line 4: .*truncated"),
        ("x", MARKET + "coordinate real symmetric\n3 3 1\n4 1 5\n", "line 3: .*out of range"),
        ("x", MARKET + "coordinate real symmetric\n3 3 1\n0 1 5\n", "line 3: .*out of range"),
        ("x", MARKET + "coordinate real symmetric\n3 3 1\n2 1 NaN\n", "line 3: .*NaN"),
        ("x", MARKET + "coordinate pattern symmetric\n3 3 1\n2 1 5\n", "line 3: .*'pattern'"),
        ("x", MARKET + "coordinate pattern symmetric\n% 3 3 2\n2 1\n", "line 2: .*truncated"),
        ("x", MARKET + "array real general\n2 2\n0\n1\n1\n", "line 2: .*truncated"),
        ("x", "3 3 2\n2 1 5\n3 2 2\n", "ambiguous.*matrix-market"),
        ("x", "3 3\n2 3\n1 3\n1 2\n", "ambiguous.*metis"),
        ("x", "0 1 0\n1 0 1\n0 1 0\n", "ambiguous.*dense"),
        ("x.graph", "3 2\n2\n1 3\n", "line 1: .*truncated"),
        ("x.graph", "4 4\n2 4\n1 3\n", "line 1: .*truncated"),
        ("x", "3 2\n2\n1 3\n", "line 1: .*truncated"),
        ("x.graph", "3 2\n2\n1 3\n1\n", "line 4: .*not symmetric"),
        ("x.graph", "2 1\n2\n1\n1\n", "line 4: .*more lines"),
        ("x.graph", "2 1 1\n2 5\n1\n", "line 3: a weight"),
        ("x", "*Vertices 2\n*Arcs\n1 2\n", "line 3: .*directed"),
        ("x", "*Vertices 2\n*Edges\n1 3\n", "line 3: .*out of range"),
        ("x", "*Vertices 2\n*Edges\n1 2 nan\n", "line 3: .*NaN"),
        ("x", '*Vertices 2\n1 "a"\n', "line 1: .*truncated"),
        ("x", "*Vertices 3\n*Edges 2\n1 2\n", "line 2: .*truncated"),
        ("x", f"graph [ {GML_NODES} edge [ source 1 target 2 directed 1 ] ]", "directed"),
        ("x", f"graph [ Directed 1 {GML_NODES} edge [ source 1 target 2 ] ]", "directed"),
        ("x", f"graph [ {GML_NODES} edge [ source 1 target 2 weight 1 weight 2 ] ]", "several"),
        ("x", f"graph [ {GML_NODES} edge [ source 1 target 2 weight [ a 2 ] ] ]", "several"),
        (
            "x",
            f'<graphml><graph edgedefault="directed">{XML_NODES}<edge source="1" target="2">'
            '<data key="directed">no</data></edge></graph></graphml>',
            "directed",
        ),
        ("x", ">>sparse6<<:a_O|GCA\n", "graph6"),
        ("x", f"graph [\n{GML_NODES}\nedge [ source 1", "line 3: .*truncated"),
        ("x", f"graph [ {GML_NODES}\nedge [ source 1 target 4 ] ]", "line 2: .*'4'.*not declared"),
        ("x", f"graph [ {GML_NODES}\nnode [ id 1 ] ]", "line 2: .*twice"),
        (
            "x",
            f"graph [ directed 1 {GML_NODES}\nedge [ source 1 target 2 ] ]",
            "line 2: .*directed",
        ),
        ("x", f"graph [ {GML_NODES} ]\ngraph [ ]", "line 2: a second graph"),
        ("x", f"<graphml><graph>\n{XML_NODES}", "line 2: .*truncated"),
        ("x", "<graphml><graph/>\n<graph/></graphml>", "line 2: a second graph"),
        (
            "x",
            f'<gexf><graph defaultedgetype="directed"><nodes>{XML_NODES}</nodes><edges>\n'
            '<edge source="1" target="2"/></edges></graph></gexf>',
            "line 2: .*directed",
        ),
        ("x", "0 1 0 0 0 1\n1 0 1 0 0 0\n0 1 0 1 0 0\n", "line 1: .*truncated"),
        ("x", ",a,b,c\na,0,5,0\nb,5,0,2\n", "labelled matrix"),
        ("x", MARKET + "coordinate pattern symmetric\n4 4\n2 1\n3 2\n4 3\n", "line 2: .*ambiguous"),
        ("x", "0 1 0 0 0 1\n" * 7, "7 × 6"),
        ("x", "0 2 0 1\n0 0 3 0\n1 0 0 4\n0 5 0 0\n", "line 1: .*not symmetric"),
        ("x", "from,1,2,3,4,5\n" + "".join(f"{k},0,1,0,0,1\n" for k in range(6)), "7 × 6"),
        ("x.lgl", "# a\nb 1\nc 2\n", "LGL"),
        ("x.csv", "<!DOCTYPE html><html>", "web page"),
        ("x", '{"nodes": []}', "JSON"),
        ("x", "version https://git-lfs.github.com/spec/v1\n", "LFS"),
        ("x", "MATLAB 7.3 MAT-file", "-v7"),
    ],
)
def test_refusals(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(text, name)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ('*Vertices 2\n2 "b c" 0.1 0.2\n1 a\n*Edges\n', ["a", "b c"]),
        ('*Vertices 2\n1 "a"\n2 "a"\n*Edges\n', [1, 2]),
        ('graph [ node [ id 5 label "&#233; &amp; \\"x\\" y" ] ]', ['é & \\"x\\" y']),
        ('graph [ node [ id 5 label "a" ] node [ id 2 label "a" ] ]', [5, 2]),
        (
            '<graphml><key id="v" attr.name="name"/><graph><node id="n0"><data key="v">a</data>'
            "</node></graph></graphml>",
            ["a"],
        ),
    ],
)
def test_labels(read, text, labels):
    assert read(text).nodes.tolist() == labels


def test_arcs_among_edges_are_symmetrized_alone(read):
    graph = read("*Vertices 3\n*Arcs\n1 2 4\n*Edges\n2 3 4\n", symmetrize="mean")
    assert edges_of(graph) == {(1, 2): 2, (2, 3): 4}


def test_a_symmetric_pattern_reads_without_its_weights(read):
    text = MARKET + "coordinate real skew-symmetric\n3 3 2\n2 1 5\n3 2 0\n"
    assert np.array_equal(read(text, weight=None).matrix.toarray(), ISOLATED)


def test_values_that_a_banner_promises_are_missed(read, capsys):
    read(MARKET + "coordinate real symmetric\n3 3 2\n2 1\n3 2\n")
    assert "unweighted; the banner promises values" in capsys.readouterr().err


def test_declared_xml_encoding(read):
    text = '<?xml version="1.0" encoding="koi8-r"?><graphml><graph><node id="Я"/></graph></graphml>'
    assert read(text.encode("koi8-r")).nodes.tolist() == ["Я"]


def test_choosing_among_a_files_matrices(read):
    variables = {"A": np.array(PATH), "s": {"W": sp.csc_array(WEIGHTED)}, "xy": np.ones((3, 2))}
    content = saved(lambda file: scipy.io.savemat(file, variables))
    assert np.array_equal(read(content, variable="s.W").matrix.toarray(), WEIGHTED)
    for variable, message in [(None, "'A', 's.W'.*variable"), ("B", "no matrix"), ("xy", "square")]:
        with pytest.raises(InputError, match=message):
            read(content, variable=variable)


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_logical_and_complex(read, version):
    def content(matrix):
        return saved(lambda file: scipy.io.savemat(file, {"A": matrix}, format=version))

    assert np.array_equal(read(content(sp.csc_array(PATH) > 0), "x.mat").matrix.toarray(), PATH)
    with pytest.raises(InputError, match="complex"):
        read(content(1j * sp.csc_array(PATH)), "x.mat")


def test_public_files_give_their_counts(data):
    with open(data / "reference" / "counts.csv") as file:
        expected = {row[0]: (int(row[1]), int(row[2])) for row in list(csv.reader(file))[1:]}
    matrices = {name: read_graph(data / name).matrix for name in expected}
    assert (
        expected and {n: (m.shape[0], sp.triu(m, 1).nnz) for n, m in matrices.items()} == expected
    )


@pytest.mark.parametrize("name", ["formats/lund_a.mtx", "graphs/hmatrix.512.mtx"])
def test_public_matrices_equal_scipys_reading(data, name):
    assert (read_graph(data / name).matrix != scipy.io.mmread(data / name, spmatrix=False)).nnz == 0
