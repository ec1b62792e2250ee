"""From a job to its driver: resolve it, size its stages, and refuse it or put it in its store."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from math import inf
from typing import Any

import dask.config
import xxhash

from loopy_dist.engine import admission
from loopy_dist.engine.call import CALL, write_call
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import POINTS, AnyStage, Job, MapReduce, MessagePassing, Procedure
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import Cost, Partition
from loopy_dist.engine.node_values import NodeValues
from loopy_dist.engine.progress import Progress, checkpointed_blocks
from loopy_dist.engine.run_store import RunStore, local_memory_limit
from loopy_dist.engine.site import Site
from loopy_dist.engine.sizing import Capacity
from loopy_dist.engine.status import read_status
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.selection import Selection
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, write_record
from loopy_dist.validation import optional_whole_number

DEFAULT_MAX_SWEEPS = 1000


class Start:
    """A job at its site. Its public attributes are what the job may ask as it picks its stages."""

    def __init__(self, job: Job, site: Site) -> None:
        self._job, self._site, self._store = job, site, RunStore(site.location)
        self._blocks = optional_whole_number("blocks", job.options.blocks, 1)
        max_sweeps = optional_whole_number("max_sweeps", job.options.max_sweeps, 1)
        self._max_sweeps = max_sweeps or DEFAULT_MAX_SWEEPS
        self._selection = Selection.of(job.graph, job.options.local)
        identity = {
            "kind": job.kind,
            "graph": asdict(rows_of_graph(job.graph).statistics),
            "local": self._selection and self._selection.identity(),
            "arguments": job.arguments,
        }
        self._identity = json.loads(json.dumps(identity))
        self.selected = self._selection.selected if self._selection else None  # ascending rows
        self.workers = site.workers
        self.is_finished = False  # as `claim` has found

    def fits(self, cost: Cost) -> bool:
        """Whether message passing of this cost fits the workers."""
        return admission.fits(self._site.capacity(), self._blocks, cost)

    def has_room_for(self, stage: AnyStage) -> bool:
        """Whether a stage fits the workers."""
        if isinstance(stage, MessagePassing):
            return self.fits(stage.cost)
        return admission.fits_whole(stage, self._site.capacity())

    def results_of(self, stage: str) -> Arrays | None:
        """A stage's stored results; None if it has work left."""
        return Progress(self._store, stage, 0, self._max_sweeps).results

    def has_begun(self, stage: str) -> bool:
        """Whether a stage has stored any results, even damaged ones."""
        return self._store.has(stage)

    def finished_without(self, stage: str) -> bool:
        """Whether the run has finished and left this stage out, as an earlier release may have."""
        return self._state() == "finished" and not self.has_begun(stage)

    def is_live(self) -> bool:
        """Whether the store holds this job, with a driver at work. Refuses any other job."""
        return self._store.settings_of(self._identity) is not None and self._state() == "running"

    def claim(self) -> Driver | None:
        """Take the run. None if nothing is left to do, or if another process was quicker."""
        store, site = self._store, self._site
        settings = store.settings_of(self._identity)
        settings = settings or json.loads(json.dumps(self._job.resolve(self)))
        points = Progress(store, POINTS, settings["points"], self._max_sweeps)
        asked = self._job.stages(settings, self)
        asked = [stage for stage in asked if stage.name != POINTS or len(points.pending)]
        if not asked and self._state() == "finished":
            self.is_finished = True
            return None
        capacity = site.capacity()
        admission.admit_rows(rows_of_graph(self._job.graph), capacity)
        stages = [self._admit(one, capacity, settings["points"], points.is_new) for one in asked]
        admission.warn_if_long(_seconds_left(stages, points), capacity)
        # Stages that share a partition and a cost also get the same blocks, and one copy serves.
        shared = dict.fromkeys(filter(None, map(_partition_of, stages)))
        partitions = {(divide, blocks): divide(blocks) for divide, blocks in shared}

        with site.vetted_store():
            if store.settings_of(self._identity) is None:
                store.create(self._identity, settings)
        # A process that started at the same moment may have made other choices.
        if store.settings_of(self._identity) != settings:
            return None
        with site.writing():
            if not (lease := Lease.claim(store.location, points.columns_done)):
                return None
        with lease.reporting_failure(), lease.beating("writing the inputs"):
            store.clear_scratch(keep=("checkpoints", "results", CALL))
            if site.is_users:
                write_call(lease.location, self._job)
            if self._selection and points.is_new:
                store.write_nodes(self._selection.labels, self._selection.rows)
            return self._write_inputs(lease, stages, partitions)

    def _state(self) -> str:
        return read_status(self._store.location)["state"]

    def _admit(self, stage: AnyStage, capacity: Capacity, points: int, is_new: bool) -> AnyStage:
        """Size a stage, or refuse it."""
        site, wanted = self._site, len(self._selection.labels) if self._selection else 0
        if stage.name == POINTS:
            stage = replace(stage, columns=points, wanted_nodes=wanted)
        if isinstance(stage, MapReduce):
            needed = admission.admit_map_reduce(stage, capacity)
            interval = 0.0 if site.is_users else inf  # only a later call could use its checkpoints
            return replace(stage, forecast_bytes=needed, checkpoint_seconds=interval)
        if isinstance(stage, Procedure):
            points = stage.usual_columns
        elif is_new:
            room = capacity.store_bytes if site.is_users else local_memory_limit()
            admission.admit_outputs(stage.local_bytes * points, room)
        before = checkpointed_blocks(site.location)
        sizing = admission.admit_message_passing(
            stage, capacity, points, self._blocks, before, site.is_users
        )
        interval = float(dask.config.get("loopy-dist.checkpoint-seconds", 30))
        interval = inf if site.location.address is None else interval
        return replace(
            stage, sizing=sizing, forecast_bytes=sizing.worker_bytes, checkpoint_seconds=interval
        )

    def _write_inputs(
        self, lease: Lease, stages: list[AnyStage], partitions: dict[Any, Partition]
    ) -> Driver:
        """Put the graph and the partitions where workers can read them, and tell the stages."""
        inputs, stores = f"scratch/{lease.token}", [lease.location]
        rows = self._site.shared_rows(rows_of_graph(self._job.graph), f"{inputs}/graph/")
        if isinstance(rows, StoredRows):
            if rows.location is not self._store.location:
                stores.append(rows.location.patient())
            if rows.location.is_service:
                rows = replace(rows, location=stores[-1])
        written = {
            name: _write_partition(lease.location, f"{inputs}-inputs{number}/partition", partition)
            for number, (name, partition) in enumerate(partitions.items())
        }
        by_node = NodeValues.of(self._job.by_node)
        if self._site.client is not None:
            by_node = by_node.stored(lease.location, f"{inputs}/by-node")
        for index, stage in enumerate(stages):
            changes: Any = written.get(_partition_of(stage), {}) | {"by_node": by_node}
            stages[index] = replace(stage, matrix=replace(stage.matrix, rows=rows), **changes)
        room = inf if lease.location.address is not None else self._site.capacity().memory
        return Driver(lease, _sharing_plans(stages, room), self._max_sweeps, stores)


