"""The engine's front door: run a job, here or on the scheduler, and read its outcome."""

import time
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from loopy_dist.engine.job import POINTS, Job, Outcome
from loopy_dist.engine.launch import Start
from loopy_dist.engine.lease import Superseded
from loopy_dist.engine.run_store import DONE, LIMIT, RunStore, local_memory_limit
from loopy_dist.engine.site import open_site
from loopy_dist.engine.status import POLL_SECONDS, progress_bar, status_of, wait_for
from loopy_dist.errors import ConvergenceWarning, DamagedStoreError, InputError, Lost, RunError
from loopy_dist.reporting import log
from loopy_dist.storage.documents import aside_name
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

_GRIDS = "x", "eta", "t", "p", "grid"  # the settings that have a value for each point
_MOST_REWRITES = 3  # of a run's inputs, which something keeps deleting


def execute(job: Job) -> Outcome:
    """Run a job, resume it, or attach to it, and wait for the end."""
    with open_site(job.options) as site:
        start, location, rewrites = Start(job, site), site.location, 0
        while True:
            if start.is_live():
                log.info(f"Attaching to the live run in {location}.")
                if wait_for(location, job.options.progress)["state"] == "cancelled":
                    raise RunError(f"the run in {location} was cancelled")
            try:
                if driver := start.claim():
                    with progress_bar(job.options.progress, location) as watcher:
                        driver.run(site.workers_that_see(driver.stores), watcher)
                    break
                if start.is_finished:
                    break
            except Superseded:
                pass  # as when this machine has slept: follow the new driver
            except Lost as lost:  # the inputs: a driver mends any other loss itself
                if (rewrites := rewrites + 1) > _MOST_REWRITES:
                    raise DamagedStoreError(f"in {location}, {lost}") from None
                log.warning(f"Writing the run's inputs again: {location} has lost them.")
            time.sleep(POLL_SECONDS)
        outcome = load_outcome(location, site.is_users, job.options.check)
    warn_of_flagged_points(outcome, stacklevel=4)
    return outcome


def execute_aside(job: Job) -> Arrays:
    """Run a short job whose totals another needs before it can begin, and leave nothing behind.

    It gets a temporary store inside that of ``job.options``, which workers are known to share.
    """
    options = replace(job.options, local=False, check=False, progress=False)
    if options.store is None:
        return execute(replace(job, options=options)).totals
    outer, name = Location.parse(options.store, options.storage_options), aside_name()
    try:
        return execute(replace(job, options=replace(options, store=f"{outer}/{name}"))).totals
    finally:
        with suppress(OSError):
            outer.delete_tree(name)


def detach(job: Job) -> None:
    """Hand a job to the scheduler, unless it is live or finished already."""
    with open_site(job.options, detached=True) as site:
        from loopy_dist.engine.detached import hand_over

        start = Start(job, site)
        while not start.is_live():
            with suppress(Superseded):
                if driver := start.claim():
                    return hand_over(site.client, driver)
                if start.is_finished:
                    return log.info("Nothing was submitted: the store has this job's result.")
            time.sleep(POLL_SECONDS)
        log.info("Nothing was submitted: this job is already live.")


def load_outcome(
    location: Location, may_be_lazy: bool = True, with_check: bool = True, partial: bool = False
) -> Outcome:
    """Read a finished run, or if ``partial`` the finished points of any.

    If ``may_be_lazy``, large per-node arrays stay in the store.
    """
    store = RunStore(location)
    description, totals = store.description(), store.read(POINTS)
    done = totals.pop(DONE) if totals else np.zeros(1, bool)
    if totals is None or not (done.any() if partial else done.all()):
        status = status_of(location)
        if status["state"] == "finished":
            raise DamagedStoreError(
                f"run/points is missing from {location}: repeat the call to compute it again"
            )
        cure = "repeat the call to resume it, or run `loopy-dist resume`"
        cure = "wait for it" if status["state"] == "running" else cure
        cure += ". `loopy-dist export --partial` gives those points" * bool(done.any())
        raise InputError(
            f"the run in {location} is {status['state']}, with {status['points_done']} of "
            f"{status['points']} points done: {cure}"
        )
    max_sweeps = totals.pop(LIMIT)
    nodes = rows = None
    local: dict[str, Any] = {}
    if description["local"]:
        nodes, rows, local = store.nodes(), store.rows(), store.local()
        rows = np.arange(len(nodes)) if rows is None else rows
        size = sum(np.prod(array.shape) * array.dtype.itemsize for array in local.values())
        if done.all() and (not may_be_lazy or size <= local_memory_limit()):
            local = {name: array[...] for name, array in local.items()}
    outcome = Outcome(
        kind=description["kind"],
        settings=description["settings"],
        graph=description["graph"],
        totals=totals,
        nodes=nodes,
        rows=rows,
        local=local,
        check=store.read("check") if with_check else None,
        max_sweeps=max_sweeps,
        audit=store.read("audit"),
    )
    return outcome if done.all() else _only(np.flatnonzero(done), outcome)


def _only(points: np.ndarray, outcome: Outcome) -> Outcome:
    """Some points of an outcome, marked as "partial"."""
    count = outcome.settings["points"]
    grids = {
        name: [values[point] for point in points]
        for name, values in outcome.settings.items()
        if isinstance(values, list) and name in _GRIDS
    }
    marks = {"points": len(points), "partial": f"{len(points):,} of {count:,} points"}
    return replace(
        outcome,
        settings=outcome.settings | grids | marks,
        totals={name: values[points] for name, values in outcome.totals.items()},
        local={
            name: np.stack([values[:, point] for point in points.tolist()], axis=1)
            for name, values in outcome.local.items()
        },
        check=None,
        max_sweeps=None,
    )


def warn_of_flagged_points(outcome: Outcome, stacklevel: int) -> None:
    flagged, sweeps = ~outcome.totals["converged"], outcome.totals["sweeps"]
    if not flagged.any():
        return
    advice = "A larger max_sweeps or tol may help."
    advice += " So may damping, if the messages oscillate." * ("damping" in outcome.settings)
    if outcome.max_sweeps is not None and (sweeps < outcome.max_sweeps)[flagged].all():
        advice = "They were given up, as happens at a singular point: more sweeps will not help."
    warnings.warn(
        f"{np.count_nonzero(flagged)} of {len(flagged)} grid points did not converge in "
        f"{sweeps[flagged].max()} sweeps; `converged` marks them. {advice}",
        ConvergenceWarning,
        stacklevel=stacklevel,
    )
