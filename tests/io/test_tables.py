"""Datasets as cluster tools write them, edges in memory, and one graph in many spellings."""

import gzip
import os
import random
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path

import dask
import fsspec
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import loopy_dist as ld
from loopy_dist.io import files, reading
from loopy_dist.io.options import ReadOptions
from loopy_dist.storage import location
from tests.io.support import edges_of
from tests.repeats import slow

CASES = Path(__file__).parent / "cases"
RING = pd.DataFrame(
    {
        "source": [1, 2, 3, 4, 5, 6],
        "target": [2, 3, 4, 5, 6, 1],
        "weight": [10.0, 20, 10, 30, 20, 10],
    }
)
EDGES = {tuple(sorted(edge[:2])): edge[2] for edge in RING.itertuples(index=False)}
PLAIN = dict.fromkeys(EDGES, 1)


@pytest.fixture(params=["read", "import"])
def load(request, tmp_path_factory):
    """`read_graph`, or `import_graph` into a new store."""

    def imported(source, **options):
        return ld.import_graph(source, tmp_path_factory.mktemp("store") / "graph", **options)

    return ld.read_graph if request.param == "read" else imported


def counts(graph):
    return len(graph.nodes), len(edges_of(graph)), sum(edges_of(graph).values())


def two_shards(folder, suffix="parquet", frame=RING):
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in {"a": frame[:3], "b": frame[3:]}.items():
        write = rows.to_parquet if suffix == "parquet" else rows.to_csv
        write(folder / f"{name}.{suffix}", index=False)
    return folder


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("spark-default-names.parquet", {}, (6, 6, 100)),
        ("arrow-default-names.csv", {}, (6, 6, 100)),
        ("partitioned-by-src", {}, (6, 6, 6)),
        ("partitioned-by-src/*/*.parquet", {}, (6, 6, 6)),
        ("partitioned-by-weight", {}, (6, 6, 100)),
        ("tab-entries.mtx", {}, (3, 2, 2)),
        ("uuid-ids.parquet", {}, (6, 6, 6)),
        ("date-then-ids.parquet", {}, (6, 6, 6)),
        ("geoda.gwt", {"header": True}, (3, 2, 2)),
    ],
)
def test_cases_that_are_read(load, name, options, expected):
    assert counts(load(CASES / name, **options)) == expected


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("delta-after-delete", "Delta table.*Arrow table"),
        ("delta-after-delete/*.parquet", "Delta table"),
        ("geoda.gwt", "header=True"),
        ("hic-joined.tsv", "unclear which of 'chrom1', 'start1'"),
    ],
)
def test_cases_that_are_refused(load, name, cause):
    with pytest.raises(ld.InputError, match=cause):
        load(CASES / name)


@pytest.mark.parametrize(
    ("kind", "log", "data"),
    [
        ("Hudi", ".hoodie/hoodie.properties", "day=1"),
        ("Iceberg", "metadata/v1.metadata.json", "data"),
    ],
)
def test_tables_that_keep_deleted_rows_are_refused(load, tmp_path, kind, log, data):
    two_shards(tmp_path / data)
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for source in tmp_path, tmp_path / data, sorted((tmp_path / data).iterdir()):
        with pytest.raises(ld.InputError, match=f"{kind} table"):
            load(source)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_partitions_are_columns_only_below_what_is_named(load, tmp_path, suffix):
    for weight, rows in RING.groupby("weight"):
        folder = tmp_path / "weight=7" / "_day=1" / f"weight={weight:g}"
        two_shards(folder, suffix, rows[["source", "target"]])
    folders = sorted((tmp_path / "weight=7" / "_day=1").iterdir())
    for source in tmp_path / "weight=7", folders:
        assert edges_of(load(source)) == EDGES
    assert set(edges_of(load(folders[0])).values()) == {1}


def test_a_partition_that_may_hold_nodes_needs_their_columns_named(load, tmp_path):
    frame = RING.set_axis(["gene", "partner", "score"], axis=1)
    frame.to_parquet(tmp_path, partition_cols=["gene"])
    with pytest.raises(ld.InputError, match="unclear which"):
        load(tmp_path, weight=None)
    assert edges_of(load(tmp_path, columns=("gene", "partner"), weight="score")) == EDGES


