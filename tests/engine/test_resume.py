"""The same call carries on, whatever ended the last one."""

import errno
import json
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import psutil
import pytest
import xarray

import loopy_dist as ld
from loopy_dist.engine import status
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.workers import Stopped
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import after_checkpoint, at_step, contents, wait_until
from tests.engine.jobs import GRAPH, SPECTRUM

DOOMED = "tests.engine.doomed_command"


def state_of(store):
    return ld.Run(store).status()["state"]


def assert_resumed_from_a_checkpoint(script):
    assert any(order.restore for order in script.orders)


def interrupt(_):
    raise Stopped


def test_the_command_is_killed(job, saved_graph, store, start, client, script):
    words = job.words(saved_graph, "--store", store, "--workers", 1, "--blocks", 2)
    command = start(DOOMED, "SIGKILL", *words)
    wait_until(lambda: store.exists() or command.poll() is not None)
    children = psutil.Process(command.pid).children(recursive=True)
    assert command.wait() == -signal.SIGKILL
    assert state_of(store) == "interrupted"
    with pytest.raises(ld.InputError, match="repeat the call to resume it"):
        ld.load(store)

    job.assert_right(job.run(client=client, store=store))
    assert_resumed_from_a_checkpoint(script)
    assert [path.name for path in contents(store / "scratch") if path.name != "zarr.json"] == []
    assert children
    wait_until(lambda: not any(map(is_alive, children)))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_ctrl_c(job, saved_graph, store, start, client, script):
    words = job.words(saved_graph, "--store", store, "--scheduler", client.scheduler.address)
    command = start(DOOMED, "SIGINT", *words, "--blocks", 2)
    assert command.wait() == 1
    assert command.log.read_text().splitlines()[-1].startswith("Interrupted")
    assert "Traceback" not in command.log.read_text()
    assert state_of(store) == "interrupted"
    job.assert_right(job.run(store=store))
    assert_resumed_from_a_checkpoint(script)


@pytest.mark.parametrize("has_started", [False, True])
@pytest.mark.parametrize("name", ["loopy-dist-beat", "loopy-dist-work"])
def test_ctrl_c_as_a_thread_starts(name, has_started, store, monkeypatch):
    start, work, started = threading.Thread.start, Driver._work, []

    def late_work(driver, workers):
        workers.stopping.wait(10)
        work(driver, workers)

    def interrupted_start(thread):
        if thread.name != name:
            return start(thread)
        if has_started:
            start(thread)
            started.append(thread)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threading.Thread, "start", interrupted_start)
        patch.setattr(Driver, "_work", late_work)
        SPECTRUM.run(store=store)
    wait_until(lambda: not any(thread.is_alive() for thread in started))
    status = ld.Run(store).status()
    assert (status["state"], status["points_done"]) == ("interrupted", 0)
    assert not (store / "run" / "points").exists()
    SPECTRUM.assert_right(SPECTRUM.run(store=store))


def test_a_silent_driver_is_replaced_and_accepts_it(saved_graph, store, start, client, monkeypatch):
    """As when a laptop sleeps, and wakes."""
    words = SPECTRUM.words(saved_graph, "--store", store, "--scheduler", client.scheduler.address)
    command = start(DOOMED, "SIGSTOP", *words, "--blocks", 2)
    wait_until(lambda: psutil.Process(command.pid).status() in ("stopped", "zombie"))
    assert state_of(store) == "running"
    with monkeypatch.context() as patch:
        patch.setattr(status, "SILENCE_SECONDS", 1)
        SPECTRUM.assert_right(SPECTRUM.run(client=client, store=store))
    finished = contents(store)
    command.send_signal(signal.SIGCONT)
    assert command.wait() == 0, command.log.read_text()
    assert contents(store) == finished


@pytest.mark.parametrize("clock_error", [-60, 3600])
def test_a_dead_lease_of_another_host_is_taken_over(clock_error, store, script, monkeypatch):
    script.once(at_step(2), interrupt)
    with pytest.raises(Stopped):
        toy.run(store=store)
    report = {"state": "running", "epoch": 1, "process": {"host": "elsewhere", "pid": 1}}
    (store / "run/status.json").write_text(json.dumps(report | {"beat": time.time() + clock_error}))
    if clock_error > 0:
        assert state_of(store) == "running"
        monkeypatch.setattr(status, "SILENCE_SECONDS", 0.5)
    else:
        assert state_of(store) == "interrupted"
    toy.assert_right(toy.run(store=store))


def test_the_same_call_attaches_to_a_live_run(job, client, store, script, notes):
    reached = threading.Event()

    def wait_for_the_second_call(_):
        reached.set()
        wait_until(lambda: "Attaching" in notes.text)

    script.once(at_step(2), wait_for_the_second_call)
    with ThreadPoolExecutor() as threads:
        first = threads.submit(job.run, client=client, blocks=2, store=store)
        wait_until(lambda: reached.is_set() or first.done())
        job.assert_right(job.run(store=store))
        job.assert_right(first.result())
    assert len({step.workers for step in script.steps}) == 1


def test_calls_that_start_together_share_one_run(store, script):
    with ThreadPoolExecutor() as threads:
        calls = [threads.submit(toy.run, store=store, blocks=2, local=True) for _ in range(4)]
    for call in calls:
        toy.assert_right(call.result())
    assert len({step.workers for step in script.steps}) == 1


