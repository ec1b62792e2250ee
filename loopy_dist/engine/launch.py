"""From a request to an assignment: resolve it, size it, refuse it or put it in its store."""

import json
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import dask.config
import numpy as np
import xxhash

from loopy_dist import __version__
from loopy_dist.engine import admission
from loopy_dist.engine.checkpoints import checkpointed_blocks
from loopy_dist.engine.direct import MapReduce
from loopy_dist.engine.driver import Assignment
from loopy_dist.engine.job import Job
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.ledger import Ledger
from loopy_dist.engine.memory import local_memory_limit
from loopy_dist.engine.model import Cost, MessagePassing, Partition
from loopy_dist.engine.request import Audit, Request, RunOptions, Settings, settings_after
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.selection import Selection
from loopy_dist.engine.site import Site
from loopy_dist.engine.sizing import Capacity, Sizing
from loopy_dist.engine.status import read_status
from loopy_dist.engine.sweeping import Sweeping
from loopy_dist.errors import DamagedStoreError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.rows import StoredRows
from loopy_dist.storage.records import write_record
from loopy_dist.validation import optional_whole_number

DEFAULT_MAX_SWEEPS = 1000
_KEPT_ON_RESUME = ("checkpoints", "checkpoints-work", "checkpoints-audit", "checkpoints-check")

Work = MessagePassing | MapReduce