def _sharing_plans(stages: list[AnyStage], room: float) -> list[AnyStage]:
    """Let stages keep their plans for a later one, if those between leave them ``room``."""
    marked = list(stages)
    for index, stage in enumerate(stages):
        if isinstance(stage, MessagePassing):
            for later in stages[index + 1 :]:
                if isinstance(later, MessagePassing) and later.plans_name == stage.plans_name:
                    marked[index] = replace(stage, keeps_plans=True)
                    break
                if later.forecast_bytes + stage.cost.plan_bytes > room:
                    break
    return marked


def _partition_of(stage: AnyStage) -> tuple[Callable[[int], Partition], int] | None:
    if isinstance(stage, MessagePassing) and stage.sizing:
        return stage.partition, stage.sizing.blocks
    return None


def _write_partition(location: Location, key: str, partition: Partition) -> dict[str, Any]:
    """Store a partition. Returns the fields that tell a stage of it."""
    digest = xxhash.xxh3_64()
    for name, arrays in (("common", partition.common), *enumerate(partition.shares)):
        write_record(location, f"{key}/{name}", arrays)
        for array in arrays.values():
            digest.update(array.tobytes())
    return {"partition_key": key, "partition_digest": digest.hexdigest()}


def _seconds_left(stages: list[AnyStage], points: Progress) -> float:
    """The forecast for one core. Of stages with one name only one runs, most likely the first."""
    first = {stage.name: stage for stage in reversed(stages)}
    share = len(points.pending) / (len(points.pending) + points.columns_done)
    return sum(stage.seconds * (share if name == POINTS else 1) for name, stage in first.items())
