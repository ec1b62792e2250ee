"""Starting a job in the caller: size its stages or refuse it, take its store, and run it."""

import json
import time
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
from loopy_dist.engine.planning import Workload
from loopy_dist.engine.progress import Progress, checkpointed_blocks
from loopy_dist.engine.run_store import local_memory_limit
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.site import RunOptions, Site, open_site
from loopy_dist.engine.sizing import Capacity, Sizing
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


def execute(job: Job) -> Outcome:
    """Run a job, resume it or attach to its live run, and wait for its outcome."""
    with open_site(job.options) as site:
        _drive(job, site)
        return load_outcome(site.location, site.is_users, job.options.check)


def detach(job: Job) -> None:
    """Hand a job to a driver on the scheduler, unless it is live or finished already."""
    with open_site(job.options, detached=True) as site:
        _drive(job, site)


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
            return _drive(job, site)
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


def _drive(job: Job, site: Site) -> Any:
    """Bring the run to its end, or to the scheduler.

    Returns what its program does, if that ran in this process.
    """
    start, location, rewrites = Start(job, site), site.location, 0
    while True:
        if start.settings is not None and start.state == "running":
            if site.detached:
                return log.info("Nothing was submitted: this job is already live.")
            log.info(f"Attaching to the live run in {location}.")
            if wait_for(location, job.options.progress)["state"] == "cancelled":
                raise RunError(f"the run in {location} was cancelled")
        program = job.request.prepare(job, start)
        due = [
            stage
            for stage in filter(None, program.stages.values())
            if stage.is_outdated or start.results_of(stage.name) is None
        ]
        if not due and start.state == "finished":
            if site.detached:
                log.info("Nothing was submitted: the store has this job's result.")
            return None
        try:
            if driver := _claim(job, start, program, due):
                if site.detached:
                    from loopy_dist.engine.detached import hand_over  # distributed is slow to load

                    return hand_over(site.client, driver)
                with progress_bar(job.options.progress, location) as watcher:
                    return driver.drive(site.workers_that_see(driver.stores), watcher)
        except Superseded:
            pass  # another driver took over, as when this machine has slept: attach to it
        except Lost as lost:  # only the inputs: a driver repairs any other loss itself
            rewrites += 1
            if rewrites > _MOST_REWRITES:
                raise DamagedStoreError(f"in {location}, {lost}") from None
            log.warning(f"Writing the run's inputs again: {location} has lost them.")
        time.sleep(POLL_SECONDS)


def _claim(job: Job, start: Start, program: Program, due: list[Stage]) -> Driver | None:
    """Size the stages that are due, and take the lease. None if another process was quicker.

    Every refusal comes before the first write.
    """
    site, store = start.site, start.store
    settings, capacity = json.loads(json.dumps(program.settings)), site.capacity()
    points = Progress(store, POINTS, settings["points"], start.max_sweeps)
    sizing.admit_rows(program.matrix.rows, capacity)
    sizings = {stage: _admit(stage, start, capacity, points) for stage in due}
    method = program.method or settings.get("method", "")  # a temporary run has none
    if method and sizing.announce(_seconds_left(due, points), capacity, method):
        method = ""
    # Stages with the same partition and the same number of blocks share one copy of it.
    divisions = {
        stage: (stage.layout.partition, sizings[stage].blocks)
        for stage in due
        if isinstance(stage.layout, Blocks)
    }
    partitions = {(divide, count): divide(count) for divide, count in set(divisions.values())}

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
        written = {name: _write_partition(lease, one) for name, one in partitions.items()}
        matrix, stores = _shared_matrix(program.matrix, site, lease)
        by_node = NodeValues.of(job.by_node | program.by_node)
        if site.client is not None:
            by_node = by_node.stored(lease.location, f"scratch/{lease.token}/by-node")
        workloads = {
            stage: Workload(
                stage.name,
                matrix,
                by_node,
                _wanted_nodes(stage, start),
                stage.edge_rows,
                _checkpoint_seconds(site, size),
                size,
                *(written[divisions[stage]] if size.blocks else ()),
            )
            for stage, size in sizings.items()
        }
        program = replace(program, matrix=matrix, by_node={}, method=method)
        return Driver(program, workloads, start.max_sweeps, lease, stores)


def _admit(stage: Stage, start: Start, capacity: Capacity, points: Progress) -> Sizing:
    """Size a stage for the workers' memory, or refuse it."""
    site, layout = start.site, stage.layout
    if isinstance(layout, WholeMatrix):
        return sizing.admit_whole_matrix(layout, capacity)
    if stage.name == POINTS and points.is_new:
        room: Any = capacity.store_bytes if site.is_users else local_memory_limit()
        size = sizing.local_bytes(layout.model, _wanted_nodes(stage, start)) * points.columns
        sizing.admit_outputs(size, room)
    most_blocks = min(layout.cost.most_blocks, start.identity["graph"]["nodes"])
    layout = replace(layout, cost=replace(layout.cost, most_blocks=most_blocks))
    before = checkpointed_blocks(site.location)
    return sizing.admit_blocks(layout, capacity, start.blocks, before, site.is_users)


def _wanted_nodes(stage: Stage, start: Start) -> int:
    """The number of nodes that a stage reports."""
    has_nodes = stage.name == POINTS or stage.has_nodes
    return len(start.selection.labels) if start.selection and has_nodes else 0


def _checkpoint_seconds(site: Site, size: Sizing) -> float:
    """The time between checkpoints. They serve a later call, or blocks whose worker is lost."""
    if site.is_users or (size.blocks and site.client is not None):
        return float(dask.config.get("loopy-dist.checkpoint-seconds", 30))
    return inf


def _write_partition(lease: Lease, partition: Partition) -> tuple[str, str]:
    """Store a partition, and return its key and its digest."""
    key, digest = f"scratch/{Scratch.new(lease).token}", xxhash.xxh3_64()
    for name, arrays in (("common", partition.common), *enumerate(partition.shares)):
        write_record(lease.location, f"{key}/partition/{name}", arrays)
        for array in arrays.values():
            digest.update(array.tobytes())
    return key, digest.hexdigest()


def _shared_matrix(matrix: Matrix, site: Site, lease: Lease) -> tuple[Matrix, list[Location]]:
    """Put the graph where workers can read it. Also returns the stores that they must see."""
    rows, stores = site.shared_rows(matrix.rows, f"scratch/{lease.token}/graph/"), [lease.location]
    if isinstance(rows, StoredRows):
        if rows.location is not site.location:
            stores.append(rows.location.patient())
        if rows.location.is_service:
            rows = replace(rows, location=stores[-1])
    return replace(matrix, rows=rows), stores


def _seconds_left(stages: list[Stage], points: Progress) -> float:
    """The forecast for one core, without the points that are done."""
    seconds = seconds_by_name(stages)
    if POINTS in seconds:
        seconds[POINTS] *= len(points.pending) / points.columns
    return sum(seconds.values())
