"""However zarr reads, a lost chunk is damage, and zarr's own failure is not."""

import uuid

import numpy as np
import pytest
import zarr
from zarr.core import codec_pipeline
from zarr.storage import LocalStore, WrapperStore

import loopy_dist as ld
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.arrays import StoredArray, write_array, write_chunks
from loopy_dist.storage.location import Location
from tests.results import examples

VALUES = np.arange(1.0, 11.0)


@pytest.fixture(params=["folder", "url", "memory"])
def location(request, tmp_path):
    address = {"folder": str(tmp_path), "url": f"memory://{uuid.uuid4().hex}", "memory": None}
    location = Location(address[request.param])
    write_array(location, "values", VALUES, (4,))
    return location


@pytest.fixture(params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def pipeline(request):
    if not hasattr(codec_pipeline, request.param):
        pytest.skip("the fused pipeline needs zarr 3.4")
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


@pytest.mark.parametrize("chunk", [None, b"", bytes(36)])
def test_a_bad_chunk_is_noticed_and_can_be_replaced(chunk, location, pipeline):
    if chunk is None:
        location.delete("values/c/2")
    else:
        location.put("values/c/2", chunk)
    array = StoredArray(location, "values")
    np.testing.assert_array_equal(array[:8], VALUES[:8])
    for selection in (..., 9):
        with pytest.raises(DamagedStoreError):
            array[selection]
    write_chunks(location, "values", (np.array([8, 9]),), VALUES[8:])
    np.testing.assert_array_equal(array[:], VALUES)


def test_a_way_to_read_that_zarr_adds_later(tmp_path, monkeypatch):
    """As it added ``get_sync``: to its own stores and its wrapper, and used where it is found."""

    async def get(path, prototype=None, byte_range=None):
        read = getattr(path.store, "get_faster", path.store.get)
        return await read(path.path, prototype or zarr.core.buffer.default_buffer_prototype())

    location = Location(str(tmp_path))
    write_array(location, "values", VALUES, (4,))
    location.delete("values/c/1")
    forwarded = property(lambda wrapper: wrapper._store.get_faster)
    monkeypatch.setattr(LocalStore, "get_faster", LocalStore.get, raising=False)
    monkeypatch.setattr(WrapperStore, "get_faster", forwarded, raising=False)
    monkeypatch.setattr(zarr.storage.StorePath, "get", get)
    with pytest.raises(DamagedStoreError, match="values/c/1 is missing"):
        StoredArray(location, "values")[:]


@pytest.mark.parametrize("document", [b"", b'{"shape": [10', b"{}", b"7", b"\xff\xfe\xff"])
def test_bad_metadata_are_damage(document, location):
    location.put("values/zarr.json", document)
    with pytest.raises(DamagedStoreError):
        StoredArray(location, "values")


@pytest.mark.parametrize("kind", [TypeError, ValueError, KeyError, RuntimeError, AttributeError])
@pytest.mark.parametrize(
    "function", ["zarr.open_array", "zarr.Array.__getitem__", "zarr.storage.LocalStore.get"]
)
def test_a_librarys_failure_is_not_damage(function, kind, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise kind("incompatible")

    examples.spectrum().save(tmp_path / "r.zarr")
    monkeypatch.setattr(function, fail)
    with pytest.raises(ld.InputError, match=r"incompatible.*version of zarr") as error:
        ld.load(tmp_path / "r.zarr")
    assert "damaged" not in str(error.value) and "delete" not in str(error.value)


def test_a_bad_index_is_neither_damage_nor_an_outage(location):
    with pytest.raises(IndexError):
        StoredArray(location, "values")[10]