@pytest.mark.parametrize("form", ["pandas", "dask", "parquet", "arrow"])
@pytest.mark.parametrize("index", ["pair", "source", "range"])
def test_named_levels_of_an_index_are_leading_columns(load, tmp_path, form, index):
    import dask.dataframe as dd

    frame = dd.from_pandas(RING, npartitions=2) if form == "dask" else RING
    if index == "pair":
        frame = frame.groupby(["source", "target"]).agg(
            weight=("weight", "sum"), calls=("weight", "count")
        )
    else:
        frame = frame.set_index("source")
    if index == "range" and form in ("pandas", "parquet"):
        frame = frame.set_axis(pd.RangeIndex(1, 7, name="source"))
    if form == "parquet":
        frame.to_parquet(frame_path := tmp_path / "edges.parquet", row_group_size=2)
        frame = frame_path
    elif form == "arrow":
        frame = pa.Table.from_pandas(frame, preserve_index=True)
    assert edges_of(load(frame)) == EDGES


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_a_shard_without_bytes_is_refused_by_name(load, tmp_path, suffix):
    (two_shards(tmp_path, suffix) / f"c.{suffix}").touch()
    with pytest.raises(ld.InputError, match=f"c.{suffix}: it has no bytes"):
        load(tmp_path)


@pytest.mark.skipif(os.geteuid() == 0, reason="root can read every folder")
@pytest.mark.parametrize("pattern", ["", "**/*.parquet", "*/*.parquet", "*/a.parquet"])
@pytest.mark.parametrize("mode", [0, 0o400])
def test_a_folder_that_cannot_be_read_is_refused(load, tmp_path, request, pattern, mode):
    two_shards(tmp_path / "open")
    two_shards(tmp_path / "shut").chmod(mode)
    request.addfinalizer(lambda: (tmp_path / "shut").chmod(0o700))
    with pytest.raises(ld.InputError, match="shut"):
        load(tmp_path / pattern)


@pytest.mark.parametrize("target", ["gone.csv", "."])
def test_a_link_that_leads_nowhere_or_in_a_circle_is_refused(load, tmp_path, target):
    (two_shards(tmp_path, "csv") / ".lock").symlink_to(target)
    assert edges_of(load(tmp_path)) == EDGES
    (tmp_path / "c.csv").symlink_to(target)
    with pytest.raises(ld.InputError, match=r"cannot read it.*c\.csv"):
        load(tmp_path)


def test_a_partition_that_the_text_repeats_is_one_column(load, tmp_path):
    for weight, rows in RING.groupby("weight"):
        two_shards(tmp_path / f"weight={weight:g}" / "day=1", "csv", rows)
    assert edges_of(load(tmp_path)) == EDGES


def test_the_header_of_a_lone_column_never_becomes_a_node(load, tmp_path):
    for source, targets in {"ann": "bob\ncy\n", "bob": "cy\n"}.items():
        (folder := tmp_path / f"source={source}").mkdir()
        (folder / "data.csv").write_text("target\n" + targets)
    with pytest.raises(ld.InputError, match="header=True"):
        load(tmp_path)
    assert set(edges_of(load(tmp_path, header=True))) == {
        ("ann", "bob"),
        ("ann", "cy"),
        ("bob", "cy"),
    }


def test_weights_never_stand_in_for_a_missing_column_of_nodes(load):
    with pytest.raises(ld.InputError, match="unclear which of 'target', 'weight'"):
        load(RING[["target", "weight"]])


@pytest.mark.parametrize("form", ["pandas", "arrow", "parquet", "csv"])
def test_an_index_of_edges_never_becomes_nodes(load, tmp_path, form):
    frame = RING.assign(target=RING.target + 100).set_axis(["user", "item", "weight"], axis=1)
    source = frame = frame.set_axis(pd.Index(list("abcdef"), name="key"))
    if form == "arrow":
        source = pa.table(frame)
    elif form != "pandas":
        getattr(frame, f"to_{form}")(source := tmp_path / f"edges.{form}")
    with pytest.raises(ld.InputError, match=r"columns=\(('user', 'item'|2, 3)\)"):
        load(source)
    assert counts(load(source, columns=("user", "item"))) == (12, 6, 100)


def test_categories_as_polars_holds_them(load):
    def categories(column):
        words = pa.array(column.astype(str), pa.string_view())
        halves = words[:3], words[3:]
        return pa.chunked_array([pa.DictionaryArray.from_arrays([0, 1, 2], one) for one in halves])

    assert edges_of(load(pa.table({name: categories(RING[name]) for name in RING}))) == EDGES


def test_a_count_as_sql_names_it_is_a_weight():
    for name in "count_star()", "count(1)":
        assert edges_of(ld.read_graph(RING.rename(columns={"weight": name}))) == EDGES


