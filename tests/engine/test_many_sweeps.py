"""Tasks that take several sweeps, and wait for each other's messages."""

import threading
import time
from dataclasses import dataclass, replace
from functools import partial

import dask.config
import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.engine import sweeping, workers
from loopy_dist.engine.model import Convergence, Links
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.steps import Sweep
from loopy_dist.errors import Lost
from tests.engine import toy
from tests.engine.faults import after_checkpoint, die, in_mid_task, wait_until

SWEEPS, UNJUDGED = 41, 20
GRID = np.array([1.0])  # far from converged after those sweeps, so that one stale message shows
CHAIN = ld.read_graph(nx.path_graph(120))  # a block's neighbors are the one before and after


@dataclass(frozen=True)
class Series(toy.Walks):
    """The toy with a fixed number of sweeps, which needs a verdict only now and then."""

    def judge(self, phase, points, history, facts):
        left = SWEEPS - len(history)
        return Convergence(np.full(len(points), not left), sweeps=(left - 1) % UNJUDGED + 1)


class OneWay(Series):
    """Of two blocks, only the first sends messages."""

    def plan_block(self, block, own, requests):
        plan = super().plan_block(block, own, requests)
        return replace(plan, **{"sends" if block.index else "receives": Links.none(2)})


def run(graph=toy.GRAPH, grid=GRID, model=Series, **options):
    def program(matrix, start):
        return [{"points": grid_stage(replace(toy.blocks_of(matrix, grid), model=model(grid)))}]

    return toy.run(replace(toy.job(graph, grid), code=program), local=True, **options)


def assert_right(outcome, graph=toy.GRAPH):
    """Against the same series with dense powers."""
    for column, a in enumerate(outcome.settings["a"]):
        step = a / toy.BOUND * graph.matrix.toarray()
        series = sum(np.linalg.matrix_power(step, power) for power in range(SWEEPS))
        expected = series @ series.sum(axis=1)
        np.testing.assert_allclose(outcome.local["v"][:, column], expected, rtol=1e-12)
    assert (outcome.totals["sweeps"] == SWEEPS).all()


def is_long(step):
    return step.order and isinstance(step.order.action, Sweep) and step.order.action.times > 5


def counts(script):
    return [order.action.times for order in script.orders if isinstance(order.action, Sweep)]


def let_wait(script, seconds):
    """Set the tasks' patience, and nothing else."""

    def set_patience(step):
        for at, call in enumerate(step.calls if is_long(step) else []):
            order = replace(step.order, action=step.order.action._replace(patience=seconds))
            step.calls[at] = call._replace(arguments=(*call.arguments[:3], order))

    script.each = set_patience


@pytest.fixture(autouse=True)
def long_tasks(monkeypatch):
    """Tasks take all the sweeps that they may, and a wait that nothing ends outlasts the test."""
    monkeypatch.setattr(sweeping, "_TASK_SECONDS", 1e4)


@pytest.fixture(params=["threads", "processes"])
def site(request, store, monkeypatch):
    """Four threads that leave their messages in memory, or two processes that use the store."""
    monkeypatch.setattr(workers, "cpu_count", lambda: 4)
    client = request.getfixturevalue("client") if request.param == "processes" else None
    return {"client": client, "store": store}


@pytest.mark.parametrize("blocks", [1, 2, 7])
def test_a_task_takes_all_the_sweeps_between_two_verdicts(blocks, site, script):
    assert_right(run(blocks=blocks, **site))
    assert counts(script) == 2 * [1, UNJUDGED, UNJUDGED]


def test_batches_do_not_wait_for_each_other_in_a_circle(site, script):
    assert_right(run(grid=np.linspace(0.9, 1, 48), blocks=4, **site))
    assert len({order.batch for order in script.orders}) > 1
    assert set(counts(script)) == {1, UNJUDGED}


def test_a_task_stops_at_max_sweeps():
    with pytest.warns(ld.ConvergenceWarning):
        outcome = run(blocks=2, max_sweeps=9)
    assert outcome.totals["sweeps"] == 9 and not outcome.totals["converged"]


def test_tasks_are_kept_short(script, monkeypatch):
    monkeypatch.setattr(sweeping, "_TASK_SECONDS", 0)
    monkeypatch.setattr(workers.ThreadWorkers, "task_seconds", 1e-12)
    assert_right(run(blocks=2))
    assert set(counts(script)) == {1}


