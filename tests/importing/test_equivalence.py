"""An import equals `read_graph` of its shards' concatenation, or both refuse."""

import bz2
import os
import tempfile
from itertools import pairwise
from pathlib import Path

import dask.config
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.importing import writing
from tests.importing.support import assert_same, one_file, random_edges, write_shards

LABELS = [
    ["0", "1", "2", "3", "4", "5"],
    ["-9223372036854775808", "-3", "0", "77", "9223372036854775807"],
    ["18446744073709551615", "-36893488147419103232", "5", "-5", "12"],
    ["1", "2.0", "2", "3e0", "40"],
    ["007", "8", "09", "10"],
    ["007", "7", "8", "9"],
    ["1", "2", "3", "4", "ann"],
    ["ann", "bo", "é", "e\u0301", '"c d"', "a/b", "NA"],
]
WEIGHTS = ["1", "1", "0", "0.1", "0.7", "-0.3", "1e16", "0.10000000000001"]


@st.composite
def listings(draw):
    label, separator = st.sampled_from(draw(st.sampled_from(LABELS))), draw(st.sampled_from(",\t "))
    columns = {"source": label, "target": label}
    if draw(st.booleans()):
        columns["weight"] = st.sampled_from(WEIGHTS[: draw(st.integers(1, len(WEIGHTS)))])
    if draw(st.integers(0, 4)) == 0:
        columns["type"] = st.sampled_from(["Directed", "Undirected"])
    rows = draw(st.lists(st.tuples(*columns.values()), min_size=1, max_size=24))
    rows += [(b, a, *rest) for a, b, *rest in rows] * draw(st.booleans())
    top = draw(st.sampled_from(["", "", "# Directed graph\n", "% sym\n% 1 9 9\n"]))
    cuts = sorted(draw(st.lists(st.integers(0, len(rows)), max_size=3)))
    lines = [separator.join(row) + "\n" for row in rows]
    return top + separator.join(columns) + "\n", lines, [0, *cuts, len(rows)]


