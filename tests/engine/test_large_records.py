"""Plans and checkpoints that are stored in parts."""

import tracemalloc

import numpy as np
import pytest

from loopy_dist.engine import large_records
from loopy_dist.engine.large_records import read_large_record, write_large_record
from loopy_dist.errors import DamagedStoreError, Lost
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import DAMAGES, after_checkpoint

ARRAYS = {
    "strided": np.arange(600.0).reshape(100, 2, 3)[::2],
    "small": np.array(True),
    "model/complex": np.arange(33) * 1j,
}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(large_records, "PART_BYTES", 100)


@pytest.mark.parametrize("kind", ["memory", "folder", "service"])
def test_arrays_come_back(kind, tmp_path):
    addresses = {"memory": None, "folder": str(tmp_path), "service": f"memory://{tmp_path.name}"}
    write_large_record(location := Location(addresses[kind]), "key", ARRAYS)
    found = read_large_record(location, "key")
    assert list(found) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_part_is_noticed(damage, tmp_path):
    write_large_record(location := Location(str(tmp_path)), "key", ARRAYS)
    damage(tmp_path / "key-strided-3")
    with pytest.raises(DamagedStoreError, match="key-strided-3"):
        read_large_record(location, "key")


def test_only_one_part_is_copied_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(large_records, "PART_BYTES", 1 << 20)
    location, array = Location(str(tmp_path)), np.ones(1 << 20)
    tracemalloc.start()
    write_large_record(location, "key", {"array": array})
    read_large_record(location, "key")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes + 1.1 * large_records.PART_BYTES


@pytest.mark.parametrize("points", [1, 21])
def test_a_batch_restarts_from_parts(points, store, script, eager_checkpoints):
    def lose(step):
        assert list(store.glob("scratch/checkpoints/*/0-messages-0"))
        raise Lost("of the test")

    script.once(after_checkpoint, lose)
    job = toy.job(grid=np.linspace(0.3, 0.01, points))
    toy.assert_right(toy.run(job, blocks=3, store=store, local=True))
    assert any(order.restore for order in script.orders)
