"""A folder that other hosts change, seen through an imitation of an NFS client's caches."""

import builtins
import errno
import io
import os
from dataclasses import replace as replace_fields
from pathlib import Path

import numpy as np
import pytest

from loopy_dist.engine.lease import Lease, Superseded
from loopy_dist.engine.sizing import size_job
from loopy_dist.engine.status import read_status
from loopy_dist.reporting import log
from loopy_dist.storage.arrays import StoredArray, write_array
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import size_jobs_by


class Client:
    """A path in ``hidden`` is not found until its folder is listed.

    A path in ``stale`` gives ESTALE, as many times as it is in that list.
    """

    def __init__(self, patch):
        self.hidden, self.stale = set(), []
        for module, name in ((builtins, "open"), (io, "open"), (os, "stat"), (os, "listdir")):
            patch(module, name, self._cached(getattr(module, name), name == "listdir"))

    def _cached(self, plain, is_listing):
        def call(path, *arguments, **options):
            if isinstance(path, str | Path):
                name = Path(path)
                if name in self.stale:
                    self.stale.remove(name)
                    raise OSError(errno.ESTALE, "Stale file handle")
                if not self.hidden.isdisjoint([name, *name.parents]):
                    raise FileNotFoundError(errno.ENOENT, "No such file or directory")
                if is_listing:
                    self.hidden -= {one for one in self.hidden.copy() if one.parent == name}
            return plain(path, *arguments, **options)

        return call


@pytest.fixture
def nfs(monkeypatch):
    return Client(monkeypatch.setattr)


@pytest.fixture
def location(tmp_path):
    return Location(str(tmp_path / "run"))


@pytest.mark.parametrize("hidden", ["run/epochs/2", "run/epochs", "run", ""])
def test_a_new_epoch_is_seen_at_once(hidden, nfs, location):
    lease = Lease.claim(location, 0)
    location.put("run/epochs/2", b"another driver")
    nfs.hidden.add(location.folder / hidden)
    with pytest.raises(Superseded):
        lease.confirm()


@pytest.mark.parametrize("hidden", ["run/status.json", "run/epochs/1", "run"])
def test_a_live_run_is_not_taken_over(hidden, nfs, location):
    lease = Lease.claim(location, 0)
    nfs.hidden.add(location.folder / hidden)
    assert read_status(location)["state"] == "running"
    assert Lease.claim(location, 0) is None
    lease.confirm()


def test_a_hidden_claim_is_not_overwritten(nfs, location):
    location.put("run/epochs/1", b"first")
    nfs.hidden.add(location.folder / "run/epochs/1")
    assert not location.put_if_absent("run/epochs/1", b"second")
    assert location.get("run/epochs/1") == b"first"


def test_a_replaced_status_is_read_again(nfs, location):
    Lease.claim(location, 0)
    nfs.stale += [location.folder / "run/status.json"] * 3
    assert read_status(location)["state"] == "running"
    assert not nfs.stale


def test_a_file_that_stays_stale_is_an_error_and_not_missing(nfs, location, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    Lease.claim(location, 0)
    nfs.stale += [location.folder / "run/status.json"] * 100
    with pytest.raises(OSError, match="Stale"):
        read_status(location)


@pytest.mark.parametrize("key", ["values/zarr.json", "values/c/1"])
def test_arrays(key, nfs, location):
    write_array(location, "values", np.arange(1, 9), (4,))
    nfs.hidden.add(location.folder / key)
    nfs.stale += [location.folder / key] * 2
    assert StoredArray(location, "values")[:].tolist() == list(range(1, 9))


def test_a_run_whose_every_file_was_looked_for_too_early(nfs, location, monkeypatch):
    replace, written, restarts = os.replace, [], []

    def replace_elsewhere(draft, path):
        replace(draft, path)
        written.append(Path(path).name)
        nfs.hidden.add(Path(path))

    monkeypatch.setattr(os, "replace", replace_elsewhere)
    monkeypatch.setattr(log, "warning", restarts.append)
    size_jobs_by(monkeypatch, lambda *given: replace_fields(size_job(*given), resident=False))
    toy.assert_right(toy.run(store=location.folder, blocks=2, local=True))
    assert "outbox-2-1" in written
    assert not restarts


def test_a_file_system_without_hard_links(location, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    assert location.put_if_absent("key", b"first")
    assert not location.put_if_absent("key", b"second")
    assert location.children() == ["key"]