@settings(
    max_examples=50,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
@given(
    listings(),
    st.fixed_dictionaries(
        {
            "weight": st.sampled_from(["auto", "auto", None]),
            "symmetrize": st.sampled_from([None, None, "max", "mean", "sum"]),
            "duplicates": st.sampled_from(["error", "sum", "sum", "max", "first"]),
        }
    ),
    st.booleans(),
    st.booleans(),
    st.sampled_from([4, 12, 1000]),
)
def test_any_listing_in_any_shards(listing, options, repeats_header, is_largest, block):
    top, lines, cuts = listing
    with tempfile.TemporaryDirectory() as name, dask.config.set({"loopy-dist.import-edges": block}):
        folder = Path(name)
        (folder / "whole").write_text(top + "".join(lines), encoding="utf-8")
        for k, (a, b) in enumerate(pairwise(cuts)):
            text = top * (repeats_header or k == 0) + "".join(lines[a:b])
            (folder / f"part{k}").write_text(text, encoding="utf-8")
        shards, out = folder / "part*", folder / "graph.zarr"
        try:
            expected = ld.read_graph(folder / "whole", **options)
        except ld.InputError:
            with pytest.raises(ld.InputError):
                ld.import_graph(shards, out, **options)
            with pytest.raises(ld.InputError):
                ld.read_graph(shards, **options)
            return
        assert_same(ld.read_graph(shards, **options), expected)
        found = ld.import_graph(shards, out, largest_component=is_largest, **options)
        assert_same(found, expected.largest_component() if is_largest else expected)


@pytest.mark.parametrize("suffix", ["parquet", "csv", "csv.gz"])
@pytest.mark.parametrize("labels", ["integers", "text in the last rows"])
def test_shards_in_many_blocks_and_chunks(suffix, labels, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CHUNK", 200)
    frame = random_edges()
    if labels != "integers":
        frame = frame.astype({"source": str, "target": str})
        frame.loc[498, "source"] = "late"
    folder = write_shards(frame, tmp_path / "shards", suffix)
    (folder / "_SUCCESS").write_text("no edges")
    expected = ld.read_graph(one_file(frame, tmp_path), duplicates="sum")
    assert rows_of_graph(expected).statistics.components > 1
    assert_same(ld.read_graph(folder, duplicates="sum"), expected)
    found = ld.import_graph(folder, tmp_path / "g", duplicates="sum", largest_component=True)
    assert_same(found, expected.largest_component())
    assert sorted(os.listdir(tmp_path / "g")) == [
        *("data", "diagonal", "indices", "indptr", "nodes", "strength", "zarr.json")
    ]


def test_tables(tmp_path):
    import dask.dataframe as dd

    frame = random_edges().rename(columns={"source": "b", "target": "a"})[["weight", "a", "b"]]
    options = {"columns": ("b", "a"), "symmetrize": "mean", "duplicates": "first"}
    expected = ld.read_graph(one_file(frame, tmp_path), **options)
    for k, table in enumerate([frame, dd.from_pandas(frame, npartitions=3)]):
        assert_same(ld.read_graph(table, **options), expected)
        assert_same(ld.import_graph(table, tmp_path / str(k), **options), expected)


@pytest.mark.parametrize(
    ("symmetry", "field"), [("symmetric", "pattern"), ("general", "real"), ("general", "complex")]
)
def test_matrix_market_keeps_isolated_nodes(symmetry, field, tmp_path):
    half = sp.random_array((1500, 1500), density=1e-4, rng=1)
    matrix = sp.coo_array(half + half.T).astype(complex if field == "complex" else float)
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix, field=field, symmetry=symmetry)
    (tmp_path / "m.bz2").write_bytes(bz2.compress((tmp_path / "m.mtx").read_bytes()))
    for name in ("m.mtx", "m.bz2"):
        found = ld.import_graph(tmp_path / name, tmp_path / "g", overwrite=True)
        assert_same(found, ld.read_graph(tmp_path / "m.mtx"))


@pytest.mark.parametrize("rows", ["1 2\n2 3\n", "a b\nb c\n", "01 1\n1 2\n"])
def test_declared_nodes_may_leave_blocks_without_edges(rows, tmp_path):
    (path := tmp_path / "edges").write_text("% sym\n% 2 2000 2000\n" + rows)
    assert_same(ld.import_graph(path, tmp_path / "g"), ld.read_graph(path))


def test_untidy_text_far_from_the_head(tmp_path):
    rng = np.random.default_rng(0)
    lines = [f"{a} {b} 1.5" for a, b in rng.integers(200, size=(600, 2))]
    lines[400:404] = ["", "// note", "  7\t 900   2.5 # remark", '"8" 901 1D1']
    (tmp_path / "edges").write_bytes("\r\n".join(lines).encode())
    assert_same(
        ld.import_graph(tmp_path / "edges", tmp_path / "g"), ld.read_graph(tmp_path / "edges")
    )


def test_a_saved_graph_gets_tiles_and_is_unweighted_lazily(tmp_path, monkeypatch):
    graph = ld.read_graph(random_edges(), duplicates="sum")
    graph.save(tmp_path / "old")
    with dask.config.set({"loopy-dist.tile-edges": 128}):
        tiled = ld.import_graph(tmp_path / "old", tmp_path / "new")
    assert rows_of_graph(tiled).tiles > 1
    assert_same(tiled, graph)
    with monkeypatch.context() as patch:
        patch.delattr(type(rows_of_graph(tiled)), "whole")
        plain = ld.read_graph(tmp_path / "new", weight=None)
        section = rows_of_graph(plain).tile_section(1, far_strength=True)
    expected = ld.read_graph(graph, weight=None)
    assert_same(plain, expected)
    (other,) = rows_of_graph(expected).sections(section.nodes, far_strength=True)
    assert (section.edges != other.edges).nnz == 0
    assert all(map(np.array_equal, section[2:], other[2:]))


def test_a_small_file_of_any_format_and_a_graph_in_memory(tmp_path):
    import networkx as nx

    nx.write_graphml(network := nx.les_miserables_graph(), tmp_path / "g.graphml")
    assert_same(ld.import_graph(tmp_path / "g.graphml", tmp_path / "a"), ld.read_graph(network))
    grid = ld.read_graph(nx.grid_2d_graph(12, 12))
    assert_same(ld.import_graph(grid, tmp_path / "b"), grid)


def test_hexadecimal_ids_are_text(tmp_path):
    (path := tmp_path / "edges.csv").write_text("0xf000000000000001,0x1000000000000002\n" * 2)
    graph = ld.import_graph(path, tmp_path / "graph.zarr", header=False)
    assert graph.nodes.tolist() == ["0xf000000000000001", "0x1000000000000002"]
