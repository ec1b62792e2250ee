"""A store's name is never a pattern, and one store's save never touches another's keys."""

import uuid

import fsspec
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.results.saving import new_file
from loopy_dist.storage import publishing
from loopy_dist.storage.location import Location

GRAPH = ld.read_graph(np.ones((3, 3)))


@pytest.fixture(params=["folder", "local://", "memory://"])
def place(request, tmp_path):
    """The start of an address, and its storage options."""
    if request.param == "memory://":
        return f"memory://{uuid.uuid4().hex}-", None
    if request.param == "local://":
        return f"local://{tmp_path}/", {"auto_mkdir": True}
    return f"{tmp_path}/", None


def contents(address):
    files, path = fsspec.url_to_fs(address)
    return {name: files.cat_file(name) for name in files.find(path)}


@pytest.mark.parametrize("name", ["g[1]", "g*", "g?"])
def test_a_name_that_matches_another(name, place, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    start, options = place
    GRAPH.save(f"{start}g1", storage_options=options)
    before = contents(f"{start}g1")
    other = ld.read_graph(np.ones((4, 4)))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("loopy_dist.graph.graph.write_root", interrupt)
        other.save(start + name, storage_options=options)
    assert not contents(start + name)
    other.save(start + name, storage_options=options)
    assert ld.read_graph(start + name, storage_options=options).matrix.sum() == 16
    location = Location.parse(start + name, options)
    location.delete("zarr.json")
    location.delete_tree("data")
    assert sorted(location.children()) == ["diagonal", "indices", "indptr", "nodes", "strength"]
    assert contents(f"{start}g1") == before


def test_of_two_saves_to_one_url_the_later_is_refused(monkeypatch):
    url, check = f"memory://{uuid.uuid4().hex}", publishing.check_destination

    def check_and_be_overtaken(*arguments):
        check(*arguments)
        monkeypatch.undo()
        GRAPH.save(url)

    monkeypatch.setattr(publishing, "check_destination", check_and_be_overtaken)
    with pytest.raises(ld.InputError, match="another process is writing"):
        ld.read_graph(np.ones((4, 4))).save(url)
    assert ld.read_graph(url).matrix.sum() == 9


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_folder_that_is_filled_during_a_save_is_kept(overwrite, tmp_path):
    place = tmp_path / "g"
    with (
        pytest.raises(ld.InputError, match="is not a saved graph"),
        publishing.new_store(Location.parse(place), "graph", overwrite) as draft,
    ):
        draft.put("key", b"ours")
        Location.parse(place).put("thesis", b"theirs")
    assert list(contents(str(tmp_path)).values()) == [b"theirs"]


def test_of_two_saves_to_one_folder_the_later_is_refused(tmp_path):
    with (
        pytest.raises(ld.InputError, match="overwrite=True"),
        publishing.new_store(Location.parse(tmp_path / "g"), "graph", False) as draft,
    ):
        draft.put("key", b"later")
        GRAPH.save(tmp_path / "g")
    assert ld.read_graph(tmp_path / "g").matrix.sum() == 9


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_saves_to_one_file_the_later_is_refused(has_links, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr("os.link", refuse)
    path = tmp_path / "r.csv"
    with pytest.raises(ld.InputError, match="overwrite=True"), new_file(path, False) as later:
        later.write(b"later")
        with new_file(path, False) as first:
            first.write(b"first")
    assert list(contents(str(tmp_path)).values()) == [b"first"]


@pytest.mark.parametrize("url", ["s3://me:secret@bucket/run", "s3://bucket/run?token=secret"])
def test_a_url_with_a_secret_is_refused(url):
    with pytest.raises(ld.InputError, match="no credentials or query"):
        Location.parse(url)


def test_a_killed_save_is_named_as_the_obstacle():
    url = f"memory://{uuid.uuid4().hex}"
    assert publishing.reserve_root(Location.parse(url, None))
    with pytest.raises(ld.InputError, match="under way, or was killed"):
        GRAPH.save(url, overwrite=True)
