"""Workers die, join and repeat tasks. The answer stays the same."""

import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.engine import scratch
from loopy_dist.errors import Lost
from tests.engine import toy
from tests.engine.faults import (
    after_checkpoint,
    at_step,
    at_task,
    contents,
    kill_worker,
    wait_until,
)
from tests.engine.jobs import GRAPH


def used_workers(steps):
    return {call.worker for step in steps if step.order for call in step.calls}


def test_a_worker_is_killed_mid_sweep(job, client, store, script, notes, eager_checkpoints):
    before = set(client.nthreads())
    script.once(lambda step: at_step(4)(step) and after_checkpoint(step), kill_worker)
    job.assert_right(job.run(client=client, blocks=2, store=store))
    (dead,) = before - set(client.nthreads())
    assert f"worker {dead} left" in notes.text
    assert any(order.restore for order in script.orders)
    assert not any(path.parent.parent.name == "checkpoints" for path in contents(store))


def test_workers_are_killed_while_planning_and_before_any_checkpoint(client, script, notes):
    script.once(at_task("round 2"), kill_worker)
    script.once(at_step(3, phase=1), kill_worker)
    toy.assert_right(toy.run(client=client, blocks=3, local=True))
    assert "Repeating the planning: worker" in notes.text
    assert "Restarting" in notes.text


def test_a_worker_is_killed_in_a_map_reduce(client, script):
    before = set(client.nthreads())
    script.once(at_task("map_item"), kill_worker)
    toy.assert_right(toy.run(toy.job(direct=True), client=client))
    assert len(before - set(client.nthreads())) == 1


@pytest.mark.parametrize(
    ("options", "moment"),
    [
        ({"method": "regions", "region_size": 8, "tol": 1e-6, "blocks": 2}, at_step(3)),
        ({"method": "kpm"}, at_task("map_item")),
    ],
    ids=["regions", "kpm"],
)
def test_a_worker_is_killed_in_another_method(options, moment, client, script):
    undisturbed = ld.spectral_density(GRAPH, [-1, 2], eta=0.7, **options)
    script.once(moment, kill_worker)
    found = ld.spectral_density(GRAPH, [-1, 2], eta=0.7, client=client, **options)
    np.testing.assert_allclose(found.density, undisturbed.density, rtol=1e-5)


def test_a_worker_is_added(job, client, store, script, eager_checkpoints):
    before = set(client.nthreads())

    def add_worker(step):
        client.cluster.scale(3)
        wait_until(lambda: len(step.workers.roster()) == 3)

    script.once(at_step(3), add_worker)
    try:
        job.assert_right(job.run(client=client, blocks=3, store=store))
        (new,) = set(client.nthreads()) - before
    finally:
        client.cluster.scale(2)
    assert new in used_workers(script.steps)


def test_tasks_are_repeated_late(job, client, store, script):
    replies = []

    def repeat_everything(step):
        """Each earlier step of this batch, on its own worker and on the other."""
        addresses = [worker.address for worker in step.workers.roster()]
        for earlier in script.steps[:]:
            if earlier.order and earlier.order.batch == step.order.batch:
                for address in addresses * (earlier.order is not step.order):
                    calls = [call._replace(worker=address) for call in earlier.calls]
                    replies.extend(script.aside(step, calls))

    script.once(at_step(5), repeat_everything)
    job.assert_right(job.run(client=client, blocks=2, store=store))
    assert Lost("the step has passed") in [one for one in replies if isinstance(one, Lost)]

    finished = contents(store)
    for step in script.steps:
        if step.task == "map_item":  # the audit's tasks only read
            continue
        step.workers.stopping.clear()
        assert all(isinstance(reply, Lost) for reply in script.aside(step, step.calls))
    assert contents(store) == finished


def test_every_task_runs_twice(client, script, notes):
    def run_first(step):
        if step.task != "advance" or type(step.order.action).__name__ == "Sweep":
            script.aside(step, step.calls)

    script.each = run_first
    toy.assert_right(toy.run(client=client, blocks=2, local=True))
    assert "Restarting" not in notes.text


def test_a_batch_is_lost_just_after_its_next_phase_began(store, script, eager_checkpoints):
    def lose_worker(_):
        raise Lost("a test says so")

    script.once(lambda step: at_step(0, phase=1)(step) and not step.order.begin, lose_worker)
    toy.assert_right(toy.run(toy.job(grid=toy.GRID[2:]), blocks=2, store=store, local=True))
    assert any(order.restore for order in script.orders)


def test_a_batch_that_is_always_lost_ends_the_run(store, script):
    def lose_worker(step):
        if step.order:
            raise Lost("it ran out of memory")

    script.each = lose_worker
    with pytest.raises(ld.RunError, match="lost 8 times in a row"):
        toy.run(store=store)
    assert "it ran out of memory" in ld.Run(store).status()["reason"]


def test_workers_keep_nothing_after_a_run(client):
    toy.run(client=client, blocks=2, local=True, check=True)
    assert list(client.run(lambda: len(scratch._caches)).values()) == [0, 0]
