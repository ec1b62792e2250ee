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
from functools import partial
from math import ceil, inf
from typing import Any

import numpy as np
import xxhash

from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import Block, BlockModel, Cost, Facts, LocalOutput, Plan
from loopy_dist.engine.planning import StoredPlans, Workload
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.sizing import tasks_at_once
from loopy_dist.engine.stage import POINTS, Blocks, Findings, Stage
from loopy_dist.engine.sweeping import Sweeper, place_blocks
from loopy_dist.engine.workers import (
    MOST_IN_FLIGHT,
    Call,
    Workers,
    raise_if_stopped,
    retrying,
    stopped_by,
)
from loopy_dist.errors import DamagedStoreError, Lost
from loopy_dist.storage.records import Arrays, read_record, write_record
from loopy_dist.version import __version__

Task = Callable[[Any, Any], Arrays]  # takes the prepared matrix and one item

_TASK_SECONDS = 2.0  # long enough to hide a task's overhead, short enough to resume from
_LEAST_SHARE_DONE = 0.02  # below it, the forecast is a better guide to the time left than the pace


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
        self.stage, self.title, self.by_node = stage, stage.name.partition("-")[0], workload.by_node
        self.is_on_blocks = isinstance(stage.layout, Blocks)  # and not on a `WholeMatrix`
        self.usage = {  # the tasks' time and memory are added to these
            "forecast_seconds": float(stage.seconds),
            "forecast_bytes": float(workload.sizing.worker_bytes),
        }
        self._layout: Any = stage.layout
        self._workload, self._progress, self._plans = workload, progress, plans
        self._lease, self._workers, self._store = lease, workers, lease.store
        self._attempt, self._started = ExitStack(), time.monotonic()
        self._maps = self._tasks = self._tasks_done = 0
        self._sweeper: Sweeper | None = None  # the latest

    @property
    def selected(self) -> np.ndarray | None:
        """The ascending rows whose per-node results the job wants, or None."""
        return self._store.selected

    @property
    def threads(self) -> int:
        """The number of `map`'s tasks that can run at once. No result may depend on it."""
        return sum(tasks_at_once(self._layout, worker) for worker in self._workers.roster())

    def sweep_grid(self, earlier: str = "", same: Mapping[int, int] = {}) -> None:
        """Sweep the layout's own model over the stage's columns, storing each as it converges.

        ``same`` maps some columns to equal ones of an ``earlier`` stage, which need no sweeps.
        """
        model, progress = self._layout.model, self._progress
        self._create_local(model.local_outputs, progress, self.stage.edge_rows)
        if same and progress.is_new:
            self._take_over(earlier, same)
        self._sweep_blocks(model, progress)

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
        name = f"{self.stage.name}-{_digest(model)}"
        if not self.is_on_blocks:
            workers = self._workers.roster()
            if columns <= Cost.lanes * len(workers):  # narrower bundles, so that no worker is idle
                bundle = min(bundle, Cost.lanes)
            shares = _shares_of_tasks(columns, bundle, seconds, self.threads)
            # Threads that get no task, for lack of columns or of memory, help with the others'.
            tasks = ceil(min(len(shares), self.threads) / len(workers))
            team = max(1, min(worker.threads for worker in workers) // tasks)
            found = self.map(partial(_solve_bundles, model, team), shares, name)
            return _joined(model, list(found))
        progress = Progress(self._store, name, columns, sys.maxsize)
        self._create_local(model.local_outputs, progress, self.stage.edge_rows)
        self._sweep_blocks(model, progress, cost)
        results: Any = progress.results
        return results | self._store.local(name) if self._workload.wanted_nodes else results

    def map(self, task: Task, items: Sequence[Any], name: str = "") -> Iterator[Arrays]:
        """Yield ``task(prepared, item)`` for each item in order, computed on the workers.

        It needs a `WholeMatrix`. The task and the items must be small and picklable. On resume a
        result is known by ``name``, the item's ``repr`` and the number of maps before this one.
        """
        self._maps += 1
        self._tasks += len(items)
        location, is_stored = self._lease.location, self._workload.checkpoint_seconds < inf
        folder = f"scratch/results/{self.stage.name}-{_digest((self._maps, name, __version__))}"
        found = set(location.children(folder) if is_stored else ())

        def result_of(item: Any) -> Arrays:
            key = f"{folder}/{_digest(item)}"
            if _digest(item) in found:
                with suppress(DamagedStoreError):
                    return {name: one.copy() for name, one in read_record(location, key).items()}
            result = retrying(partial(self._run_task, task, item), "a task")
            if is_stored:
                write_record(location, key, {name: np.asarray(one) for name, one in result.items()})
            return result

        ahead: deque[Future[Arrays]] = deque()
        at_once = self.threads if self._workers.in_process else MOST_IN_FLIGHT
        pool = ThreadPoolExecutor(at_once, "loopy-dist-map")
        try:
            for count, item in enumerate(items, 1):
                ahead.append(pool.submit(result_of, item))
                # The number of threads changes as workers come and go.
                while len(ahead) > (2 * self.threads if count < len(items) else 0):
                    yield ahead.popleft().result()
                    self._tasks_done += 1
        finally:
            pool.shutdown(cancel_futures=True)

    def node_results(
        self, name: str, rows: np.ndarray, stage: str = POINTS
    ) -> Iterator[np.ndarray]:
        """Yield an earlier stage's per-node result at some selected rows, point by point."""
        store: Any = self._store
        values, places = store.local(stage)[name], np.searchsorted(store.selected, rows)
        if stage == POINTS and store.rows is not None:  # those results are in the order asked
            places = np.unique(store.rows, return_index=True)[1][places]
        for point in range(values.shape[1]):
            yield values[:, point][places]

    def add_node_results(self, name: str, columns: Iterable[np.ndarray]) -> None:
        """Store a further per-node result of `POINTS`, given by point at the selected rows."""
        self._store.add_local(name, columns)

    def run(self, *inputs: Any) -> None:
        """Call the stage's function, and store what it finds."""
        with self._attempt:
            self._begin_attempt()
            findings = self.stage.compute(self, *inputs)
        if findings is not None:
            self._record(findings)

    def outlook(self, tol: float, threads: int) -> tuple[str, float, float]:
        """What the stage is doing, its largest residual, and its seconds left. 0 means unknown."""
        activity, residual = f"{self._tasks_done} of {self._tasks} tasks", 0.0
        elapsed, share = time.monotonic() - self._started, self._tasks_done / max(self._tasks, 1)
        left = max(self.stage.seconds / threads - elapsed, 0)
        if sweeper := self._sweeper:
            activity, residual = f"{sweeper.sweeps:,} sweeps", sweeper.pace.residual
            if sweeper.progress is self._progress:
                share = sweeper.pace.share_done(tol)
        elif self.is_on_blocks:
            activity = "planning"
        if share >= _LEAST_SHARE_DONE:
            # After a map further ones may follow, so there the forecast counts if it is longer.
            left = max(elapsed * (1 - share) / share, 0 if sweeper else left)
        return f"{self.title}: {activity}", residual, left

    def _begin_attempt(self) -> None:
        """Take a new scratch, after freeing the workers' caches and the keys of the last one."""
        self._attempt.close()
        self._scratch = Scratch.new(self._lease)
        self._attempt.enter_context(self._scratch.cleared_afterwards(self._workers))

    def _sweep_blocks(
        self, model: BlockModel, progress: Progress, cost: Callable[[Facts], Cost] | None = None
    ) -> None:
        """Finish the pending columns. The blocks are planned if need be, and again after a loss."""
        layout, plans, workers = self._layout, self._plans, self._workers
        workload = replace(self._workload, name=progress.name, model=model)

        def attempt() -> None:
            try:
                if not plans.bytes:
                    placement = place_blocks(workers.roster(), workload.sizing.blocks, [])
                    workers.keep(placement, self._scratch.token)
                    shuffle = Shuffle(self._scratch, workers, placement, self.usage)
                    plans.make(self._scratch, self._workload, layout, shuffle)
                    self._started = time.monotonic()  # the pace of the sweeps counts from here
                own = cost(plans.facts) if cost else layout.cost
                self._sweeper = Sweeper(
                    workload, own, progress, plans, self._scratch, self._lease, workers, self.usage
                )
                self._sweeper.sweep()
            except Lost:
                self._begin_attempt()
                plans.discard()
                self._lease.confirm()
                raise

        if len(progress.pending):
            retrying(attempt, "the planning", count_done=lambda: progress.columns_done)

    def _create_local(
        self, outputs: Mapping[str, LocalOutput], progress: Progress, edge_rows: int = 0
    ) -> None:
        """Create the arrays of per-node results, unless some results are stored already."""
        if self._workload.wanted_nodes and progress.is_new:
            self._store.create_local(outputs, progress.name, progress.columns, edge_rows)

    def _take_over(self, stage: str, same: Mapping[int, int]) -> None:
        """Finish some columns with the results of the same columns in another stage."""
        results: Any = self._store.read(stage)
        if self._workload.wanted_nodes:
            for name, values in self._store.local(stage).items():
                for own, other in same.items():
                    self._store.write_local({name: values[:, other][:, None]}, [own])
        found = {name: values[list(same.values())] for name, values in results.items()}
        self._progress.finish(np.array(list(same)), found)

    def _record(self, findings: Findings) -> None:
        (totals, local, records), progress = findings, self._progress
        if self.stage.name != POINTS:
            return progress.finish_whole(totals)
        points = np.arange(progress.columns)
        outputs = {name: LocalOutput(one.dtype.name, one.shape[2:]) for name, one in local.items()}
        self._create_local(outputs, progress)
        if self._workload.wanted_nodes:
            self._store.write_local(local, points)
        for name, arrays in records.items():
            self._store.write(name, arrays)
        unswept = {"converged": np.ones(len(points), bool), "sweeps": np.zeros_like(points)}
        progress.finish(points, unswept | totals)

    def _run_task(self, task: Task, item: Any) -> Arrays:
        """Run one task of `map` on any worker."""
        at_once = max(tasks_at_once(self._layout, worker) for worker in self._workers.roster())
        arguments = self._scratch, self._workload, self._layout.prepare, at_once, task, item
        return self._workers.run([Call(None, map_item, arguments)], self.usage)[0]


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
    prepared = cache.once("prepared", lambda: prepare(workload.block(scratch, 0, {}, {})))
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


def _digest(value: Any) -> str:
    return xxhash.xxh3_64_hexdigest(repr(value).encode())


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
