"""Bad input and bad luck end in a clear error or another try, and leave nothing behind."""

import errno
import gzip
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

import loopy_dist as ld
from loopy_dist.importing import api, writing
from loopy_dist.importing.pool import WorkerPool
from loopy_dist.storage import backends
from tests.importing.support import assert_same, one_file, random_edges, write_shards

PATH = "".join(f"{k} {k + 1}\n" for k in range(400))
WEIGHTED = "source,target,weight\n" + "".join(f"{k},{k + 1},1.5\n" for k in range(400))
LAST_TWO = "source,target,weight\n7,9,1\n"


def refusal(tmp_path, source, error=ld.InputError, **options):
    """The error of an import that leaves nothing behind."""
    before = sorted(os.listdir(tmp_path))
    with pytest.raises(error) as caught:
        ld.import_graph(source, tmp_path / "graph.zarr", **options)
    assert sorted(os.listdir(tmp_path)) == before
    return str(caught.value).replace(f"{tmp_path}/", "")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (PATH, PATH + "\n# note\n1 2 3\n", "b, line 403: expected 2 fields but found 3"),
        ("1 2\n", "# note\n" + PATH[:41] + "1\n", "b, line 12: expected 2 fields but found 1"),
        (WEIGHTED, WEIGHTED + "1,2,heavy\n", "b, line 402: the weight 'heavy' is not a plain"),
        (WEIGHTED, LAST_TWO + "1,5,nan\n", "b, line 3: the weight of (1, 5) is NaN"),
        (WEIGHTED, LAST_TWO + ",5,1\n", "b, line 3: a node's label is missing"),
        (WEIGHTED, LAST_TWO + "NaN,5,1\n", "b, line 3: 'NaN' stands where a node's number"),
        (WEIGHTED, LAST_TWO + "301,300,2\n", "b, line 3: the pair (301, 300) has weight 2.0, but "),
        (WEIGHTED, LAST_TWO + "301,300,2\n", "but 1.5 on a, line 302"),
        (WEIGHTED, WEIGHTED + LAST_TWO, "b, line 402: the header is repeated"),
        ("source target\n" + PATH, PATH + "source target\n", "b, line 401: the header is repeated"),
        (WEIGHTED, "source,weight,target\n1,2,3\n", "b: its columns are 'source', 'weight', 'ta"),
        (PATH, "from to\n1 2\n", "b: its columns are 'from', 'to', but the first shard has no"),
        (PATH, "drug disease\n1 2\n", "b: its columns are 'drug', 'disease', but the first"),
        (
            WEIGHTED.replace("weight", "count").replace("1.5", ""),
            "1,7,2\n",
            "a, line 2: the weight is missing",
        ),
        (WEIGHTED, "1,2\n", "b, line 1: expected 3 fields but found 2"),
        (WEIGHTED, '1,9,"2,5"\n', "b, line 1: the comma in '2,5' is ambiguous"),
        ("# Directed graph\n" + PATH, PATH, "the graph is directed"),
        (PATH, "% asym\n1 2\n", "b: its comments declare another kind of graph"),
        (
            "# Nodes: 401 Edges: 900\n" + PATH,
            PATH,
            "a, line 1: it declares 900 edges but lists 800",
        ),
        ("401 8000\n" + PATH, 19 * PATH, "is ambiguous"),
        ("% bip\n" + PATH, PATH, "cannot be read in pieces"),
        (PATH, gzip.compress(PATH.encode())[:-20], "b: cannot read it"),
    ],
)
def test_a_bad_shard_is_named(first, second, message, tmp_path):
    for name, text in {"a": first, "b": second}.items():
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    assert message in refusal(tmp_path, [tmp_path / "a", tmp_path / "b"])


def test_bad_parquet(tmp_path):
    frame = random_edges().astype({"target": "Int64"})
    frame.loc[360, "target"] = None
    folder = write_shards(frame, tmp_path / "p", "parquet")
    assert refusal(tmp_path, folder) == "p/part-2.parquet, row 111: a node's label is missing"
    frame[:5].drop(columns="weight").to_parquet(folder / "part-1.parquet")
    assert "p/part-1.parquet: its columns are ['source', 'target'], but" in refusal(
        tmp_path, folder
    )
    (folder / "part-1.parquet").write_bytes((folder / "part-0.parquet").read_bytes()[:-9])
    assert "p/part-1.parquet: cannot read it" in refusal(tmp_path, folder)
    rounded = pd.DataFrame({"source": [1, 2, 2.0**60], "target": [2, 3, 4]})
    assert "the table, row 3: the id 1.15" in refusal(tmp_path, rounded)


