"""Whatever is deleted from a live run's scratch, the run recovers or names a cure that works."""

import os
import shutil

import pytest

import loopy_dist as ld
from loopy_dist.engine.run_store import RunStore
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import after_checkpoint, at_step, at_task, wait_until


def remove(store, pattern):
    paths = list(store.glob(pattern))
    assert paths
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize(
    ("task", "pattern"),
    [
        ("round 1", "scratch/*/graph/indptr/zarr.json"),
        ("round 2", "scratch/*/partition"),
        ("advance", "scratch"),
        ("map_item", "scratch/*/graph"),
    ],
)
def test_inputs_are_written_again(task, pattern, client, store, script, notes):
    request = toy.job(grid=toy.GRID[:1], direct=task == "map_item")
    script.once(at_task(task), lambda _: remove(store, pattern))
    toy.assert_right(toy.run(request, client=client, blocks=2, store=store))
    assert "Writing the run's inputs again" in notes.text


def test_inputs_that_keep_vanishing_name_a_cure(store, script):
    script.each = lambda _: remove(store, "scratch/*/partition")
    with pytest.raises(ld.InputError, match="leave scratch/ alone and repeat the call"):
        toy.run(blocks=2, store=store)
    script.each = lambda _: None
    toy.assert_right(toy.run(blocks=2, store=store))


def test_a_detached_run_names_a_cure(client, store, script):
    script.once(at_task("round 1"), lambda _: remove(store, "scratch/*/partition"))
    toy.submit(client=client, blocks=2, store=store)
    wait_until(lambda: ld.Run(store).status()["state"] != "running")
    assert "repeat the call" in ld.Run(store).status()["reason"]
    toy.assert_right(toy.run(client=client, store=store))


def test_a_command_survives_its_twin_clearing_the_scratch(client, store, monkeypatch):
    """The twin strikes after each of this one's writes that come before the lease."""

    def replace(draft, path, **options):
        clear()
        plain_replace(draft, path, **options)
        clear()

    def clear():
        if not (store / "run/epochs").exists():
            cleared.append(RunStore(Location.parse(store)).clear_scratch(keep=()))

    cleared, plain_replace = [], os.replace
    monkeypatch.setattr(os, "replace", replace)
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[:1]), client=client, store=store))
    assert cleared
    assert not list(store.rglob("probe*"))


@pytest.mark.parametrize(
    ("moment", "pattern"),
    [
        (at_task("advance"), "scratch/*-planned"),
        (at_step(4), "scratch"),
        (after_checkpoint, "scratch/checkpoints"),
    ],
)
def test_the_rest_is_made_again(moment, pattern, store, script, eager_checkpoints):
    script.once(moment, lambda _: remove(store, pattern))
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[-1:]), blocks=2, store=store, local=True))
