"""Starting a job in the caller: size its stages or refuse it, take its store, and run it."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import dask.config
import numpy as np
import xxhash

from loopy_dist.engine import sizing
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import CALL, Job, Program, Request, Start, save_call
from loopy_dist.engine.lease import Lease, Superseded
from loopy_dist.engine.model import NodeValues, Partition
from loopy_dist.engine.outcome import Outcome, load_outcome
from loopy_dist.engine.progress import Progress, checkpointed_blocks
from loopy_dist.engine.run_store import local_memory_limit
from loopy_dist.engine.site import RunOptions, open_site
from loopy_dist.engine.sizing import Allocation, Capacity
from loopy_dist.engine.stage import POINTS, Blocks, Stage, WholeMatrix, seconds_by_name
from loopy_dist.engine.status import POLL_SECONDS, progress_bar, wait_for
from loopy_dist.errors import DamagedStoreError, Lost, RunError
from loopy_dist.graph.graph import Graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.reporting import log
from loopy_dist.storage.documents import aside_name
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, write_record

_MOST_REWRITES = 3  # of a run's inputs, if something keeps deleting them


class _Finished(Exception):
    """The store has the job's result, and nothing is left to do."""


def execute(job: Job) -> Outcome:
    """Run a job, resume it or attach to its live run, and wait for its outcome."""
    with open_site(job.options) as site:
        _drive(job, Start(job, site))
        return load_outcome(site.location, site.is_users, job.options.check)


def detach(job: Job) -> None:
    """Hand a job to a driver on the scheduler, unless it is live or finished already."""
    with open_site(job.options, detached=True) as site:
        from loopy_dist.engine.detached import hand_over  # it imports distributed, which is slow

        start = Start(job, site)
        while not _is_live(start):
            try:
                if driver := _claim(job, start):
                    return hand_over(site.client, driver)
            except _Finished:
                return log.info("Nothing was submitted: the store has this job's result.")
            except Superseded:
                pass
            time.sleep(POLL_SECONDS)
        log.info("Nothing was submitted: this job is already live.")


def run_temporary(
    stage: Stage, matrix: Matrix, options: RunOptions, by_node: Arrays | None = None
) -> Arrays:
    """Run one stage whose results a job needs before it can begin, and leave nothing behind.

    Its temporary store lies inside the job's own, which the workers are known to share.
    """
    outer, name = None, aside_name()
    options = replace(options, local=False, check=False, progress=False)
    if options.store is not None:
        outer = Location.parse(options.store, options.storage_options)
        options = replace(options, store=f"{outer}/{name}")
    stages = {"stage": replace(stage, name="temporary")}
    program = Program({"points": 0}, matrix, stages, Driver.run, by_node or {})
    job = Job(_Temporary(), Graph(matrix.rows, np.empty(0)), options, code=program)
    try:
        with open_site(options) as site:
            return _drive(job, Start(job, site))
    finally:
        if outer:
            with suppress(OSError):
                outer.delete_tree(name)


@dataclass(frozen=True)
class _Temporary(Request):
    """The request of `run_temporary`, whose job has a ready program as its code."""

    kind = "temporary"

    def prepare(self, job: Job, start: Start) -> Program:
        return job.code


def _drive(job: Job, start: Start) -> Any:
    """Bring the run to its end. Returns what its program does, if that ran in this process."""
    location, rewrites = start.site.location, 0
    while True:
        if _is_live(start):
            log.info(f"Attaching to the live run in {location}.")
            if wait_for(location, job.options.progress)["state"] == "cancelled":
                raise RunError(f"the run in {location} was cancelled")
        try:
            if driver := _claim(job, start):
                with progress_bar(job.options.progress, location) as watcher:
                    return driver.drive(start.site.workers_that_see(driver.stores), watcher)
        except _Finished:
            return None
        except Superseded:
            pass  # another driver took over, as when this machine has slept: attach to it
        except Lost as lost:  # only the inputs: a driver repairs any other loss itself
            rewrites += 1
            if rewrites > _MOST_REWRITES:
                raise DamagedStoreError(f"in {location}, {lost}") from None
            log.warning(f"Writing the run's inputs again: {location} has lost them.")
        time.sleep(POLL_SECONDS)


def _is_live(start: Start) -> bool:
    return start.settings is not None and start.state == "running"


