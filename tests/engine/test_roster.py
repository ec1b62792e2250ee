"""Which workers a run uses, and how it waits for one."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.config
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status

from loopy_dist import memory
from loopy_dist.engine import cluster, preflight
from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.workers import Call, Stopped
from loopy_dist.errors import Lost
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import at_step, wait_until

_MEMORY_LEVELS = ("target", "spill", "pause")


@pytest.fixture
def client():
    """With no workers yet. They are threads, which start at once and never pause by themselves."""
    listening = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        dask.config.set({f"distributed.worker.memory.{name}": False for name in _MEMORY_LEVELS}),
        LocalCluster(n_workers=0, processes=False, **listening) as threads,
        Client(threads, set_as_default=False) as client,
    ):
        yield client


def add_workers(client, *limits):
    spec = client.cluster.new_spec
    for name, limit in enumerate(limits):
        options = {**spec["options"], "memory_limit": limit}
        client.cluster.worker_spec[name] = {**spec, "options": options}
    client.cluster.scale(len(limits))
    client.wait_for_workers(len(limits), timeout=60)
    wait_until(lambda: len(client.cluster.workers) == len(limits))
    return [client.cluster.workers[name].address for name in range(len(limits))]


def addresses(workers):
    return [worker.address for worker in workers.roster()]


def test_workers_short_of_memory_are_left_out(client, monkeypatch):
    monkeypatch.setattr(cluster, "_PAUSED_SECONDS_IF_SMALLER", 0)
    _, small, large = add_workers(client, "200MB", "1GB", "2GB")
    workers = ClusterWorkers(client)
    assert addresses(workers) == sorted([small, large])
    client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused), workers=[small])
    with pytest.raises(Lost, match="paused"):
        workers.run([Call(small, int, ())])
    assert addresses(workers) == [large]


def test_a_tiny_worker_is_better_than_none(client):
    assert add_workers(client, "200MB") == addresses(ClusterWorkers(client))


def test_workers_without_a_limit_share_the_memory_of_their_own_host(client, monkeypatch):
    first, second, limited = add_workers(client, 0, 0, "2GB")
    here, free = threading.current_thread(), {"workers": 30e9}

    def memory_of_host():
        return [1e12 if threading.current_thread() is here else free["workers"]]

    monkeypatch.setattr(memory, "_shared_memory", memory_of_host)
    monkeypatch.setattr(cluster, "_WATCH_SECONDS", 0)
    workers, usable = ClusterWorkers(client), cluster._usable
    wanted = {first: usable(10e9), second: usable(10e9), limited: usable(2e9)}
    assert {worker.address: worker.memory for worker in workers.roster()} == wanted
    free["workers"] = 1e9  # the run has filled it
    assert {worker.address: worker.memory for worker in workers.roster()} == wanted

    free["workers"], scheduler = 30e9, client.cluster.scheduler
    identity = scheduler.handlers["identity"]

    def with_the_first_elsewhere(n_workers):
        found = identity(n_workers=n_workers)
        found["workers"][first]["host"] = "another host"
        return found

    monkeypatch.setitem(scheduler.handlers, "identity", with_the_first_elsewhere)
    wanted |= {first: usable(30e9), second: usable(15e9)}
    assert {worker.address: worker.memory for worker in workers.roster()} == wanted


def test_an_adaptive_cluster_starts_a_worker(client):
    client.cluster.adapt(minimum=0, maximum=1, interval="50ms")
    toy.assert_right(toy.run(client=client))


def test_an_adaptive_cluster_retires_only_workers_that_hold_nothing(client, script, notes):
    add_workers(client, "1GB", "1GB", "1GB")
    scheduler = client.cluster.scheduler

    def idle_at_the_barrier(step):
        team = {call.worker for call in step.calls}
        wait_until(lambda: all(scheduler.workers[name].long_running for name in team), 10)
        client.cluster.adapt(minimum=0, maximum=3, interval="20ms", wait_count=1)
        wait_until(lambda: len(scheduler.workers) < 3)
        assert set(scheduler.workers) == team

    script.once(at_step(3), idle_at_the_barrier)
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[-1:]), client=client, blocks=2))
    assert "Restarting" not in notes.text
    wait_until(lambda: not scheduler.workers)


def test_waiting_names_the_objection(client, store):
    add_workers(client, "1GB")
    workers = ClusterWorkers(client, [Location.parse(store)])
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(workers.roster)
        wait_until(lambda: workers.hindrance)
        workers.stopping.set()
    assert isinstance(waiting.exception(), Stopped)
    assert f"is left out: it cannot see {store}" in workers.hindrance


def test_a_silent_worker_is_waited_for_once(client, monkeypatch):
    monkeypatch.setattr(preflight, "_ANSWER_SECONDS", 0.5)
    monkeypatch.setattr(preflight, "_silent_until", {})
    frozen, sound = add_workers(client, "1GB", "1GB")

    async def question(dask_worker):
        await asyncio.sleep(2 * (dask_worker.address == frozen))

    assert list(preflight._ask(client, None, question)) == [sound]
    assert addresses(ClusterWorkers(client)) == [sound]
