"""Random graphs read back the same, and mangled files give a graph or an InputError."""

import csv
import gzip
import io
import random

import networkx as nx
import numpy as np
import pytest

from loopy_dist.errors import InputError
from loopy_dist.io.options import FORMATS
from tests.io.support import WRITERS, edges_of, saved
from tests.repeats import slow

NAMES = ["NA", "null", "a b", "x,y", 'q"q', "=1+1", "Zoë", "p;q", "O'Neil", "12", "1e5", "(", "a|b"]
JUNK = [
    *(bytes([code]) for code in b'\n\r\t ,;"#%*[]{}()<>&-.019e\x00\xff'),
    *(b"nan", b"1e999", b"-1", b"9" * 25, b"\n\n", b"\xef\xbb\xbf", b"\xc2\xb2", b"\xff" * 4),
]


@pytest.fixture(params=[1, slow(4)])
def effort(request):
    """A factor on the number of random files."""
    return request.param


def random_matrix(rng):
    size = rng.integers(4, 15)
    values = rng.normal(size=(size, size)) * 10.0 ** rng.integers(-9, 9)
    upper = np.triu(values * (rng.random((size, size)) < 0.4))
    upper[0, 1] = 0.5
    return upper + np.triu(upper, 1).T


def random_edge_list(rng):
    """A file in a random dialect, and the edges that it lists."""
    labels = rng.choice([NAMES, range(20), [rng.getrandbits(70) for _ in range(9)]])
    pairs = {tuple(sorted(rng.sample(labels, 2), key=str)) for _ in range(rng.randint(12, 30))}
    is_weighted, has_header = rng.random() < 0.5, rng.random() < 0.5
    edges = {pair: rng.gauss(0, 3) if is_weighted else 1 for pair in sorted(pairs, key=str)}
    point = rng.choice(".,")
    rows = [[*pair, str(w).replace(".", point)][: 2 + is_weighted] for pair, w in edges.items()]
    rows += [[row[1], row[0], *row[2:]] for row in rows if rng.random() < 0.2]
    rng.shuffle(rows)
    if has_header:
        names = rng.choice([["source", "target", "weight"], ["From", "To", "Value"]])
        rows = [names[: 2 + is_weighted], *rows]
        order = rng.sample(range(len(rows[0])), len(rows[0]))
        rows = [[row[k] for k in order] for row in rows]
        if rng.random() < 0.3:
            rows = [[index - 1 if index else "", *row] for index, row in enumerate(rows)]
    text, end, separator = io.StringIO(), rng.choice(["\n", "\r\n", "\r"]), rng.choice(",;\t| ")
    text.write(rng.choice(["", "# a comment", "% 2 words", "A title" * has_header]) + end)
    is_index_hidden = separator == " " and rows[0][0] == ""
    quoting = csv.QUOTE_ALL if is_index_hidden or rng.random() < 0.3 else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    for row in rows:
        writer.writerow(row)
        text.write(rng.choice([""] * 8 + [end, "# a remark" + end]))
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "latin-1"]))
    return content, edges


def mangled(content, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 1, 1, 1, 4, 30, len(content)])
        patch = rng.choice([b"", rng.choice(JUNK), rng.randbytes(1), content[start // 2 : start]])
        content = content[:start] + patch + content[stop:]
    return content


def check_survives(read, content, rng):
    options = rng.choice(
        [{}, {}, {"weight": None}, {"symmetrize": "max"}, {"format": rng.choice(FORMATS)}]
    )
    name = rng.choice(["x", "x.graph", "x.mtx", "x.mat"])
    try:
        graph = read(mangled(content, rng), name, limit_factor=0.05, **options)
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite(list(edges_of(graph).values())).all()


@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_reads_back_the_same(read, writer, effort):
    rng = np.random.default_rng(0)
    for pack in [bytes, gzip.compress] * (1 if writer.startswith("mat ") else 3 * effort):
        matrix = random_matrix(rng)
        assert np.array_equal(read(pack(WRITERS[writer](matrix))).matrix.toarray(), matrix)


def test_every_dialect_reads_back_the_same(read, effort):
    for seed in range(150 * effort):
        content, edges = random_edge_list(random.Random(seed))
        if seed == 500:  # a label with a semicolon is in half the rows, so either may separate
            with pytest.raises(InputError, match="an edge needs two nodes"):
                read(content)
        else:
            assert edges_of(read(content)) == edges, content


@pytest.mark.parametrize(
    "write",
    [
        nx.write_edgelist,
        nx.write_weighted_edgelist,
        lambda graph, file: nx.write_edgelist(graph, file, delimiter=","),
        lambda graph, file: nx.to_pandas_edgelist(graph).to_csv(file),
        lambda graph, file: np.savetxt(file, list(graph.edges(data="weight"))),
    ],
)
def test_other_libraries_edge_lists_read_back_the_same(read, write):
    rng = np.random.default_rng(1)
    for _ in range(10):
        graph = nx.from_numpy_array(random_matrix(rng))
        expected = {
            tuple(sorted(edge[:2], key=str)): edge[2] for edge in graph.edges(data="weight")
        }
        assert edges_of(read(saved(lambda file, graph=graph: write(graph, file)))) == expected


@pytest.mark.parametrize("writer", WRITERS)
def test_mangled_formats(read, writer, effort):
    rng = random.Random(writer)
    content = WRITERS[writer](random_matrix(np.random.default_rng(2)))
    for _ in range(effort * (2 if writer.startswith("mat ") else 30)):  # MATLAB's start a process
        check_survives(read, content, rng)


def test_mangled_edge_lists(read, effort):
    rng = random.Random(3)
    for _ in range(150 * effort):
        check_survives(read, random_edge_list(rng)[0], rng)
