"""A job is a function that runs stages, and each carries on from where it stopped."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli import main
from loopy_dist.engine import sizing
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Findings
from loopy_dist.engine.steps import Sweep
from loopy_dist.engine.workers import Stopped
from tests.engine import toy
from tests.engine.faults import DAMAGES, at_step, at_task, contents
from tests.engine.jobs import GRAPH


def interrupt(_):
    raise Stopped


def sweeps(script):
    return sum(isinstance(order.action, Sweep) for order in script.orders)


def compare(runner, tried):
    (solved,) = runner.map(toy.solve, [0.3])
    error = abs(tried["mean"][0] - solved["v"].mean())
    return Findings({"rejected": np.array(error > 10 * toy.TOL)})


def compute_after_an_audit(driver, trial, audit, by_sweeps, by_tasks):
    verdict = driver.run(audit, driver.run(trial))
    driver.run(by_tasks if verdict["rejected"] else by_sweeps)


def audited(trial_at, plan_share=0, audit_share=0):
    """The audit expects a trial at 0.3. Sweeps give the points if so, and tasks if not.

    The shares are of a worker's memory, which the trial's plans and the audit claim to need.
    """

    def program(matrix, start):
        memory = start.site.workers.roster()[0].memory
        blocks, by_tasks = toy.blocks_of(matrix, toy.GRID), toy.by_tasks(toy.GRID)
        cost = replace(blocks.cost, plan_bytes=plan_share * memory or blocks.cost.plan_bytes)
        trial = replace(blocks, model=toy.Walks(np.array([trial_at])), cost=cost, columns=1)
        whole = replace(by_tasks.layout, worker_bytes=audit_share * memory or 1e6)
        stages = {
            "trial": grid_stage(trial, "trial"),
            "audit": replace(by_tasks, name="audit", compute=compare, layout=whole),
            "by_sweeps": grid_stage(blocks),
            "by_tasks": by_tasks,
        }
        return stages, compute_after_an_audit

    return replace(toy.job(), code=program)


@pytest.mark.parametrize(("trial_at", "is_swept"), [(0.3, True), (0.2, False)])
def test_an_earlier_stage_decides_on_a_later_one(trial_at, is_swept, client):
    outcome = toy.run(audited(trial_at), client=client, blocks=2, local=True)
    toy.assert_right(outcome)
    assert outcome.totals["sweeps"].all() == is_swept != outcome.audit["rejected"]


def plannings(script):
    return sum(step.task == "round 1" for step in script.steps)


@pytest.mark.parametrize(("local", "expected"), [(False, 1), (True, 2)])
def test_a_stage_takes_over_plans_that_are_the_same(local, expected, client, store, script):
    toy.assert_right(toy.run(audited(0.3), client=client, blocks=2, local=local, store=store))
    assert plannings(script) == expected
    assert [path.name for path in contents(store / "scratch")] == ["zarr.json"]


@pytest.mark.parametrize("damage", DAMAGES)
def test_plans_that_are_damaged_between_stages_are_made_again(damage, store, script):
    script.once(at_task("map_item"), lambda _: damage(next(store.glob("scratch/*-planned/1"))))
    toy.assert_right(toy.run(audited(0.3), blocks=2, store=store))
    assert plannings(script) == 2


def test_plans_in_memory_make_way_for_a_stage_that_needs_it(script):
    toy.assert_right(toy.run(audited(0.3, plan_share=0.3, audit_share=0.8), blocks=2))
    assert plannings(script) == 2


def test_a_finished_stage_is_not_repeated(store, script):
    script.once(at_task("map_item"), interrupt)
    with pytest.raises(Stopped):
        toy.run(audited(0.2), store=store)
    script.steps.clear()
    toy.assert_right(toy.run(audited(0.2), store=store))
    assert not script.orders
    assert [path.name for path in contents(store / "scratch")] == ["zarr.json"]


def test_a_resumed_batch_keeps_its_history(job, store, script, eager_checkpoints):
    """So it takes the very path that it would have taken, in the same number of sweeps."""
    script.steps.clear()
    undisturbed, needed = job.run(blocks=2), sweeps(script)
    script.steps.clear()
    script.once(at_step(6), interrupt)
    with pytest.raises(Stopped):
        job.run(blocks=2, store=store)
    resumed = job.run(store=store)
    assert sweeps(script) == needed + 2  # the one that was stopped, and the one that saved
    assert resumed.to_xarray().identical(undisturbed.to_xarray())


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("direct", [False, True])
def test_a_checkpoint_or_a_tasks_result_may_be_damaged(
    direct, damage, store, script, eager_checkpoints
):
    job = toy.job(grid=np.linspace(0.2, 0.3, 12), direct=direct)
    script.once(lambda step: len(script.steps) == 10, interrupt)
    with pytest.raises(Stopped):
        toy.run(job, store=store, blocks=2)
    paths = list(store.glob("scratch/results/*/*" if direct else "scratch/checkpoints/*/driver"))
    assert paths
    for path in paths:
        damage(path)
    toy.assert_right(toy.run(job, store=store))
    assert [path.name for path in contents(store / "scratch")] == ["zarr.json"]


def test_the_status_has_each_stages_time_and_memory(client, store, script):
    toy.run(audited(0.3), client=client, store=store)
    stages = ld.Run(store).status(stages=True)["stages"]
    assert list(stages) == ["trial", "audit", "points"]
    assert sum(one["tasks"] for one in stages.values()) == sum(len(s.calls) for s in script.steps)
    assert all(one["seconds"] > 0 and one["peak_bytes"] > 5e7 for one in stages.values())
    assert stages["audit"]["forecast_bytes"] == 2e6
    assert "audit: 1 task," in CliRunner().invoke(main, ["status", "--stages", str(store)]).output


def test_a_stopped_check_needs_no_room_for_points_and_leaves_nothing(store, script, monkeypatch):
    options = {"graph": GRAPH, "x": [0, 1], "eta": 0.7, "r": 1, "store": store}
    script.once(at_task("map_item"), interrupt)
    with pytest.raises(Stopped):
        ld.spectral_density(**options, check=True)
    (store / "scratch/checkpoints/check_0_unfinished").mkdir(parents=True)
    (store / "scratch/checkpoints/check_0_unfinished/driver").touch()
    monkeypatch.setattr(sizing, "size_job", lambda *_: None)
    assert ld.spectral_density(**options).converged.all()
    assert [path.name for path in contents(store / "scratch")] == ["zarr.json"]


def test_a_flagged_point_that_is_restored_takes_no_further_sweep(store, script):
    job = toy.job(grid=toy.GRID[-1:])
    script.once(at_step(1, phase=1), interrupt)
    with pytest.raises(Stopped):
        toy.run(job, store=store, max_sweeps=3)
    with pytest.warns(ld.ConvergenceWarning):
        resumed, undisturbed = (toy.run(job, store=at, max_sweeps=3) for at in (store, None))
    assert any(order.restore for order in script.orders)
    assert resumed.totals == undisturbed.totals
