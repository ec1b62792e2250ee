"""A killed import resumes, and never keeps what came from another source or other options."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import dask.config
import pytest

import loopy_dist as ld
from loopy_dist.importing import api
from tests.importing.support import assert_same, random_edges

OPTIONS = {"duplicates": "sum"}
SETTINGS = {"loopy-dist.import-edges": 128, "loopy-dist.tile-edges": 128}
KILLED = f"""
import os, signal, sys, dask.config, loopy_dist
from loopy_dist.importing import api
api.write_tiles = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
with dask.config.set({SETTINGS}):
    loopy_dist.import_graph("edges.parquet", "graph.zarr", **{OPTIONS})
"""


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """A folder in which an import was killed after its partition."""
    folder = tmp_path_factory.mktemp("killed")
    random_edges().to_parquet(folder / "edges.parquet")
    assert subprocess.run([sys.executable, "-c", KILLED], cwd=folder).returncode == -signal.SIGKILL
    return folder


@pytest.fixture
def steps(killed, tmp_path, monkeypatch):
    """Works in a copy of that folder, and lists the long steps that an import takes there."""
    monkeypatch.chdir(shutil.copytree(killed, tmp_path / "copy"))
    taken = []
    for step in api.number_labels, api.divide_nodes:

        def noted(*arguments, step=step):
            taken.append(step.__name__)
            return step(*arguments)

        monkeypatch.setattr(api, step.__name__, noted)
    with dask.config.set(SETTINGS):
        yield taken


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_it_skips_what_was_done_and_gives_the_same_bytes(steps):
    ld.import_graph("edges.parquet", "graph.zarr", **OPTIONS)
    assert not steps and sorted(os.listdir()) == ["edges.parquet", "graph.zarr"]
    with dask.config.set({"loopy-dist.import-edges": 50}):
        ld.import_graph("edges.parquet", "afresh.zarr", **OPTIONS)
    assert contents("graph.zarr") == contents("afresh.zarr")


@pytest.mark.parametrize("change", ["a weight", "the labels", "an option", "the tiles"])
def test_a_change_is_noticed(steps, change):
    frame, options, settings, was = random_edges(), OPTIONS, {}, os.stat("edges.parquet")
    expected = ["number_labels", "divide_nodes"]
    if change == "a weight":
        frame.loc[499, "weight"] = 0.5
    elif change == "the labels":  # which keeps the matrix, and so its partition
        frame[["source", "target"]] += 1
        expected.remove("divide_nodes")
    elif change == "an option":
        options = {"weight": None}
    else:
        settings = {"loopy-dist.tile-edges": 100}
        expected.remove("number_labels")
    frame.to_parquet("edges.parquet")
    os.utime("edges.parquet", ns=(was.st_atime_ns, was.st_mtime_ns))
    with dask.config.set(settings):
        found = ld.import_graph("edges.parquet", "graph.zarr", **options)
    assert_same(found, ld.read_graph(frame, **options))
    assert steps == expected


@pytest.mark.parametrize(
    "key", ["indices/c/0", "nodes/c/0", "tile/c/0", "scratch/kept/partition/1"]
)
def test_damaged_remains_are_made_again(steps, key):
    (path,) = Path().glob(f".*.partial/draft/{key}")
    path.write_bytes(path.read_bytes()[:-5])
    ld.import_graph("edges.parquet", "graph.zarr", **OPTIONS)
    ld.import_graph("edges.parquet", "afresh.zarr", **OPTIONS)
    assert contents("graph.zarr") == contents("afresh.zarr")


def test_an_interrupted_import_resumes_in_the_same_process(steps, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(api, "write_tiles", interrupt)
        ld.import_graph("edges.parquet", "graph.zarr", **OPTIONS)
    ld.import_graph("edges.parquet", "graph.zarr", **OPTIONS)
    assert not steps and sorted(os.listdir()) == ["edges.parquet", "graph.zarr"]


def test_another_host_resumes_once_no_heartbeat_has_come(steps, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "another host")
    monkeypatch.setattr("loopy_dist.storage.publishing._TAKEOVER_SECONDS", 0.1)
    monkeypatch.setattr("loopy_dist.engine.status.SILENCE_SECONDS", 0.1)
    ld.import_graph("edges.parquet", "graph.zarr", **OPTIONS)
    assert not steps and sorted(os.listdir()) == ["edges.parquet", "graph.zarr"]