def test_tables_that_arrow_cannot_take_are_refused():
    with pytest.raises(ld.InputError, match="a name of its own"):
        ld.read_graph(pa.table([RING.source, RING.target], names=["id", "id"]))
    with pytest.raises(ld.InputError, match="one type"):
        ld.read_graph([(1, "a"), ("b", 2)], columns=(1, 2))


def test_labels_that_look_alike(read, capsys):
    graph = read("source,target\nAnn Lee,Bob\nAnn\xa0Lee,\uff22ob\n")
    assert graph.nodes.tolist() == ["Ann Lee", "Bob", "\uff22ob"]
    assert "'Bob' are read as different nodes" in capsys.readouterr().err


def test_a_folder_that_fails_to_list_is_refused(load, tmp_path, monkeypatch):
    def failing(folder):
        if str(folder).endswith("shut"):
            raise PermissionError(13, "Permission denied", folder)
        return listdir(folder)

    listdir = os.listdir
    two_shards(two_shards(tmp_path) / "shut")
    monkeypatch.setattr(os, "listdir", failing)
    with pytest.raises(ld.InputError, match=r"Permission denied.*shut"):
        load(tmp_path)


def test_a_listed_file_is_read_whatever_its_name(load, tmp_path):
    (two_shards(tmp_path, "csv") / "b.csv").rename(tmp_path / "license.csv")
    assert edges_of(load(sorted(tmp_path.iterdir()))) == EDGES


