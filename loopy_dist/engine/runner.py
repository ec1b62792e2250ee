"""What a stage's function can do on the driver: sweep a model, or map tasks over the workers.

Both remember their results in the store, so a stage that was interrupted repeats only what it
had not finished.
"""

import itertools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, inf
from typing import Any

import numpy as np
import xxhash

from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import Block, BlockModel, Cost, Facts, LocalOutput, Plan
from loopy_dist.engine.planning import StoredPlans, Workload
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.sizing import tasks_at_once
from loopy_dist.engine.stage import POINTS, Blocks, Findings, Stage, WholeMatrix
from loopy_dist.engine.sweeping import Sweeper, seconds_left
from loopy_dist.engine.workers import (
    MOST_IN_FLIGHT,
    Call,
    Workers,
    limit_losses,
    raise_if_stopped,
    stopped_by,
)
from loopy_dist.errors import Loss, Lost
from loopy_dist.storage.records import Arrays

Task = Callable[[Any, Any], Arrays]  # takes the prepared matrix and one item

_TASK_SECONDS = 2.0  # long enough to hide a task's overhead, short enough to resume from


class StageRunner:
    """Runs one stage, and is the first argument of its function."""

    def __init__(
        self,
        stage: Stage,
        workload: Workload,
        progress: Progress,
        plans: StoredPlans,
        lease: Lease,
        workers: Workers,
    ) -> None:
        self.stage, self.by_node, self.has_ended = stage, workload.by_node, False
        self.usage = {  # the tasks' time and memory are added to these
            "forecast_seconds": float(stage.seconds),
            "forecast_bytes": float(workload.allocation.forecast_bytes),
        }
        self._workload, self._progress = workload, progress
        self._lease, self._workers, self._store = lease, workers, RunStore(lease.location)
        self._scratch, self._started = Scratch.new(lease), time.monotonic()
        self._maps = self._tasks = self._tasks_done = 0
        self._sweeper = None
        if isinstance(stage.layout, Blocks):
            planner = replace(workload, model=stage.layout.model)
            self._sweeper = Sweeper(planner, stage.layout.cost, plans, lease, workers, self.usage)

    @cached_property
    def selected(self) -> np.ndarray | None:
        """The ascending rows whose per-node results the job wants, or None."""
        return self._store.selected()

    @property
    def is_on_blocks(self) -> bool:
        """Whether the stage's layout is `Blocks`, and not `WholeMatrix`."""
        return self._sweeper is not None

    @property
    def threads(self) -> int:
        """The number of `map`'s tasks that can run at once. No result may depend on it."""
        return sum(tasks_at_once(self._whole, worker) for worker in self._workers.roster())

    def sweep_grid(self, earlier: str = "", same: Mapping[int, int] = {}) -> None:
        """Sweep the layout's own model over the stage's columns, storing each as it converges.

        ``same`` maps some columns to equal ones of an ``earlier`` stage, which need no sweeps.
        """
        assert self._sweeper is not None and isinstance(self.stage.layout, Blocks)
        model = self.stage.layout.model
        if self._workload.allocation.wanted_nodes and self._progress.is_new:
            self._lease.confirm()
            self._store.create_local(model.local_outputs, self.stage.name, self.stage.columns)
        if same and self._progress.is_new:
            self._take_over(earlier, np.array(list(same)), np.array(list(same.values())))
        self._sweeper.sweep(replace(self._workload, model=model), self._progress)

    def sweep(
        self,
        model: BlockModel,
        columns: int,
        cost: Callable[[Facts], Cost] | None = None,
        bundle: int = Cost.lanes,
        seconds: float = inf,
    ) -> Arrays:
        """Sweep a model until it has converged, and return its results and per-node outputs.

        The model's ``repr`` identifies it on resume. On `Blocks` it must be able to use the
        layout's plans, and ``cost`` gives its own cost from the facts that planning found. The
        per-node outputs then stay in the store. On a `WholeMatrix`, whose ``prepare`` must return
        a `Plan`, a task takes ``bundle`` columns at a time through all their sweeps. It takes
        several such bundles if the forecast for all columns, ``seconds``, is short. The plan's
        facts then have the number of "threads" that the task may keep busy.
        """
        name = f"{self.stage.name}-{xxhash.xxh3_64_hexdigest(repr(model).encode())}"
        if self._sweeper is None:
            workers = self._workers.roster()
            if columns <= Cost.lanes * len(workers):  # narrower bundles, so that no worker is idle
                bundle = min(bundle, Cost.lanes)
            shares = _shares_of_tasks(columns, bundle, seconds, self.threads)
            # Threads that get no task, for lack of columns or of memory, help with the others'.
            tasks = ceil(min(len(shares), self.threads) / len(workers))
            team = max(1, min(worker.threads for worker in workers) // tasks)
            found = self.map(partial(_solve_bundles, model, team), shares, name)
            return _joined(model, list(found))
        has_nodes = bool(self._workload.allocation.wanted_nodes and model.local_outputs)
        progress = Progress(self._store, name, columns, sys.maxsize)
        if has_nodes and progress.is_new:
            self._lease.confirm()
            self._store.create_local(model.local_outputs, name, columns, self.stage.edge_rows)
        self._sweeper.sweep(replace(self._workload, name=name, model=model), progress, cost)
        results: Any = progress.results
        return results | self._store.local(name) if has_nodes else results

    def map(self, task: Task, items: Sequence[Any], name: str = "") -> Iterator[Arrays]:
        """Yield ``task(prepared, item)`` for each item in order, computed on the workers.

        It needs a `WholeMatrix`. The task and the items must be small and picklable. On resume a
        result is known by ``name``, the item's ``repr`` and the number of maps before this one.
        """
        self._maps += 1
        self._tasks += len(items)
        name = f"{self._maps} {name}"
        ahead: deque[Future[Arrays]] = deque()
        at_once = self.threads if self._workers.in_process else MOST_IN_FLIGHT
        pool = ThreadPoolExecutor(at_once, "loopy-dist-map")
        try:
            for item in items:
                ahead.append(pool.submit(self._remembered, name, task, item))
                while len(ahead) > 2 * self.threads:  # which changes as workers come and go
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def node_results(
        self, name: str, rows: np.ndarray, stage: str = POINTS
    ) -> Iterator[np.ndarray]:
        """Yield an earlier stage's per-node result at some selected rows, point by point."""
        values, places = self._store.local(stage)[name], rows
        if (asked := self._store.rows()) is not None:
            selected, first_place = np.unique(asked, return_index=True)
            places = np.searchsorted(selected, rows)
            if stage == POINTS:  # whose results are in the order asked
                places = first_place[places]
        for point in range(values.shape[1]):
            yield values[:, point][places]

    def add_node_results(self, name: str, columns: Iterable[np.ndarray]) -> None:
        """Store a further per-node result of `POINTS`, given by point at the selected rows."""
        self._lease.confirm()
        self._store.add_local(name, columns)

    def run(self, *inputs: Any) -> None:
        """Call the stage's function, and store what it finds."""
        with ExitStack() as cleanup:
            if self._sweeper is not None:
                cleanup.callback(self._sweeper.close)
            else:
                cleanup.enter_context(self._scratch.cleared_afterwards(self._workers))
            if self.stage.compute is not StageRunner.sweep_grid:
                self._progress.resume(self._lease, 0, "")
            findings = self.stage.compute(self, *inputs)
        if findings is not None:
            self._record(findings)
        self._progress.write()
        self.has_ended = True

    @property
    def activity(self) -> str:
        """What the stage is doing, for the status and the progress bar."""
        if self._sweeper is None:
            return f"{self.stage.name}: {self._tasks_done} of {self._tasks} tasks"
        if self.stage.compute is StageRunner.sweep_grid:
            return self._sweeper.activity
        return f"{self.stage.name}: {self._sweeper.activity}"

    def outlook(self, tol: float, forecast: float) -> tuple[float, float | None]:
        """The largest residual, or 0 if none is known, and an estimate of the seconds left."""
        if self._sweeper is not None and self.stage.compute is StageRunner.sweep_grid:
            return self._sweeper.residual, self._sweeper.seconds_left(tol, forecast)
        # Further maps or sweeps may follow, so the forecast counts if it is the longer estimate.
        shares = 0, self._tasks_done / max(self._tasks, 1)
        estimates = (seconds_left(self._started, share, forecast) for share in shares)
        residual = self._sweeper.residual if self._sweeper else 0
        return residual, max(filter(None, estimates), default=None)

    @property
    def _whole(self) -> WholeMatrix:
        assert isinstance(self.stage.layout, WholeMatrix), "tasks need the whole matrix"
        return self.stage.layout

    def _take_over(self, stage: str, own: np.ndarray, theirs: np.ndarray) -> None:
        """Finish some columns with another stage's results."""
        results: Any = Progress(self._store, stage, 0, 0).results
        self._progress.resume(self._lease, 0, "")
        if self._workload.allocation.wanted_nodes:
            local, rows = self._store.local(stage), self._store.rows()
            for column, source in zip(own[:, None], theirs.tolist(), strict=True):
                found = {name: values[:, source][:, None] for name, values in local.items()}
                self._lease.confirm()
                self._store.write_local(found, column, rows)
        self._progress.finish(own, {name: values[theirs] for name, values in results.items()})

    def _record(self, findings: Findings) -> None:
        totals, local, records = findings
        if self.stage.name != POINTS:
            return self._progress.finish(None, totals)
        points = np.arange(self._progress.columns)
        if self._workload.allocation.wanted_nodes:
            self._lease.confirm()
            if self._progress.is_new:  # otherwise the arrays must stay loadable meanwhile
                self._store.create_local(
                    {name: LocalOutput(a.dtype.name, a.shape[2:]) for name, a in local.items()}
                )
            self._store.write_local(local, points, self._store.rows())
        for name, arrays in records.items():
            self._store.write(name, arrays)
        unswept = {"converged": np.ones(len(points), bool), "sweeps": np.zeros_like(points)}
        self._progress.finish(points, unswept | totals)

    def _remembered(self, name: str, task: Task, item: Any) -> Arrays:
        """A task's result: from its checkpoint if that is sound, or else computed and stored."""
        # Checkpoints are filed by column number. A task has none, so it takes a hash of its item.
        column, result = xxhash.xxh3_64_intdigest(f"{name} {item!r}".encode()) >> 1, None
        if saved := self._progress.checkpoint_of(column):
            with suppress(Lost):
                result = self._progress.load(saved[0])
        if result is None:
            result = self._compute(task, item)
            if self._workload.allocation.checkpoint_seconds < inf:
                arrays = {key: np.asarray(one) for key, one in result.items()}
                self._progress.save(self._progress.new_checkpoint(), np.array([column]), arrays)
        self._tasks_done += 1
        return result

    def _compute(self, task: Task, item: Any) -> Arrays:
        """Run a task on any worker, and again if it is lost."""
        at_once = max(tasks_at_once(self._whole, worker) for worker in self._workers.roster())
        arguments = self._scratch, self._workload, self._whole.prepare, at_once, task, item
        losses = itertools.count(1)
        while True:
            try:
                return self._workers.run([Call(None, map_item, arguments)], self.usage)[0]
            except Lost as lost:
                if lost.what == Loss.INPUTS:
                    raise
                limit_losses(next(losses), "a task", lost)


def grid_stage(blocks: Blocks, name: str = POINTS) -> Stage:
    """The stage of plain message passing: it sweeps the blocks' model over all its columns."""
    seconds = blocks.cost.seconds * blocks.columns
    return Stage(StageRunner.sweep_grid, blocks, seconds, name, blocks.columns)


def map_item(
    scratch: Scratch,
    workload: Workload,
    prepare: Callable[[Block], Any],
    at_once: int,
    task: Task,
    item: Any,
) -> Arrays:
    """The task of `map`, on a worker: one item, with the matrix as this worker has prepared it."""
    cache = scratch.cache()
    prepared = cache.once("prepared", lambda: prepare(workload.block(scratch, 0, 1, {}, {})))
    room = cache.once("room", lambda: threading.Semaphore(at_once))  # Dask would fill every thread
    with room, stopped_by(scratch.cache):  # which raises once the driver has left the stage
        return task(prepared, item)


def solve_alone(model: BlockModel, plan: Plan, columns: Sequence[int]) -> Arrays:
    """Sweep a model of one phase on a single block, here, until all its columns have converged.

    Returns its results and its per-node outputs, by ascending row. No sweep waits for the driver.
    After the first, one call of ``model.sweep`` may do several and return their sums in a stack.
    """
    batch = np.asarray(columns)
    state = model.begin(plan, 0, batch, {})
    history, sweeps = model.sweep(plan, 0, batch, state, None)[None], 1
    while not (verdict := model.judge(0, batch, history[:sweeps], plan.facts)).converged.all():
        raise_if_stopped()
        sums = model.sweep(plan, 0, batch, state, verdict.coefficients)
        sums = sums.reshape(-1, *history.shape[1:])
        if sweeps + len(sums) > len(history):
            history = np.concatenate([history, np.empty_like(history), sums])
        history[sweeps : sweeps + len(sums)] = sums
        sweeps += len(sums)
    totals, local = model.outputs(plan, batch, state)
    totals["history"] = np.moveaxis(history[:sweeps], -1, 0)
    results = model.conclude(batch, totals, plan.facts)
    return results | {name: values[np.argsort(plan.reported)] for name, values in local.items()}


def _shares_of_tasks(
    columns: int, bundle: int, seconds: float, threads: int
) -> list[tuple[range, int]]:
    """Divide the columns among tasks, in whole bundles. Each share comes with the bundle's size."""
    bundles = ceil(columns / bundle)
    rounds = ceil(min(seconds / _TASK_SECONDS / threads, bundles))
    tasks = min(bundles, rounds * threads)
    ends = [min(bundle * (bundles * task // tasks), columns) for task in range(tasks + 1)]
    return [(range(first, last), bundle) for first, last in itertools.pairwise(ends)]


def _solve_bundles(model: BlockModel, threads: int, plan: Plan, share: tuple[range, int]) -> Arrays:
    """The task of a sweep on a whole matrix: some columns, a bundle at a time.

    Kernels are compiled for each width, so a short bundle is filled up with its last column, to a
    power of two.
    """
    (columns, bundle), found = share, []
    plan = replace(plan, facts={**plan.facts, "threads": threads})
    for first in range(0, len(columns), bundle):
        own = list(columns[first : first + bundle])
        width = 1 << (len(own) - 1).bit_length()
        found.append(solve_alone(model, plan, own + own[-1:] * (width - len(own))))
    return _joined(model, found, len(columns))


def _joined(model: BlockModel, parts: list[Arrays], columns: int | None = None) -> Arrays:
    """Join the results of consecutive columns, and keep the first ``columns`` of them, or all."""
    joined = {}
    for name in parts[0]:
        if name in model.local_outputs:
            joined[name] = np.concatenate([one[name] for one in parts], axis=1)[:, :columns]
        else:
            joined[name] = np.concatenate([one[name] for one in parts])[:columns]
    return joined
