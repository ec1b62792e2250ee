"""What is missing, stale or cut short is recomputed or reported, and never read as zeros."""

import asyncio
import shutil

import numpy as np
import pytest
from zarr.storage import LocalStore

import loopy_dist as ld
from loopy_dist.errors import Lost
from loopy_dist.storage.arrays import StoredArray, write_array
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import DAMAGES, after_checkpoint, at_step, at_task, contents
from tests.engine.jobs import GRAPH, SPECTRUM

each_damage = pytest.mark.parametrize("damage", DAMAGES)


def last_outbox(step, age=1):
    return step.path(f"{step.order.batch}/outbox-{step.order.number - age}-0")


@each_damage
def test_messages(damage, job, client, store, script, notes):
    script.once(at_step(4), lambda step: damage(last_outbox(step)))
    job.assert_right(job.run(client=client, blocks=2, store=store))
    assert "Restarting" in notes.text and "outbox" in notes.text


def test_stale_messages(client, store, script, notes):
    script.once(at_step(4), lambda step: shutil.copy(last_outbox(step, 2), last_outbox(step)))
    toy.assert_right(toy.run(client=client, blocks=2, store=store))
    assert "damaged or stale" in notes.text


@each_damage
@pytest.mark.parametrize(
    ("task", "key"),
    [
        ("round 2", "{}/1/sent-0"),
        ("round 2", "{}/1/kept-1"),
        ("advance", "planned/1"),
        ("advance", "planned/routes"),
        ("assemble_local", "{}/local-0-1"),
    ],
)
def test_other_scratch(task, key, damage, store, script, notes):
    script.once(
        at_task(task), lambda step: damage(step.path(key.format(step.calls[0].arguments[2])))
    )
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[:1]), blocks=2, store=store, local=True))
    assert key.removeprefix("{}") in notes.text


@each_damage
def test_a_checkpoint(damage, store, script, notes, eager_checkpoints):
    def lose_worker_and_checkpoint(_):
        for path in store.glob("scratch/checkpoints/*/1"):
            damage(path)
        raise Lost("a test says so")

    script.once(after_checkpoint, lose_worker_and_checkpoint)
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[2:]), blocks=2, store=store))
    assert "scratch/checkpoints" in notes.text


@each_damage
@pytest.mark.parametrize("key", ["partition/common", "graph/indices/c/0"])
def test_a_runs_inputs(key, damage, client, store, script, notes):
    script.once(at_task("round 1"), lambda _: damage(next(store.glob(f"scratch/*/{key}"))))
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[:1]), client=client, blocks=2, store=store))
    assert "Writing the run's inputs again" in notes.text


@each_damage
def test_a_saved_graph(damage, client, tmp_path):
    GRAPH.save(tmp_path / "graph.zarr")
    damage(tmp_path / "graph.zarr/indices/c/0")
    with pytest.raises(ld.InputError, match=r"indices in .*graph.zarr is damaged"):
        SPECTRUM.run(tmp_path / "graph.zarr", client=client)


def test_every_file_of_a_finished_run(job, client, store):
    job.run(client=client, blocks=2, store=store)
    noticed = set()
    for path, (original, _) in contents(store).items():
        for damage in DAMAGES:
            damage(path)
            try:
                job.assert_right(ld.load(store))
            except ld.InputError as error:
                assert str(store) in str(error)
                noticed.add(path)
            path.write_bytes(original)
    assert noticed >= {store / "run/points", *contents(store / "nodes"), *contents(store / "local")}


@each_damage
def test_a_bad_chunk_leaves_no_read_behind(damage, store, monkeypatch):
    location, plain, ended = Location.parse(store), LocalStore.get, []
    write_array(location, "values", np.arange(30), (1,))
    damage(store / "values/c/0")
    array = StoredArray(location, "values")

    async def get(*arguments, **options):
        await asyncio.sleep(0.01)
        ended.append(await plain(*arguments, **options))
        return ended[-1]

    monkeypatch.setattr(LocalStore, "get", get)
    with pytest.raises(ld.InputError, match=r"is damaged.*delete it"):
        array[:]
    assert len(ended) == 30


@each_damage
def test_the_same_call_recomputes_damaged_points(damage, store):
    toy.run(store=store, local=True)
    damage(store / "run/points")
    toy.assert_right(toy.run(store=store, local=True))


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@each_damage
def test_per_node_results_that_are_written_again(damage, job, store):
    job.run(store=store, max_sweeps=1)
    for path in contents(store / "local"):
        if path.name != "zarr.json":
            damage(path)
    job.assert_right(job.run(store=store))


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@each_damage
def test_an_array_that_cannot_be_written_again(damage, store):
    SPECTRUM.run(store=store, max_sweeps=1)
    damage(store / "local/local_resolvent/zarr.json")
    with pytest.raises(ld.InputError, match=r"local_resolvent in .* is damaged"):
        SPECTRUM.run(store=store)