def test_times_are_no_nodes_whatever_their_names(load):
    days = pd.date_range("2020", periods=6)
    frame = pd.DataFrame({"from": days, "to": days, "caller": RING.source, "callee": RING.target})
    assert edges_of(load(frame)) == PLAIN


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (RING.set_index("source"), {"columns": (1, 2)}, "number is ambiguous"),
        (
            RING.set_index(["source", "target"]).rename_axis([None, None]).assign(calls=3),
            {},
            "levels without names",
        ),
        ([(1, 2, 5), (2, 3), (3, 4, 1)], {"columns": (1, 2)}, "one length"),
        (RING[["source", "target"]].to_numpy().T, {"columns": (1, 2)}, "leave columns out"),
        (list(nx.cycle_graph(5, nx.MultiGraph).edges), {}, "multigraph's key"),
        (RING.drop(columns="weight").assign(count=["<5"] * 5 + ["7"]), {}, "the weight '<5'"),
    ],
)
def test_doubtful_objects_are_refused(source, options, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.read_graph(source, **options)


def test_what_is_passed_over(load, tmp_path):
    edges = tmp_path / "edges"
    two_shards(edges, frame=RING[:4])
    (edges / "linked").symlink_to(two_shards(tmp_path / "elsewhere", frame=RING[4:]))
    two_shards(edges / "_temporary" / "0", frame=RING + 50)
    for name in "_SUCCESS", "_metadata", "README.md":
        (edges / name).write_text("no edges")
    for source in edges, edges / "**" / "*.parquet", edges / "*", sorted(edges.iterdir()):
        assert edges_of(load(source)) == EDGES


def test_a_file_that_shrinks_after_it_was_listed_is_refused(load, tmp_path, monkeypatch):
    def shrinking(file):
        found = with_kind(file)
        if file.name.endswith("b.csv"):
            Path(file.name).write_text("source,target,weight\n4,5,30\n")
        return found

    with_kind = files.File.with_kind
    monkeypatch.setattr(files.File, "with_kind", shrinking)
    with pytest.raises(ld.InputError, match=r"b\.csv: .*bytes when it was listed"):
        load(two_shards(tmp_path, "csv"))


def test_ids_that_a_float_cannot_hold_are_refused(load):
    ids = np.array([1, 2**24, 2**24 + 1], np.float32)
    with pytest.raises(ld.InputError, match=r"row 2: .*not exact"):
        load(pd.DataFrame({"source": ids, "target": [5, 6, 7]}))


def test_uuids_as_bytes(load):
    ids = [uuid.UUID(int=k + 65).bytes for k in range(3)]
    table = pa.table({"a": pa.array(ids[:2], pa.binary(16)), "b": pa.array(ids[1:], pa.binary(16))})
    assert load(table).nodes.tolist() == [f"0x{one.hex()}" for one in ids]


def test_line_breaks_in_quotes_wherever_a_file_is_cut(load, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "BATCH_BYTES", 100)
    frame = pd.DataFrame({"source": range(300), "target": range(1, 301), "note": "none"})
    frame.loc[150:, "note"] = 'a "b"\n#7,8,c\n\n9,10,d'
    frame.to_csv(tmp_path / "edges.csv", index=False)
    with dask.config.set({"loopy-dist.import-edges": 64}):
        assert edges_of(load(tmp_path / "edges.csv")) == {
            tuple(sorted(pair, key=str)): 1 for pair in pairwise(range(301))
        }


def test_long_labels_make_batches_of_fewer_rows(tmp_path):
    labels = np.array([f"{k:0300}x" for k in range(50)])[
        np.random.default_rng(0).integers(50, size=(2, 9000))
    ]
    pq.write_table(pa.table({"source": labels[0], "target": labels[1]}), tmp_path / "a.parquet")
    source = reading.open_source(tmp_path, ReadOptions(), None, 10**5)
    sizes = [batch.columns[0].words.nbytes for part in source.parts for batch in part.batches()]
    assert 10**4 < max(sizes) < 10**5


class _Handler(SimpleHTTPRequestHandler):
    """It refuses what it lacks, serves no ranges, and gives no length for names with "b"."""

    def send_error(self, *_):
        super().send_error(403)

    def send_header(self, name, value):
        if name != "Content-Length" or not self.path.startswith("/b"):
            super().send_header(name, value)

    def log_message(self, *_):
        pass


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_plain_web_server(load, tmp_path, suffix):
    handler = partial(_Handler, directory=two_shards(tmp_path, suffix))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        first, second = (f"http://127.0.0.1:{server.server_port}/{k}.{suffix}" for k in "ab")
        try:
            assert edges_of(load([first, second])) == EDGES
            assert len(edges_of(load(first))) == len(edges_of(load(second))) == 3
            with pytest.raises(ld.InputError, match=r"c\.csv"):
                load([first, first.replace(f"a.{suffix}", "c.csv")])
        finally:
            server.shutdown()


def test_a_busy_service_is_asked_again(load, tmp_path, monkeypatch):
    system, failures = fsspec.filesystem("memory"), []
    folder = f"/{uuid.uuid4().hex}"
    for path in two_shards(tmp_path).iterdir():
        system.pipe(f"{folder}/{path.name}", path.read_bytes())
    cat_file = type(system).cat_file

    def busy_at_first(self, path, **span):
        if path.endswith("parquet") and path not in failures:
            failures.append(path)
            raise OSError("SlowDown")
        return cat_file(self, path, **span)

    monkeypatch.setattr(type(system), "cat_file", busy_at_first)
    monkeypatch.setattr(location, "_READ_PAUSES", (0,))
    assert edges_of(load(f"memory:/{folder}/*.parquet")) == EDGES and len(failures) == 2


def test_a_dask_table_is_computed_once():
    import dask.dataframe as dd

    calls = []
    table = dd.from_pandas(RING, npartitions=3)
    table = table.map_partitions(lambda part: calls.append(1) or part, meta=RING[:0])
    assert edges_of(ld.read_graph(table.shuffle("source", shuffle_method="tasks"))) == EDGES
    assert len(calls) == 3


TRIPLES = list(RING.itertuples(index=False, name=None))
PAIRS = [triple[:2] for triple in TRIPLES]


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: TRIPLES, EDGES),
        (lambda: PAIRS, PLAIN),
        (lambda: list(map(list, PAIRS)), PLAIN),
        (lambda: set(PAIRS), PLAIN),
        (lambda: zip(RING.source, RING.target, strict=True), PLAIN),
        (lambda: nx.from_pandas_edgelist(RING, edge_attr=True).edges(data=True), EDGES),
        (lambda: np.array(PAIRS), PLAIN),
        (lambda: np.array(PAIRS, np.uint8).T, PLAIN),
        (lambda: RING.groupby(["source", "target"]).size(), PLAIN),
        (lambda: pa.table(RING), EDGES),
        (lambda: pa.table(RING).to_reader(2), EDGES),
        (lambda: pa.table(RING.astype({"source": str, "target": "category"})), EDGES),
        (lambda: pytest.importorskip("polars").DataFrame(RING.astype(str).to_dict("list")), EDGES),
        (lambda: pytest.importorskip("duckdb").from_df(RING), EDGES),
    ],
)
def test_edges_in_memory(load, make, expected):
    assert edges_of(load(make())) == expected
    assert ld.percolation(make(), 1, realizations=2).giant_fraction == 1


def test_an_igraph_graph():
    igraph = pytest.importorskip("igraph")
    graph = igraph.Graph.TupleList([("a", "b", 2), ("b", "c", 3), ("b", "a", 4)], weights=True)
    graph.add_vertex("alone")
    assert edges_of(found := ld.read_graph(graph)) == {("a", "b"): 6, ("b", "c"): 3}
    assert found.nodes.tolist() == ["a", "b", "c", "alone"]
    with pytest.raises(ld.InputError, match="directed"):
        ld.read_graph(graph.as_directed())


