"""From a request to an assignment: resolve it, size it, refuse it or put it in its store."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

import dask.config
import numpy as np
import xxhash

from loopy_dist import __version__
from loopy_dist.engine.checkpoints import checkpointed_blocks
from loopy_dist.engine.direct import MapReduce
from loopy_dist.engine.driver import Assignment, clear_scratch, reporting_failure
from loopy_dist.engine.job import Job
from loopy_dist.engine.lease import BEAT_SECONDS, Lease, read_status
from loopy_dist.engine.ledger import Ledger
from loopy_dist.engine.model import Cut, Demand, MessagePassing
from loopy_dist.engine.request import Request, RunOptions
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.selection import Selection
from loopy_dist.engine.site import Site
from loopy_dist.engine.sizing import Capacity, Sizing, least_memory, size_job
from loopy_dist.engine.sweeping import Sweeping
from loopy_dist.engine.workers import free_memory
from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.reporting import format_bytes, format_duration, log
from loopy_dist.storage.records import write_record
from loopy_dist.validation import optional_whole_number

DEFAULT_MAX_SWEEPS = 1000
_LONG_SECONDS = 600  # a job that is expected to take longer says so
_KEPT_ON_RESUME = ("checkpoints", "checkpoints-work", "checkpoints-check")


class Launch:
    def __init__(self, request: Request, options: RunOptions, site: Site) -> None:
        self._request, self._site = request, site
        self._store = RunStore(site.location)
        self._blocks = optional_whole_number("blocks", options.blocks, 1)
        max_sweeps = optional_whole_number("max_sweeps", options.max_sweeps, 1)
        self._max_sweeps = max_sweeps or DEFAULT_MAX_SWEEPS
        self._wants_check = options.check
        self._selection = Selection.of(request.graph, options.local)
        self._selected = self._selection.selected if self._selection else None
        self._rows = rows_of_graph(request.graph)
        identity = {
            "kind": request.kind,
            "graph": asdict(self._rows.census),
            "local": self._selection and self._selection.identity(),
            "arguments": request.arguments,
        }
        self._identity = json.loads(json.dumps(identity))

    def is_live(self) -> bool:
        """Whether the store holds this job, with a driver at work. Refuses any other job."""
        if self._store.settings_of(self._identity) is None:
            return False
        return read_status(self._store.location).get("state") == "running"

    def assign(self) -> Assignment | None:
        """None if nothing is left to do, or if another process has just taken the run."""
        request, store = self._request, self._store
        stored = store.settings_of(self._identity)
        settings = stored or json.loads(json.dumps(request.resolve(self._fits, self._selected)))
        points = settings["points"]
        ledger = Ledger(store, points, self._max_sweeps)
        work = request.work(settings, self._selected) if len(ledger.pending) else None
        wants_check = self._wants_check and not self._has_check()
        check = request.check(settings, self._selected) if wants_check else None
        if not work and not check and read_status(store.location).get("state") == "finished":
            return None

        capacity = self._site.capacity()
        seconds = sum(
            self._admit(one, capacity) for one in (work, check) if isinstance(one, MapReduce)
        )
        if isinstance(work, MessagePassing):
            sizing = self._size(work, capacity, points)
            seconds += work.demand.seconds * len(ledger.pending)
            cut = work.cut(sizing.blocks)
        if (seconds := seconds / capacity.threads) > _LONG_SECONDS:
            log.warning(
                f"This is a long job: roughly {format_duration(seconds)} on {capacity.threads} "
                "threads, from its operation count. `loopy-dist info` compares the methods."
            )

        with self._site.vetted_store():
            if store.settings_of(self._identity) is None:
                store.create(self._identity, settings)
        if self.is_live() or not (lease := Lease.claim(store.location, points, ledger.points_done)):
            return None
        with reporting_failure(lease), _beating(lease):
            clear_scratch(store, keep=_KEPT_ON_RESUME)
            if self._selection and ledger.is_new:
                store.write_nodes(self._selection.labels, self._selection.rows)
            rows = self._site.shared_rows(self._rows, f"scratch/{lease.token}/graph/")
            if check is not None:
                check = replace(check, matrix=replace(check.matrix, rows=rows))
            assigned: Any = work and replace(work, matrix=replace(work.matrix, rows=rows))
            if isinstance(assigned, MessagePassing):
                assigned = self._sweeping(assigned, cut, sizing, capacity, lease)
        return Assignment(
            lease=lease,
            work=assigned,
            check=check,
            points=points,
            nodes=self._rows.size,
            max_sweeps=self._max_sweeps,
            has_local=self._selection is not None,
            resumable=self._site.is_users,
        )

    def _fits(self, demand: Demand) -> bool:
        return size_job(demand, self._site.capacity(), 1, self._blocks) is not None

    def _has_check(self) -> bool:
        with suppress(DamagedStoreError):
            return self._store.read("check") is not None
        return False

    def _admit(self, work: MapReduce, capacity: Capacity) -> float:
        need = work.worker_bytes + work.task_bytes
        if need > capacity.memory:
            raise InputError(
                f"this method holds the whole graph and needs about {format_bytes(need)} on each "
                f"worker, where {format_bytes(capacity.memory)} is free: use message passing "
                "without a check, or workers with more memory"
            )
        return work.seconds

    def _size(self, work: MessagePassing, capacity: Capacity, points: int) -> Sizing:
        outputs = self._local_point_bytes(work) * points
        room = capacity.store_bytes if self._site.is_users else local_memory_limit()
        if room is not None and outputs > room:
            raise InputError(
                f"the per-node results would take {format_bytes(outputs)}, and there is room for "
                f"{format_bytes(room)}: give a store with enough space, or fewer nodes or points"
            )
        demand = replace(work.demand, most_blocks=min(work.demand.most_blocks, self._rows.size))
        # With as many blocks as before, a resumed run can use its checkpoints.
        for blocks in (self._blocks or checkpointed_blocks(self._store.location), self._blocks):
            if sizing := size_job(demand, capacity, points, blocks):
                return sizing
        if self._blocks and (sizing := size_job(demand, capacity, points, None)):
            raise InputError(
                f"the job does not fit in memory with blocks={self._blocks}: leave it out, or "
                f"use {sizing.blocks}"
            )
        raise InputError(
            f"the job needs about {format_bytes(least_memory(demand))}, and "
            f"{len(capacity.roster)} × {format_bytes(capacity.memory)} of memory is free: "
            f"{work.advice(self._fits)}"
        )

    def _local_point_bytes(self, work: MessagePassing) -> int:
        nodes = len(self._selection.labels) if self._selection else 0
        outputs = work.model.local_outputs.values()
        return nodes * sum(np.dtype(kind).itemsize * int(np.prod(shape)) for kind, shape in outputs)

    def _sweeping(
        self, work: MessagePassing, cut: Cut, sizing: Sizing, capacity: Capacity, lease: Lease
    ) -> Sweeping:
        location, inputs = self._store.location, f"scratch/{lease.token}/cut"
        digest = xxhash.xxh3_128(f"{__version__} {sizing.blocks}".encode())
        for name, arrays in (("common", cut.common), *enumerate(cut.shares)):
            write_record(location, f"{inputs}/{name}", arrays)
            for array in arrays.values():
                digest.update(array.tobytes())
        has_local = self._selection is not None
        return Sweeping(
            job=Job(
                location, lease.token, work.model, work.matrix, sizing.blocks, inputs, has_local
            ),
            demand=work.demand,
            sizing=sizing,
            store_bytes=capacity.store_bytes,
            signature=digest.hexdigest(),
            max_sweeps=self._max_sweeps,
            checkpoint_seconds=float(dask.config.get("loopy-dist.checkpoint-seconds", 30)),
            local_point_bytes=self._local_point_bytes(work),
        )


def local_memory_limit() -> float:
    """Per-node results beyond this many bytes stay in the store."""
    return float(dask.config.get("loopy-dist.local-bytes", None) or 0.2 * free_memory())


@contextmanager
def _beating(lease: Lease) -> Iterator[None]:
    """Keep the lease alive while the caller writes the inputs. The driver acts on a cancel."""
    done = threading.Event()

    def beat() -> None:
        with suppress(Exception):
            while not done.wait(BEAT_SECONDS):
                lease.beat(activity="writing the inputs")

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
