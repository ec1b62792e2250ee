"""The engine's front door: run a request, here or on the scheduler, and read its outcome."""

import pickle
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from loopy_dist.engine.detached import start_driver
from loopy_dist.engine.driver import Driver, reporting_failure
from loopy_dist.engine.launch import Launch, local_memory_limit
from loopy_dist.engine.lease import SILENCE_SECONDS, overrule, read_status
from loopy_dist.engine.ledger import finished_totals
from loopy_dist.engine.progress import progress_bar
from loopy_dist.engine.request import Fits, Outcome, Request, RunOptions
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.site import open_site
from loopy_dist.engine.sizing import Capacity, size_job
from loopy_dist.engine.workers import ThreadWorkers
from loopy_dist.errors import ConvergenceWarning, DamagedStoreError, InputError, RunError
from loopy_dist.reporting import log
from loopy_dist.storage.location import Location

_POLL_SECONDS = 0.25


def execute(request: Request, options: RunOptions) -> Outcome:
    """Run a job, resume it, or attach to it, and wait for the end."""
    with open_site(options) as site:
        launch = Launch(request, options, site)
        while True:
            if launch.is_live():
                log.info(f"Attaching to the live run in {site.location}.")
                if wait_for(site.location, options.progress)["state"] == "cancelled":
                    raise RunError(f"the run in {site.location} was cancelled")
            if assignment := launch.assign():
                with progress_bar(options.progress, assignment.points) as watcher:
                    Driver(assignment, site.workers).run(watcher)
                break
            if read_status(site.location).get("state") == "finished":
                break
            time.sleep(_POLL_SECONDS)
        outcome = load_outcome(site.location, may_be_lazy=site.is_users)
    warn_of_flagged_points(outcome.totals["converged"], outcome.totals["sweeps"], stacklevel=4)
    return outcome if options.check else replace(outcome, check=None)


def detach(request: Request, options: RunOptions) -> None:
    """Hand a job to the scheduler, unless it is live or finished already."""
    with open_site(options, detached=True) as site:
        launch = Launch(request, options, site)
        if not launch.is_live() and (assignment := launch.assign()):
            with reporting_failure(assignment.lease):
                site.client.run_on_scheduler(start_driver, pickle.dumps(assignment))
            # Until the driver's first beat the lease names this process, which may now exit.
            while (status := read_status(site.location)).get("state") == "running":
                if status.get("activity") not in (None, "writing the inputs"):
                    break
                time.sleep(0.05)


def status_of(location: Location) -> dict[str, Any]:
    points = RunStore(location).description()["settings"]["points"]
    status = {"state": "interrupted", "points_done": 0, "points": points, **read_status(location)}
    shown = ("state", "points_done", "points", "activity", "reason")
    return {name: status[name] for name in shown if status.get(name) not in (None, "")}


def wait_for(location: Location, progress: bool | None) -> dict[str, Any]:
    """The run's status, once it is no longer running."""
    last_beat, last_change = None, time.monotonic()
    with progress_bar(progress, status_of(location)["points"]) as watcher:
        while (status := read_status(location)).get("state") == "running":
            if status["beat"] != last_beat:
                last_beat, last_change = status["beat"], time.monotonic()
            elif time.monotonic() - last_change > SILENCE_SECONDS:  # its clock ran ahead of ours
                overrule(location, status, "interrupted")
            if watcher:
                watcher(status["points_done"], status.get("activity", ""))
            time.sleep(_POLL_SECONDS)
        if watcher:
            watcher(status.get("points_done", 0), "")
    return status_of(location)


def load_outcome(location: Location, may_be_lazy: bool = True) -> Outcome:
    store = RunStore(location)
    description = store.description()
    totals = finished_totals(store)
    if totals is None:
        status = status_of(location)
        if status["state"] == "finished":
            raise DamagedStoreError(
                f"run/points is missing from {location}: repeat the call to compute it again"
            )
        raise InputError(
            f"the run in {location} is {status['state']}, with {status['points_done']} of "
            f"{status['points']} points done: wait for it, or repeat the call to resume it"
        )
    nodes = rows = None
    local: dict[str, Any] = {}
    if description["local"]:
        nodes, rows, local = store.nodes(), store.rows(), store.local()
        rows = np.arange(len(nodes)) if rows is None else rows
        size = sum(np.prod(array.shape) * array.dtype.itemsize for array in local.values())
        if not may_be_lazy or size <= local_memory_limit():
            local = {name: array[...] for name, array in local.items()}
    return Outcome(
        kind=description["kind"],
        settings=description["settings"],
        graph=description["graph"],
        totals=totals,
        nodes=nodes,
        rows=rows,
        local=local,
        check=store.read("check"),
    )


def warn_of_flagged_points(converged: np.ndarray, sweeps: np.ndarray, stacklevel: int) -> None:
    if not converged.all():
        warnings.warn(
            f"{np.count_nonzero(~converged)} of {len(converged)} grid points did not converge in "
            f"{sweeps[~converged].max()} sweeps; `converged` marks them. "
            "A larger max_sweeps or tol may help.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def local_fits(points: int) -> Fits:
    """A test of whether a job would fit this machine, with no client and no store."""
    workers = ThreadWorkers()
    capacity = Capacity(workers.roster(), workers.task_seconds, None)
    return lambda demand: size_job(demand, capacity, points, None) is not None