def test_a_networkit_graph():
    graph = pytest.importorskip("networkit").Graph(4, weighted=True)
    graph.addEdge(0, 3, 2.5)
    graph.removeNode(1)
    assert edges_of(found := ld.read_graph(graph)) == {(0, 3): 2.5}
    assert found.nodes.tolist() == [0, 2, 3]


def test_a_square_of_tuples_is_ambiguous():
    with pytest.raises(ld.InputError, match=r"columns=\(1, 2\).*numpy array"):
        ld.read_graph([(0, 1), (1, 2)])
    assert edges_of(ld.read_graph([(0, 1), (1, 2)], columns=(1, 2))) == {(0, 1): 1, (1, 2): 1}
    assert edges_of(ld.read_graph([("a", "b"), ("b", "c")])) == {("a", "b"): 1, ("b", "c"): 1}


@pytest.mark.parametrize(
    "function", [ld.spectral_density, ld.percolation, partial(ld.matrix_function, f="exp")]
)
def test_advice_from_another_function_names_read_graph(function):
    with pytest.raises(ld.InputError, match=r"symmetrize.*\nThese are options of read_graph"):
        function(nx.DiGraph([(0, 1)]))


def _spelled(frame, has_header, rng):
    """A function that gives the bytes of some rows, in one random spelling; and a suffix."""
    if has_header and rng.random() < 0.3:
        return lambda rows: rows.to_parquet(index=False, row_group_size=7), "parquet"
    separator, end = rng.choice([",", ";", "\t", "|", " "]), rng.choice(["\n", "\r\n", "\r"])
    options = {"sep": separator, "decimal": rng.choice(".,"), "quoting": rng.choice([0, 0, 1])}
    options |= {
        "header": has_header,
        "index": has_header and separator != " " and rng.random() < 0.3,
    }
    top = rng.choice(["", "# a comment\n", "% a comment\n\n", "A title\n" * has_header])
    between, encoding = (
        rng.choice(["", "\n", "# a remark\n"]),
        rng.choice(["utf-8", "utf-8-sig", "cp1252"]),
    )
    pack = rng.choice(
        [bytes, bytes, gzip.compress, partial(pa.compress, codec="zstd", asbytes=True)]
    )
    blanks = rng.choice([" ", "   ", " \t"]) if separator == " " else " "

    def write(rows):
        lines = rows.to_csv(**options).replace(" ", blanks).splitlines(True)
        text = top + "".join(line + between * (k % 9 == 8) for k, line in enumerate(lines))
        return pack(text.replace("\n", end).encode(encoding))

    return write, "txt"


@pytest.mark.parametrize("seed", [*range(15), *(slow(k) for k in range(15, 30))])
def test_one_graph_in_many_spellings_whole_and_in_shards(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "BATCH_BYTES", 300)
    rng, graph = random.Random(seed), nx.gnm_random_graph(30, 90, seed=0)
    draw = rng.choice([partial(rng.uniform, -3, 3), partial(rng.randint, 1, 9)])
    has_header = rng.random() < 0.6
    # Without a header, a comma in each label could as well be the separator.
    word = "Zoë,{}" if has_header else "Zoë{}"
    label = rng.choice([int, lambda k: k * 10**15 - 7, word.format, "n{}".format])
    rows = [(label(a), label(b), draw()) for a, b in graph.edges]
    rng.shuffle(rows)
    expected = {tuple(sorted(row[:2], key=str)): row[2] for row in rows}
    frame = pd.DataFrame(rows, columns=["source", "target", "weight"])
    frame = frame[rng.sample(list(frame), 3)] if has_header else frame
    write, suffix = _spelled(frame, has_header, rng)
    (tmp_path / f"whole.{suffix}").write_bytes(write(frame))
    for k, (start, stop) in enumerate(pairwise([0, *sorted(rng.sample(range(1, 90), 3)), 90])):
        (tmp_path / f"part{k}.{suffix}").write_bytes(write(frame[start:stop]))
    first = None
    with dask.config.set({"loopy-dist.import-edges": 64}):
        for k, source in enumerate([tmp_path / f"whole.{suffix}", tmp_path / "part*"]):
            for found in ld.read_graph(source), ld.import_graph(source, tmp_path / f"{k}.zarr"):
                first = first or found
                assert edges_of(found) == expected
                assert found.nodes.tolist() == first.nodes.tolist()
