"""What a run asks of its store and of memory."""

import gc
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.engine import cluster, exchange, steps
from loopy_dist.engine.sizing import size_job
from loopy_dist.engine.steps import Sweep
from loopy_dist.errors import Lost
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import DAMAGES, at_step, contents, size_jobs_by
from tests.engine.jobs import SPECTRUM


def is_sweep(step):
    return step.order and isinstance(step.order.action, Sweep)


@pytest.mark.parametrize("turns", [False, True])
def test_the_store_does_not_grow_with_the_sweeps(turns, store, script, eager_checkpoints, request):
    if turns:
        request.getfixturevalue("in_turns")
    sizes = []

    def measure(step):
        if is_sweep(step) and step.order.phase == 0:
            files = contents(store / "scratch")
            lengths = {path: len(data) for path, (data, _) in files.items()}
            history = sum(lengths[path] for path in files if path.name == "driver")
            assert history <= 450 + 8 * step.order.number  # the toy has one sum a sweep
            sizes.append((len(files), sum(lengths.values()) - history))

    script.each = measure
    toy.assert_right(toy.run(toy.job(grid=np.array([0.8])), blocks=3, store=store))
    assert len(sizes) > 30
    assert (np.max(sizes[5:], axis=0) <= 1.01 * np.array(sizes[4])).all()


@pytest.mark.parametrize("turns", [False, True])
def test_single_precision_survives_splits_and_restarts(
    turns, store, script, eager_checkpoints, request
):
    if turns:
        request.getfixturevalue("in_turns")

    def lose(_):
        raise Lost("of the test")

    script.once(at_step(4), lose)
    job = toy.job(grid=np.linspace(0.01, 0.3, 21), dtype="float32")
    toy.assert_right(toy.run(job, blocks=3, store=store, local=True))
    assert any(order.restore for order in script.orders)


@pytest.mark.parametrize(("resident", "threads"), [(False, 1), (False, 3), (True, 2)])
def test_messages_take_every_way(resident, threads, in_turns, client, store, script):
    """Straight, between threads, and through the store. They arrive as in a lone block."""
    job = toy.job(grid=np.array([0.01, 0.1]))
    in_turns.update(resident=resident, threads=threads)
    alone = toy.run(job, blocks=1, store=store.with_name("alone"), local=True)
    found = toy.run(job, blocks=12, client=client, store=store, local=True)
    assert script.orders[-1].resident == resident
    np.testing.assert_allclose(found.local["v"], alone.local["v"], rtol=1e-12)


@pytest.mark.parametrize("resident", [False, True])
def test_messages_that_are_used_at_once_take_every_way(resident, in_turns, store, monkeypatch):
    assert SPECTRUM.undisturbed
    monkeypatch.setattr(exchange, "BYTES_AT_ONCE", 5000)
    in_turns.update(resident=resident, threads=2)
    SPECTRUM.assert_right(SPECTRUM.run(blocks=9, store=store))


def test_blocks_of_one_worker_write_no_outbox(store, script):
    written = []
    script.each = lambda _: written.extend(store.glob("scratch/*/*/outbox*"))
    toy.assert_right(toy.run(blocks=5, store=store))
    assert script.orders and not written


def test_a_job_too_large_for_its_workers_runs_in_turns(job, client, store, script, monkeypatch):
    def with_heavy_messages(cost, *more):
        return size_job(replace(cost, state_bytes=3e7), *more)

    size_jobs_by(monkeypatch, with_heavy_messages)
    monkeypatch.setattr(cluster, "_usable", lambda *_: 1.4e7)
    job.assert_right(job.run(client=client, store=store))
    assert script.orders and not any(order.resident for order in script.orders)
    assert len(script.orders[0].hosts) > 2


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_state_that_waits_its_turn(damage, in_turns, store, script, notes):
    def strike(step):
        damage(step.path(f"{step.order.batch}/state-{step.order.number - 1}-1"))

    script.once(at_step(3), strike)
    toy.assert_right(toy.run(blocks=3, store=store, local=True))
    assert "state-2-1" in notes.text


@pytest.mark.parametrize("blocks", [25, 60])
def test_the_store_operations_of_a_sweep_grow_with_the_blocks(
    blocks, in_turns, store, script, monkeypatch
):
    """Nearly every block has messages for every other."""
    graph = ld.read_graph(nx.fast_gnp_random_graph(1000, 0.1, seed=0))
    operations = Counter()

    def count(name, keys_of):
        plain = getattr(Location, name)

        def counted(location, *arguments):
            keys = [key for key in keys_of(*arguments) if key.startswith("scratch")]
            operations[len(script.steps)] += len(keys)
            return plain(location, *arguments)

        monkeypatch.setattr(Location, name, counted)

    count("get_many", lambda wanted, *_: [key for key, _ in wanted])
    count("put", lambda key, _: [key])
    count("delete", lambda *keys: keys)
    job = toy.job(graph, np.array([0.01]))
    toy.run(job, blocks=blocks, store=store)
    of_sweeps = [operations[k] for k, step in enumerate(script.steps, 1) if step.order]
    assert blocks <= max(of_sweeps) <= 8 * blocks


def test_workers_read_a_saved_graph_where_it_is(job, client, saved_graph, store, script):
    before, copies = contents(saved_graph), []
    script.each = lambda step: copies.extend(store.glob("scratch/*/graph"))
    job.assert_right(job.run(saved_graph, client=client, blocks=2, store=store))
    assert not copies and contents(saved_graph) == before


def test_a_step_frees_its_plan_without_the_garbage_collector(store, request):
    """That runs too seldom to save a worker whose memory is full."""
    request.addfinalizer(gc.enable)
    gc.collect()
    gc.disable()
    toy.assert_right(toy.run(toy.job(), blocks=3, store=store))
    assert not [one for one in gc.get_objects() if type(one) is steps._BlockStep]