def test_names(tmp_path):
    assert "none matches" in refusal(tmp_path, tmp_path / "*.parquet")
    (tmp_path / "e1.txt").write_text("1 2\n")
    (tmp_path / "e[1].txt").write_text("5 6\n")
    assert ld.read_graph(tmp_path / "e[1].txt").nodes.tolist() == [5, 6]
    assert ld.import_graph(tmp_path / "e[12].txt", tmp_path / "g").nodes.tolist() == [1, 2]
    with pytest.raises(ld.InputError, match="overwrite"):
        ld.import_graph(tmp_path / "e[1].txt", tmp_path / "g")


def test_a_hub_is_refused_by_name_before_its_entries_move(tmp_path, monkeypatch):
    monkeypatch.setattr(WorkerPool, "memory", 10_000)
    monkeypatch.delattr(writing, "send_pairs")
    star = pd.DataFrame({"source": np.arange(300).astype(str), "target": "centre"})
    assert "the node 'centre' is a hub with 300 entries" in refusal(tmp_path, star)


@pytest.mark.parametrize("key", ["/scratch/", "/sent-", "/indices/c/"])
def test_a_full_disk_keeps_the_old_graph(key, tmp_path, monkeypatch):
    old = ld.import_graph(np.ones((2, 2)), tmp_path / "graph.zarr")
    replace = os.replace

    def fail(source, target):
        if key in str(target):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(backends.os, "replace", fail)
    message = refusal(tmp_path, random_edges(), ld.RunError, weight=None, overwrite=True)
    assert "cannot write graph.zarr" in message and "No space left" in message
    assert old.matrix.sum() == 4


def test_an_interruption_waits_for_tasks_before_it_tidies_up(tmp_path, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    replace, first, written = os.replace, threading.Lock(), threading.Event()

    def interrupt(source, target):
        if "/sent-" in str(target) and first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.3)
            os.makedirs(os.path.dirname(target), exist_ok=True)
            written.set()
        else:
            replace(source, target)

    monkeypatch.setattr(backends.os, "replace", interrupt)
    refusal(tmp_path, random_edges(), KeyboardInterrupt, weight=None)
    assert written.is_set()


def test_lost_scratch_is_made_again(tmp_path, monkeypatch):
    assemble, calls = api.assemble, []

    def losing_once(numbered, *others):
        if not calls:
            numbered.edges.scratch.location.delete_tree("scratch")
        calls.append(1)
        return assemble(numbered, *others)

    monkeypatch.setattr(api, "assemble", losing_once)
    found = ld.import_graph(random_edges(), tmp_path / "g", weight=None)
    assert len(calls) == 2
    assert_same(found, ld.read_graph(one_file(random_edges(), tmp_path), weight=None))


NAMED = "".join(f"n{k},n{k + 1}\n" for k in range(400))


@pytest.mark.parametrize(
    ("first", "second", "note"),
    [
        (PATH, PATH + "a 5\n", "'a' is read as a node, though others are numbers"),
        ("1 2\n2 3\n", "3 4\n4 a\n", "'a' is read as a node, though others are numbers"),
        (PATH, PATH + "7 1", "b: the last line has no line end"),
        ("source,target\n" + NAMED, "drug,disease\nc,d\n", "b: its first row, 'drug,disease', is"),
        ("drug,n0\n" + NAMED, "drug,n0\nc,d\n", "b: its first row, 'drug,n0', is read as an edge"),
        (WEIGHTED, LAST_TWO, "from 401 rows, with weights in column 'weight'"),
    ],
)
def test_doubts_are_reported(first, second, note, tmp_path, caplog):
    (tmp_path / "a").write_text(first)
    (tmp_path / "b").write_text(second)
    with caplog.at_level("INFO", "loopy_dist"):
        ld.import_graph([tmp_path / "a", tmp_path / "b"], tmp_path / "graph.zarr")
    assert caplog.text.count(note) == 1
