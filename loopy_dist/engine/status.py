"""A run's status: the driver's last report, whether it is alive, and the progress bar."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from loopy_dist.engine.run_store import DONE, RunStore
from loopy_dist.engine.stage import POINTS
from loopy_dist.errors import DamagedStoreError
from loopy_dist.reporting import format_duration
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import has_ended, this_host

SILENCE_SECONDS = 30.0  # without a beat, after which a run counts as dead
POLL_SECONDS = 0.25

Watcher = Callable[[dict[str, Any]], None]  # told a run's status

_STATUS = "run/status.json"
_OUTLOOK = "seconds_elapsed", "residual", "seconds_left"


def write_status(location: Location, status: dict[str, Any]) -> None:
    """Store a report with at least "state" and "epoch". A running one gets time and process."""
    status = {name: status[name] for name in status if name not in ("beat", "process")}
    if status["state"] == "running":
        status |= {"beat": time.time(), "process": {"host": this_host(), "pid": os.getpid()}}
    location.put(_STATUS, json.dumps(status).encode())


def read_status(location: Location) -> dict[str, Any]:
    """The last report. With none, or a driver that has fallen silent, it is "interrupted"."""
    found = location.get(_STATUS)
    try:
        status = json.loads(bytes(found or b""))
        if status["state"] == "running" and (
            time.time() - status["beat"] > SILENCE_SECONDS or _has_died(status["process"])
        ):
            status["state"] = "interrupted"
        return {**status, "epoch": int(status["epoch"])}
    except (ValueError, KeyError, TypeError):
        return {"state": "interrupted", "epoch": 0}


def status_of(location: Location, stages: bool = False) -> dict[str, Any]:
    """The status as `Run.status` returns it."""
    store = RunStore(location)
    points, report = store.description()["settings"]["points"], read_status(location)
    status = {"state": report["state"], "points_done": 0, "points": points}
    if report["state"] == "running":
        status["points_done"] = report.get("points_done", 0)
        status |= {name: report[name] for name in _OUTLOOK if report.get(name) is not None}
    else:  # a killed driver's last report lags behind
        with suppress(DamagedStoreError):
            record = store.read(POINTS)
            status["points_done"] = int(record[DONE].sum()) if record else 0
    detail = {"running": "activity", "failed": "reason"}.get(report["state"], "")
    if report.get(detail):
        status[detail] = report[detail]
    return status | {"stages": report.get("stages", {})} if stages else status


def wait_for(location: Location, progress: bool | None) -> dict[str, Any]:
    """Wait until the run is no longer running, and return its status."""
    last_beat, last_change = None, time.monotonic()
    with progress_bar(progress, location) as watcher:
        while (report := read_status(location))["state"] == "running":
            if report["beat"] != last_beat:
                last_beat, last_change = report["beat"], time.monotonic()
            elif time.monotonic() - last_change > SILENCE_SECONDS:
                # The dead driver's clock ran ahead of ours.
                write_status(location, {**report, "state": "interrupted"})
            watcher(report)
            time.sleep(POLL_SECONDS)
        status = status_of(location)
        watcher(status)
    return status


def wants_bar(wanted: bool | None) -> bool:
    """Whether to draw a progress bar: as the user says, or else in a notebook or a terminal."""
    if wanted is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return wanted


def ignore_status(status: dict[str, Any]) -> None:
    """The watcher of a run that has no progress bar."""


@contextmanager
def progress_bar(wanted: bool | None, location: Location) -> Iterator[Watcher]:
    """Yield the watcher that draws a run's bar, if one is wanted.

    The bar shows the share of the time that has passed, since many jobs finish all points at once.
    """
    if not wants_bar(wanted):
        yield ignore_status
        return
    from tqdm import tqdm

    points = RunStore(location).description()["settings"]["points"]
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1, file=sys.stderr, dynamic_ncols=True, bar_format=layout) as bar:
        last = 0.0  # the seconds that had elapsed at the last report

        def show(status: dict[str, Any]) -> None:
            nonlocal last
            elapsed, notes = status.get("seconds_elapsed", last), []
            if status["state"] == "finished":
                bar.n = 1
            elif status["state"] == "running":
                # The rest of the bar stands for the time left. A job that has outlasted its
                # forecast is taken to be half done.
                left, step = status.get("seconds_left"), max(elapsed - last, 0)
                bar.n += (0.99 - bar.n) * step / max(step + (left or elapsed), 1e-9)
                notes = [left and f"roughly {format_duration(left)} left", status.get("activity")]
            last, done = elapsed, f"{status.get('points_done', 0):,}/{points:,} points"
            bar.set_postfix_str(", ".join(filter(None, [done, *notes])))

        yield show


def _has_died(process: dict[str, Any]) -> bool:
    """True if the process was on this host and is gone, so that no one need wait for silence."""
    return process["host"] == this_host() and has_ended(process["pid"])