def test_a_lease_is_not_taken_before_its_first_beat(store):
    store.mkdir()
    location = Location(str(store))
    first = Lease(location, 1)
    location.put("run/epochs/1", first.token.encode())
    threading.Timer(0.3, first.beat).start()
    assert Lease.claim(location, 0) is None
    first.confirm()


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    try:
        mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
        subprocess.run(mount, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("a full disk needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk(job, client, small_disk, script, eager_checkpoints, monkeypatch):
    store, ballast = small_disk / "run.zarr", small_disk / "ballast"

    def fill(_):
        with pytest.raises(OSError) as error:
            ballast.write_bytes(bytes(9 << 20))
        assert error.value.errno == errno.ENOSPC

    script.once(after_checkpoint, fill)
    with pytest.raises(ld.RunError, match=r"No space left.*the same call"):
        job.run(client=client, blocks=2, store=store)
    ballast.unlink()
    with monkeypatch.context() as patch:  # the failure may not have reached the full disk
        patch.setattr(status, "SILENCE_SECONDS", 1)
        job.assert_right(job.run(client=client, store=store))
    assert_resumed_from_a_checkpoint(script)


def test_the_scratch_of_a_dead_run_counts_as_room(small_disk, script):
    store, job = small_disk / "run.zarr", toy.job(plan_bytes=5e6)
    script.once(at_step(2), interrupt)
    with pytest.raises(Stopped):
        toy.run(job, store=store)
    (small_disk / "plans").write_bytes(bytes(5_000_000))
    with pytest.raises(ld.InputError, match="free on the store's disk"):
        toy.run(job, store=store)
    (small_disk / "plans").rename(store / "scratch/plans")
    toy.assert_right(toy.run(job, store=store))


def test_more_sweeps_carry_on_the_flagged_points(job, client, store, script):
    sweeps = job.run(blocks=2).sweeps
    limit = int(sweeps.max()) - 2
    with pytest.warns(ld.ConvergenceWarning):
        first = job.run(client=client, blocks=2, store=store, max_sweeps=limit)
    flagged = np.flatnonzero(~first.converged)
    script.steps.clear()
    with pytest.warns(ld.ConvergenceWarning):
        job.run(client=client, store=store, max_sweeps=limit)
    assert not script.steps

    job.assert_right(job.run(client=client, store=store))
    assert {point for order in script.orders for point in order.columns} == set(flagged)
    assert not any(order.fresh and not order.restore for order in script.orders)


def assert_same_result(found, wanted):
    xarray.testing.assert_identical(found.to_xarray(), wanted.to_xarray())


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.parametrize("end", ["interrupted", "cancelled", "killed"])
def test_a_finished_store_can_be_loaded_while_it_gets_more_sweeps(end, job, store, script, start):
    first = job.run(store=store, max_sweeps=2)
    assert not first.converged.all()
    if end == "killed":
        GRAPH.save(graph := store.with_name("graph.zarr"))
        assert start(DOOMED, "SIGKILL", *job.words(graph, "--store", store)).wait() < 0
    else:
        script.each = lambda _: assert_same_result(ld.load(store), first)
        script.once(at_step(2), interrupt)
        with pytest.raises(Stopped):
            job.run(store=store)
        script.each = lambda _: None
        if end == "cancelled":
            ld.Run(store).cancel()
    assert state_of(store) != "finished"
    assert_same_result(ld.load(store), first)
    assert_same_result(job.run(store=store, max_sweeps=2), first)
    job.assert_right(job.run(store=store))
    job.assert_right(ld.load(store))


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
def test_more_sweeps_keep_a_functions_diagonal_until_there_is_a_new_one(store, monkeypatch):
    heat = partial(ld.matrix_function, GRAPH, "exp", 0.2, region_size=20, local=True)
    first, write = heat(store=store, max_sweeps=1), RunStore.write_local
    assert not first.converged.any()

    def stop_before_the_diagonal(self, outputs, points, stage="points"):
        return interrupt(self) if stage == "points" else write(self, outputs, points, stage)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(RunStore, "write_local", stop_before_the_diagonal)
        heat(store=store)
    assert_same_result(ld.load(store), first)
    last = heat(store=store)
    assert last.converged.all()
    in_one_go = pytest.approx(heat().diagonal, rel=1e-6)
    assert last.diagonal == in_one_go and first.diagonal != in_one_go


def test_finished_points_are_kept_when_the_blocks_change(store, script):
    job = toy.job(grid=np.linspace(0.01, 0.3, 40), seconds=10)
    script.once(lambda step: step.scratch.location.get("run/points"), interrupt)
    with pytest.raises(Stopped):
        toy.run(job, store=store, blocks=2, local=True)
    done = ld.Run(store).status()["points_done"]
    script.steps.clear()
    toy.assert_right(toy.run(job, store=store, blocks=3, local=True))
    assert 0 < done == 40 - len({point for order in script.orders for point in order.columns})


def test_a_map_reduce_keeps_its_finished_tasks(store, script):
    job = toy.job(grid=np.linspace(0.01, 0.3, 30), direct=True)
    script.once(lambda step: len(script.steps) == 20, interrupt)
    with pytest.raises(Stopped):
        toy.run(job, store=store)
    script.steps.clear()
    toy.assert_right(toy.run(job, store=store))
    assert 0 < len(script.steps) <= 11
