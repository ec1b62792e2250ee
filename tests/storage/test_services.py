"""Stores on file systems that list and delete as gcsfs 2026.12 and adlfs 2026.8 do."""

import uuid
from pathlib import PurePosixPath

import fsspec
import networkx as nx
import pytest
from fsspec.asyn import AsyncFileSystem

import loopy_dist as ld
from loopy_dist.storage.location import Location
from tests.compatibility.support import BOW_TIE, ETA, X, density

OBJECTS = {}  # by path. A name that ends in a slash is a folder's marker
REAL_FOLDERS = set()  # in the bucket "tree", which has a hierarchical namespace


def parents(path):
    return {str(parent) for parent in PurePosixPath(f"{path}_").parents} - {"."}


class Service(AsyncFileSystem):
    def entries(self, top):
        """All objects and folders below a path."""
        folders = REAL_FOLDERS.union(*map(parents, OBJECTS))
        found = dict.fromkeys(folders, "directory") | dict.fromkeys(OBJECTS, "file")
        return {
            path: {"name": path, "type": kind}
            for path, kind in found.items()
            if path.startswith(f"{top}/")
        }

    async def _info(self, path):
        if path in OBJECTS:
            return {"name": path, "type": "file", "size": len(OBJECTS[path])}
        if path in REAL_FOLDERS or self.entries(path):
            return {"name": path, "type": "directory", "size": 0}
        raise FileNotFoundError(path)

    async def _cat_file(self, path, start=None, end=None):
        if path not in OBJECTS:
            raise FileNotFoundError(path)
        return OBJECTS[path][start:end]

    async def _pipe_file(self, path, value, mode="overwrite"):
        if mode == "create" and path in OBJECTS:
            raise FileExistsError(path)
        OBJECTS[path] = bytes(value)
        if path.startswith("tree/"):
            REAL_FOLDERS.update(parents(path))

    async def _rm_file(self, path):
        if OBJECTS.pop(path, None) is None:
            raise FileNotFoundError(path)

    async def _ls(self, path, detail=False):
        found = [
            one for name, one in self.entries(path).items() if "/" not in name[len(path) + 1 :]
        ]
        found = self.with_marker(path, found)
        if path in OBJECTS:
            found = [{"name": path, "type": "file"}]
        if not found and path not in REAL_FOLDERS:
            raise FileNotFoundError(path)
        return found if detail else [one["name"] for one in found]

    def remove_folder(self, path):
        if self.entries(path):
            raise OSError(f"{path} is not empty")
        REAL_FOLDERS.discard(path)


class Google(Service):
    protocol = "mock-gcs", "gcs"

    def with_marker(self, path, found):
        """The marker is listed as the folder itself, without its slash."""
        if f"{path}/" in OBJECTS:
            found = [one for one in found if one["name"] != f"{path}/"]
            return [{"name": path, "type": "directory"}, *found]
        return found

    async def _find(self, path, withdirs, detail):
        return self.entries(path) or ({path: {"type": "file"}} if path in OBJECTS else {})

    async def _rmdir(self, path):
        self.remove_folder(path)


class Azure(Service):
    protocol = "mock-abfs", "abfs"

    def with_marker(self, path, found):
        return [one for one in found if one["name"] != f"{path}/"]

    async def _find(self, path, withdirs, detail):
        """A file is found as a list, whatever ``detail`` says."""
        return [path] if path in OBJECTS else self.entries(path)

    async def _rm_file(self, path):
        return self.remove_folder(path) if path in REAL_FOLDERS else await super()._rm_file(path)

    async def _rmdir(self, path):
        """It removes only containers."""


@pytest.fixture(
    params=["mock-gcs://flat", "mock-gcs://tree", "mock-abfs://flat", "mock-abfs://tree"]
)
def url(request):
    for system in Google, Azure:
        fsspec.register_implementation(system.protocol[0], system, clobber=True)
    yield f"{request.param}/{uuid.uuid4().hex}.zarr"
    OBJECTS.clear()
    REAL_FOLDERS.clear()


def path_of(url):
    return url.partition("://")[2]


def test_a_run_in_a_folder_that_a_console_has_made(url):
    OBJECTS[f"{path_of(url)}/"] = b""
    ld.spectral_density(BOW_TIE, X, eta=ETA, r=1, blocks=2, local=True, store=url)
    assert ld.load(url).density == pytest.approx(density(BOW_TIE), rel=1e-3)
    assert Location.parse(url).children("scratch") == ["zarr.json"]


def test_an_import(url):
    graph = ld.import_graph(BOW_TIE, url)
    assert (graph.matrix.toarray() == nx.to_numpy_array(BOW_TIE)).all()
    assert "scratch" not in Location.parse(url).children()


def test_a_failed_save_leaves_its_place_vacant(url, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    graph = ld.read_graph(BOW_TIE)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("loopy_dist.graph.graph.write_root", interrupt)
        graph.save(url)
    assert not OBJECTS
    graph.save(url)
    assert ld.read_graph(url).nodes.tolist() == list("abcde")


def test_a_tree_may_be_a_single_key(url):
    location = Location.parse(url)
    for key in "plan", "plans/0":
        location.put(key, b"bytes")
    location.delete_tree("plan")
    assert list(OBJECTS) == [f"{path_of(url)}/plans/0"]


@pytest.mark.parametrize("name", ["", "/thesis", "/{own}", "/{own}/thesis"])
def test_a_place_that_holds_anything_is_refused(url, name):
    path = path_of(url)
    before = {f"{path}/": b"", path + name.format(own=path.rpartition("/")[2]): b"mine"}
    OBJECTS.update(before)
    with pytest.raises(ld.InputError, match="exists"):
        ld.read_graph(BOW_TIE).save(url)
    assert before == OBJECTS
