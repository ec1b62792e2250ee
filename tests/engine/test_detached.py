"""The driver beside a scheduler that is a program of its own."""

import json
import signal
import sys

import pytest
from distributed import Client, Worker

import loopy_dist as ld
from loopy_dist.engine.outcome import load_outcome
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import slow_down, wait_until
from tests.engine.jobs import PERCOLATION, SPECTRUM
from tests.engine.servers import start_cluster


@pytest.fixture
def cluster(start, tmp_path):
    file, processes = start_cluster(start, tmp_path)
    with Client(scheduler_file=str(file), set_as_default=False) as client:
        client.processes = processes
        yield client


def is_sweeping(store):
    return "sweep" in ld.Run(store).status().get("activity", "")


def test_runs_outlive_their_command_and_any_worker(cluster, start, saved_graph, tmp_path):
    scheduler, *workers = cluster.processes
    cluster.run(slow_down, 0.5)
    stores = {tmp_path / job.command: job for job in (SPECTRUM, PERCOLATION)}
    flags = "--scheduler", cluster.scheduler.address, "--detach", "--blocks", 2
    commands = [
        start("loopy_dist", *job.words(saved_graph, "--store", store, *flags))
        for store, job in stores.items()
    ]
    assert [command.wait() for command in commands] == [0, 0]
    wait_until(lambda: all(map(is_sweeping, stores)))

    for worker in workers:
        worker.kill()
    wait_until(lambda: "worker" in ld.Run(next(iter(stores))).status()["activity"])
    listening = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    start("dask", "worker", cluster.scheduler.address, "--no-nanny", *listening)
    for store, job in stores.items():
        job.assert_right(ld.Run(store).result())
    assert "Event loop was unresponsive" not in scheduler.log.read_text()


def test_cancel_failure_and_a_dead_scheduler(cluster, start, store):
    def submit():
        toy.submit(client=cluster, store=store, blocks=2, local=True)

    def command(*words):
        process = start("loopy_dist", *words, store)
        assert process.wait() == 0
        return process.log.read_text()

    cluster.run(slow_down, "not a number")
    submit()
    with pytest.raises(ld.RunError, match=r"is failed \(TypeError"):
        ld.Run(store).result()
    assert "TypeError" in json.loads(command("status", "--json"))["reason"]

    cluster.run(slow_down, 1)
    submit()
    wait_until(lambda: is_sweeping(store))
    submit()
    assert sorted(path.name for path in store.glob("run/epochs/*")) == ["1", "2"]
    assert "cancelled" in command("cancel")

    submit()
    wait_until(lambda: is_sweeping(store))
    cluster.close()
    cluster.processes[0].send_signal(signal.SIGKILL)
    wait_until(lambda: ld.Run(store).status()["state"] == "interrupted")
    toy.run(store=store, local=True)
    toy.assert_right(load_outcome(Location.parse(store)))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_graph_that_only_the_scheduler_cannot_see(start, store, tmp_path, monkeypatch):
    file, _ = start_cluster(start, tmp_path, ["127.0.0.1"], [()])
    wait_until(file.exists)
    monkeypatch.chdir(tmp_path)  # the path below now leads elsewhere for the scheduler
    toy.GRAPH.save("graph.zarr")
    job = toy.job(ld.read_graph("/proc/self/cwd/graph.zarr"))

    async def start_worker():
        listening = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return await Worker(scheduler_file=str(file), **listening)

    with Client(scheduler_file=str(file), set_as_default=False) as client:
        worker = client.sync(start_worker)
        try:
            toy.submit(job, client=client, store=store)
            wait_until(lambda: ld.Run(store).status()["state"] == "finished", 60)
        finally:
            client.sync(worker.close)
    toy.assert_right(load_outcome(Location.parse(store)))


def test_a_scheduler_of_another_version(client, store, monkeypatch):
    monkeypatch.setattr("loopy_dist.engine.preflight.__version__", "0.0.1")
    with pytest.raises(ld.InputError, match=f"the scheduler has loopy-dist {ld.__version__}"):
        SPECTRUM.submit(client=client, store=store)
    assert not store.exists()
