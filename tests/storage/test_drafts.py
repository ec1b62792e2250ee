"""What a killed writer has left is deleted by the next one. A live writer's draft never is."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.results.saving import new_file
from loopy_dist.storage import publishing
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import new_store
from tests.engine.faults import wait_until
from tests.results import examples

GRAPH = ld.read_graph(np.ones((3, 3)))
WRITERS = {
    "next.zarr": lambda path: ld.import_graph(GRAPH, path),
    "graph.zarr": GRAPH.save,
    "result.zarr": examples.spectrum().save,
    "result.csv": examples.spectrum().save,
}
# It waits for a line before its last step.
IMPORT = """
import sys, numpy, loopy_dist
from loopy_dist.importing import api
api.tile_size = lambda *_: int(input("waiting\\n"))
loopy_dist.import_graph(numpy.ones((4, 4)), sys.argv[1])
"""


def hidden(folder):
    return sorted(folder.glob(".*"))


def age(folder, seconds):
    os.utime(folder, (time.time() - seconds,) * 2)


@pytest.fixture
def importing(tmp_path):
    """Another process, in the middle of an import."""
    words = [sys.executable, "-c", IMPORT, tmp_path / "other.zarr"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process
        process.kill()


def test_a_killed_import_waits_a_week_and_then_every_writer_deletes_it(importing, tmp_path):
    importing.kill()
    importing.wait()
    (dead,) = hidden(tmp_path)
    for name, write in WRITERS.items():
        write(tmp_path / f"early-{name}")
    assert list(dead.glob("*/indptr"))
    age(dead, 8 * 86400)
    for name, write in WRITERS.items():
        write(tmp_path / name)
        assert not hidden(tmp_path)
        (dead / "draft").mkdir(parents=True)  # as any killed save leaves it


def test_a_live_import_is_left_alone_however_long_it_is_suspended(importing, tmp_path):
    importing.send_signal(signal.SIGSTOP)
    age(*hidden(tmp_path), 1e6)
    for name, write in WRITERS.items():
        write(tmp_path / name)
    importing.send_signal(signal.SIGCONT)
    importing.communicate(b"0\n")
    assert ld.read_graph(tmp_path / "other.zarr").matrix.sum() == 16 and not hidden(tmp_path)


def save_on_another_host(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "another host")
        patch.setattr(publishing, "has_ended", lambda _: True)  # it has no process of that id
        GRAPH.save(path)


def test_another_host_goes_by_the_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "_HEARTBEAT_SECONDS", 0.01)
    with new_file(tmp_path / "table.csv", False) as file:
        (draft,) = hidden(tmp_path)
        age(draft, 1e6)
        wait_until(lambda: time.time() - draft.stat().st_mtime < 1e3, 30)
        save_on_another_host(tmp_path / "graph.zarr", monkeypatch)
        file.write(b"whole")
    assert (tmp_path / "table.csv").read_bytes() == b"whole"


def test_a_silent_draft_of_another_host_is_deleted_and_never_published(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "_HEARTBEAT_SECONDS", 1e6)
    GRAPH.save(tmp_path / "kept.zarr")
    with (
        pytest.raises(OSError, match="was deleted while"),
        new_store(Location.parse(tmp_path / "kept.zarr"), "graph", True) as store,
    ):
        store.put("first", b"half")
        (draft,) = hidden(tmp_path)
        age(draft, 3000)
        save_on_another_host(tmp_path / "early.zarr", monkeypatch)
        assert hidden(tmp_path) == [draft]
        age(draft, 4000)
        save_on_another_host(tmp_path / "late.zarr", monkeypatch)
        assert not hidden(tmp_path)
        store.put("second", b"half")
    assert ld.read_graph(tmp_path / "kept.zarr").matrix.sum() == 9 and not hidden(tmp_path)


def test_only_drafts_are_deleted(tmp_path):
    dead = f".{'0' * 16}-1-{'0' * 12}"
    # The second is a store that was being replaced when its writer was killed.
    for name in ".thesis.partial", f"{dead}.old":
        (tmp_path / name).mkdir()
        age(tmp_path / name, 1e6)
    before = hidden(tmp_path)
    GRAPH.save(tmp_path / "graph.zarr")
    assert hidden(tmp_path) == before