class Launch:
    def __init__(self, request: Request, options: RunOptions, site: Site) -> None:
        self._request, self._site = request, site
        self._store = RunStore(site.location)
        self._blocks = optional_whole_number("blocks", options.blocks, 1)
        max_sweeps = optional_whole_number("max_sweeps", options.max_sweeps, 1)
        self._max_sweeps = max_sweeps or DEFAULT_MAX_SWEEPS
        self._wants_check = options.check
        self._rows = rows_of_graph(request.graph)
        self._selection = Selection.of(request.graph, options.local)
        self._selected = self._selection.selected if self._selection else None
        identity = {
            "kind": request.kind,
            "graph": asdict(self._rows.statistics),
            "local": self._selection and self._selection.identity(),
            "arguments": request.arguments,
        }
        self._identity = json.loads(json.dumps(identity))
        self.is_finished = False  # as `assign` has found

    def is_live(self) -> bool:
        """Whether the store holds this job, with a driver at work. Refuses any other job."""
        if self._store.settings_of(self._identity) is None:
            return False
        return read_status(self._store.location)["state"] == "running"

    def assign(self) -> Assignment | None:
        """None if nothing is left to do, or if another process has just taken the run."""
        request, store = self._request, self._store
        stored = store.settings_of(self._identity)
        settings = stored or json.loads(json.dumps(request.resolve(self._fits, self._selected)))
        points = settings["points"]
        ledger = Ledger(store, points, self._max_sweeps)
        is_finished = read_status(store.location)["state"] == "finished"
        works, audit = self._works_and_audit(settings, ledger, is_finished)
        if self._wants_check and not self._has_check():
            works["check"] = request.check(settings, self._selected)
        if not works and is_finished:
            self.is_finished = True
            return None

        capacity = self._site.capacity()
        if audit and admission.fits_whole(audit.reference, capacity):
            works["audit"] = audit.reference
        layouts = {name: self._admit(work, capacity, ledger) for name, work in works.items()}
        seconds = [_seconds(work, ledger) for name, work in works.items() if name != "fallback"]
        admission.warn_if_long(sum(seconds), capacity)

        with self._site.vetted_store():
            if store.settings_of(self._identity) is None:
                store.create(self._identity, settings)
        # A process that started at the same moment may have made other choices.
        if store.settings_of(self._identity) != settings:
            return None
        with self._site.writing():
            if not (lease := Lease.claim(store.location, ledger.points_done)):
                return None
        with lease.reporting_failure(), lease.beating("writing the inputs"):
            store.clear_scratch(keep=_KEPT_ON_RESUME)
            if self._selection and ledger.is_new:
                store.write_nodes(self._selection.labels, self._selection.rows)
            rows = self._site.shared_rows(self._rows, f"scratch/{lease.token}/graph/")
            stores = [lease.location]
            if isinstance(rows, StoredRows):
                if rows.location is not store.location:
                    stores.append(rows.location.patient())
                if rows.location.is_service:
                    rows = replace(rows, location=stores[-1])
            stages: dict[str, Any] = {}
            for name, work in works.items():
                stages[name] = replace(work, matrix=replace(work.matrix, rows=rows))
                if layout := layouts[name]:
                    stages[name] = self._sweeping(stages[name], name, *layout, capacity, lease)
        return Assignment(
            lease=lease,
            work=stages.get("work"),
            fallback=stages.get("fallback"),
            audit=replace(audit, reference=stages["audit"]) if audit and "audit" in works else None,
            check=stages.get("check"),
            points=points,
            nodes=self._rows.size,
            max_sweeps=self._max_sweeps,
            has_local=self._selection is not None,
            resumable=self._site.is_users,
            stores=tuple(stores),
        )

    def _works_and_audit(
        self, settings: Settings, ledger: Ledger, is_finished: bool
    ) -> tuple[dict[str, Work], Audit | None]:
        """What is left of the job: its "work", its "fallback" and its audit."""
        request, has_points = self._request, len(ledger.pending) > 0
        try:
            found = self._store.read("audit")
        except DamagedStoreError:
            found, is_finished = None, False
        if has_points and found and "inconclusive" in found and "fallback" not in settings:
            found = None  # more sweeps may settle it now
        if not has_points and (found is not None or is_finished):
            return {}, None
        work = request.work(settings_after(found, settings), self._selected)
        audit = request.audit(settings, work) if isinstance(work, MessagePassing) else None
        if audit and audit.trial is None:  # it judges the points, which are about to change
            return {"work": work} if has_points else {}, audit
        if found is not None or audit is None:
            return {"work": work} if has_points else {}, None
        if "fallback" not in settings:
            return {"work": work}, audit
        fallback = request.work(settings | settings["fallback"], self._selected)
        return {"work": work, "fallback": fallback}, audit

    def _admit(
        self, work: Work, capacity: Capacity, ledger: Ledger
    ) -> tuple[Partition, Sizing] | None:
        """Refuse work that does not fit. For message passing, return how it is laid out."""
        if isinstance(work, MapReduce):
            admission.admit_map_reduce(work, capacity)
            return None
        if ledger.is_new:
            room = capacity.store_bytes if self._site.is_users else local_memory_limit()
            admission.admit_outputs(self._local_point_bytes(work) * ledger.points, room)
        before = checkpointed_blocks(self._store.location)
        sizing = admission.admit_message_passing(
            work, capacity, ledger.points, self._blocks, before, self._site.is_users
        )
        return work.partition(sizing.blocks), sizing

    def _fits(self, cost: Cost) -> bool:
        return admission.fits(self._site.capacity(), self._blocks, cost)

    def _has_check(self) -> bool:
        with suppress(DamagedStoreError):
            totals = self._store.read("check")
            return totals is not None and self._request.is_same_check(totals)
        return False

    def _local_point_bytes(self, work: MessagePassing) -> int:
        nodes = len(self._selection.labels) if self._selection else 0
        outputs = work.model.local_outputs.values()
        return nodes * sum(np.dtype(kind).itemsize * int(np.prod(shape)) for kind, shape in outputs)

    def _sweeping(
        self,
        work: MessagePassing,
        stage: str,
        partition: Partition,
        sizing: Sizing,
        capacity: Capacity,
        lease: Lease,
    ) -> Sweeping:
        location, inputs = lease.location, f"scratch/{lease.token}/partition"
        if stage != "work":
            inputs += f"-{stage}"
        digest = xxhash.xxh3_128(f"{__version__} {sizing.blocks}".encode())
        for name, arrays in (("common", partition.common), *enumerate(partition.shares)):
            write_record(location, f"{inputs}/{name}", arrays)
            for array in arrays.values():
                digest.update(array.tobytes())
        has_local = self._selection is not None
        return Sweeping(
            job=Job(
                location, lease.token, work.model, work.matrix, sizing.blocks, inputs, has_local
            ),
            cost=work.cost,
            sizing=sizing,
            store_bytes=capacity.store_bytes,
            signature=digest.hexdigest(),
            max_sweeps=self._max_sweeps,
            checkpoint_seconds=float(dask.config.get("loopy-dist.checkpoint-seconds", 30)),
            local_point_bytes=self._local_point_bytes(work),
        )


def _seconds(work: Work, ledger: Ledger) -> float:
    if isinstance(work, MapReduce):
        return work.seconds
    return work.cost.seconds * len(ledger.pending)
