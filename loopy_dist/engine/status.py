"""The last report on a run: its state, its progress, and whether its driver is alive."""

import json
import os
import socket
import time
from contextlib import suppress
from typing import Any

import psutil

from loopy_dist.storage.location import Location

SILENCE_SECONDS = 30.0  # without a beat, after which a run counts as dead

_STATUS = "run/status.json"


def write_status(location: Location, status: dict[str, Any]) -> None:
    """``status`` has at least "state" and "epoch". A running one is signed and dated."""
    status = {name: status[name] for name in status if name not in ("beat", "process")}
    if status["state"] == "running":
        status |= {"beat": time.time(), "process": _this_process()}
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


def _this_process() -> dict[str, Any]:
    host = socket.gethostname()
    with suppress(OSError):  # containers may share a name without sharing process ids
        host += " " + os.readlink("/proc/self/ns/pid")
    return {"host": host, "pid": os.getpid()}


def _has_died(process: dict[str, Any]) -> bool:
    """On the driver's own host there is no need to wait for its silence."""
    if process["host"] != _this_process()["host"]:
        return False
    try:
        return psutil.Process(process["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False