def _claim(job: Job, start: Start) -> Driver | None:
    """Prepare the job and take the lease on its store. None if another process was quicker.

    Every refusal comes before the first write.
    """
    site, store = start.site, start.store
    program = job.request.prepare(job, start)
    settings = json.loads(json.dumps(program.settings))
    due = [
        stage
        for stage in filter(None, program.stages.values())
        if stage.is_outdated or start.results_of(stage.name) is None
    ]
    if not due and start.state == "finished":
        raise _Finished

    capacity = site.capacity()
    points = Progress(store, POINTS, settings["points"], start.max_sweeps)
    sizing.admit_rows(program.matrix.rows, capacity)
    allocations = {stage: _admit(stage, start, capacity, points) for stage in due}
    method = program.method or settings.get("method", "")  # a temporary run has none
    if method and sizing.announce(_seconds_left(due, points), capacity, method):
        method = ""
    program = replace(program, method=method)
    # Stages with the same partition and the same number of blocks share one copy of it.
    shared = dict.fromkeys(filter(None, map(_partition_of, due, allocations.values())))
    partitions = {(divide, blocks): divide(blocks) for divide, blocks in shared}

    with site.vetted_store():
        if start.settings is None:
            store.create(start.identity, settings)
    if start.settings != settings:  # a process that started at the same moment chose otherwise
        return None
    with site.writing():
        if not (lease := Lease.claim(site.location, points.columns_done)):
            return None
    with lease.reporting_failure(), lease.beating("writing the inputs"):
        store.clear_scratch(keep=("checkpoints", "results", CALL))
        if site.is_users and not isinstance(job.request, _Temporary):
            save_call(lease.location, job)
        if start.selection and points.is_new:
            store.write_nodes(start.selection.labels, start.selection.rows)
        written = {
            name: _write_partition(lease, number, partition)
            for number, (name, partition) in enumerate(partitions.items())
        }
        for stage, allocation in allocations.items():
            if name := _partition_of(stage, allocation):
                allocations[stage] = replace(allocation, **written[name])
        return _driver_of(job, start, program, allocations, lease)


def _admit(stage: Stage, start: Start, capacity: Capacity, points: Progress) -> Allocation:
    """Size a stage for the workers' memory, or refuse it."""
    site, layout, is_points = start.site, stage.layout, stage.name == POINTS
    columns = points.columns if is_points else stage.columns
    nodes = len(start.selection.labels) if start.selection and (is_points or stage.has_nodes) else 0
    if isinstance(layout, WholeMatrix):
        needed = sizing.admit_whole_matrix(layout, capacity)
        # Tasks are repeated when they are lost, so only a later call could use their checkpoints.
        return Allocation(columns, nodes, needed, 0.0 if site.is_users else inf)
    if is_points and points.is_new:
        room = capacity.store_bytes if site.is_users else local_memory_limit()
        sizing.admit_outputs(sizing.local_bytes(layout.model, nodes) * columns, room)
    most_blocks = min(layout.cost.most_blocks, start.identity["graph"]["nodes"])
    layout = replace(layout, cost=replace(layout.cost, most_blocks=most_blocks))
    before = checkpointed_blocks(site.location)
    found = sizing.admit_blocks(layout, capacity, start.blocks, before, site.is_users)
    interval = float(dask.config.get("loopy-dist.checkpoint-seconds", 30))
    if site.location.address is None:  # a store in memory outlives no failure
        interval = inf
    return Allocation(
        columns, nodes, found.worker_bytes, interval, found, edge_rows=stage.edge_rows
    )


def _partition_of(
    stage: Stage, allocation: Allocation
) -> tuple[Callable[[int], Partition], int] | None:
    """The function that partitions the graph for a stage, and its number of blocks."""
    if isinstance(stage.layout, Blocks):
        return stage.layout.partition, allocation.blocks
    return None


def _write_partition(lease: Lease, number: int, partition: Partition) -> dict[str, Any]:
    """Store a partition. Returns the fields of an `Allocation` that refer to it."""
    key, digest = f"scratch/{lease.token}-inputs{number}/partition", xxhash.xxh3_64()
    for name, arrays in (("common", partition.common), *enumerate(partition.shares)):
        write_record(lease.location, f"{key}/{name}", arrays)
        for array in arrays.values():
            digest.update(array.tobytes())
    return {"partition_key": key, "partition_digest": digest.hexdigest()}


def _driver_of(
    job: Job, start: Start, program: Program, allocations: dict[Stage, Allocation], lease: Lease
) -> Driver:
    """Put the graph and the values by node where workers can read them, and make the driver."""
    site, inputs, stores = start.site, f"scratch/{lease.token}", [lease.location]
    rows = site.shared_rows(program.matrix.rows, f"{inputs}/graph/")
    if isinstance(rows, StoredRows):
        if rows.location is not site.location:
            stores.append(rows.location.patient())
        if rows.location.is_service:
            rows = replace(rows, location=stores[-1])
    by_node = NodeValues.of(job.by_node | program.by_node)
    if site.client is not None:
        by_node = by_node.stored(lease.location, f"{inputs}/by-node")
    program = replace(program, matrix=replace(program.matrix, rows=rows), by_node={})
    return Driver(program, allocations, by_node, start.max_sweeps, lease, stores)


def _seconds_left(stages: list[Stage], points: Progress) -> float:
    """The forecast for one core, without the points that are done."""
    seconds = seconds_by_name(stages)
    if POINTS in seconds:
        seconds[POINTS] *= len(points.pending) / points.columns
    return sum(seconds.values())