def test_blocks_that_take_turns_sweep_once_in_a_task(in_turns, store, script):
    assert_right(run(blocks=5, store=store))
    assert set(counts(script)) == {1}


def test_a_block_that_only_sends_does_not_run_ahead(client, script):
    """It would delete outboxes that have not been read."""
    run(model=OneWay, blocks=2, client=client)
    assert set(counts(script)) == {1}


def test_outboxes_do_not_pile_up(client, store, script):
    found = []
    script.each = lambda _: found.append(len(list(store.glob("scratch/*/*/outbox*"))))
    run(blocks=2, client=client, store=store)
    assert max(found) == 4


def test_a_killed_worker_ends_its_neighbors_wait(client, store, script, notes, eager_checkpoints):
    before = set(client.nthreads())
    script.once(lambda step: is_long(step) and after_checkpoint(step), in_mid_task(die))
    assert_right(run(blocks=2, client=client, store=store))
    (dead,) = before - set(client.nthreads())
    assert f"worker {dead} left" in notes.text
    assert any(order.restore for order in script.orders)


def test_a_worker_is_killed_in_a_chebyshev_series(client, script, tmp_path):
    graph = nx.connected_watts_strogatz_graph(600, 4, 0.3, seed=1)
    with dask.config.set({"loopy-dist.tile-edges": 200}):
        tiled = ld.import_graph(graph, tmp_path / "graph.zarr")
    job = partial(ld.spectral_density, tiled, [-1, 2], eta=0.2, method="kpm", vectors=1, blocks=2)
    undisturbed = job(client=client)
    script.once(is_long, in_mid_task(die))
    np.testing.assert_array_equal(job(client=client).density, undisturbed.density)


def _dawdle(*_):
    time.sleep(0.5)


@pytest.mark.parametrize("blocks", [2, 8])
def test_tasks_that_gave_up_waiting_catch_up(blocks, site, script, notes):
    let_wait(script, 0.1)
    script.once(is_long, in_mid_task(_dawdle))
    assert_right(run(CHAIN, np.array([2.4]), blocks=blocks, **site), CHAIN)
    assert len(counts(script)) > 6 and "Restarting" not in notes.text


def test_other_work_holds_a_workers_thread(client, script, notes):
    let_wait(script, 0.1)
    others = []

    def occupy(step):
        address = step.calls[0].worker
        others.append(client.submit(time.sleep, 1, workers=[address], pure=False))
        wait_until(lambda: others[0].key in client.processing()[address] or others[0].done())

    script.once(is_long, occupy)
    assert_right(run(blocks=2, client=client))
    assert "Restarting" not in notes.text


def _lose(*_):
    raise Lost("of the test")


def _fail(*_):
    raise ZeroDivisionError


def test_a_task_loses_its_state(site, script, notes):
    let_wait(script, 0.1)
    script.once(is_long, in_mid_task(_lose))
    assert_right(run(blocks=2, **site))
    assert "of the test" in notes.text


def test_a_task_fails(site, script):
    let_wait(script, 0.1)
    script.once(is_long, in_mid_task(_fail))
    with pytest.raises(ZeroDivisionError):
        run(blocks=2, **site)


def _skip_the_next_outbox(scratch, _):
    plain = type(scratch.location).put

    def skip_once(location, key, data):
        type(location).put = plain

    type(scratch.location).put = skip_once


def test_an_outbox_that_never_comes(client, store, script, notes):
    let_wait(script, 0.1)
    script.once(is_long, in_mid_task(_skip_the_next_outbox))
    assert_right(run(blocks=2, client=client, store=store))
    assert "is missing from the store" in notes.text


def test_a_stopped_run_ends_the_waits(site, script):
    """One task of a step never starts. The other must free its thread, and the run can resume."""

    def strand_and_stop(step):
        del step.calls[1:]
        threading.Timer(0.3, step.workers.stopping.set).start()

    script.once(is_long, strand_and_stop)
    with pytest.raises(workers.Stopped):
        run(blocks=2, **site)
    assert_right(run(blocks=4, **site))


def test_tasks_run_twice_or_late(client, store, script, notes):
    late = []

    def repeat(step):
        if is_long(step):
            script.aside(step, step.calls)
            for earlier in filter(is_long, script.steps[:-1]):
                late.extend(script.aside(step, earlier.calls))

    script.each = repeat
    assert_right(run(blocks=2, client=client, store=store))
    assert late and set(map(str, late)) == {"the step has passed"}
    assert "Restarting" not in notes.text
