"""Following a run that another thread or process drives."""

import time
from contextlib import suppress
from typing import Any

from loopy_dist.engine import status as reports
from loopy_dist.engine.ledger import count_finished
from loopy_dist.engine.progress import progress_bar
from loopy_dist.engine.run_store import RunStore
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.location import Location

POLL_SECONDS = 0.25


def status_of(location: Location) -> dict[str, Any]:
    """What users see of the last report."""
    store = RunStore(location)
    points, report = store.description()["settings"]["points"], reports.read_status(location)
    status = {"state": report["state"], "points_done": 0, "points": points}
    if report["state"] == "running":
        status["points_done"] = report.get("points_done", 0)
    else:  # a killed driver's last report lags behind
        with suppress(DamagedStoreError):
            status["points_done"] = count_finished(store)
    detail = {"running": "activity", "failed": "reason"}.get(report["state"], "")
    if report.get(detail):
        status[detail] = report[detail]
    return status


def wait_for(location: Location, progress: bool | None) -> dict[str, Any]:
    """The run's status, once it is no longer running."""
    last_beat, last_change = None, time.monotonic()
    with progress_bar(progress, status_of(location)["points"]) as watcher:
        while (report := reports.read_status(location))["state"] == "running":
            if report["beat"] != last_beat:
                last_beat, last_change = report["beat"], time.monotonic()
            elif time.monotonic() - last_change > reports.SILENCE_SECONDS:
                # The dead driver's clock ran ahead of ours.
                reports.write_status(location, {**report, "state": "interrupted"})
            if watcher:
                watcher(report.get("points_done", 0), report.get("activity", ""))
            time.sleep(POLL_SECONDS)
        status = status_of(location)
        if watcher:
            watcher(status["points_done"], "")
    return status
