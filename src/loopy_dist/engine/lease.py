"""Who drives a run, whether they are alive, and how far they are."""

import json
import os
import socket
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil

from loopy_dist.errors import RunError
from loopy_dist.storage.location import Location

BEAT_SECONDS = 1.0
SILENCE_SECONDS = 30.0  # without a beat, after which a run counts as dead

_STATUS, _CANCEL = "run/status.json", "run/cancel"


class Cancelled(RunError):
    pass


class Superseded(RunError):
    """Another driver has taken the run over. The store is no longer ours to write."""


class Lease:
    """The right to drive a run for one epoch. It can be pickled and handed to the scheduler."""

    def __init__(self, location: Location, epoch: int, token: str, points: int) -> None:
        self.location, self.epoch, self.token = location, epoch, token
        self._progress: dict[str, Any] = {"points_done": 0, "points": points}

    @classmethod
    def claim(cls, location: Location, points: int, points_done: int) -> "Lease | None":
        """Begin the next epoch. None if another process was quicker."""
        claimed = [int(name) for name in location.children("run/epochs") if name.isdigit()]
        epoch = max(claimed, default=0) + 1
        token = f"{epoch}-{uuid.uuid4().hex[:12]}"
        if not location.put_if_absent(_claim_key(epoch), token.encode()):
            return None
        lease = cls(location, epoch, token, points)
        lease.report("running", points_done=points_done)
        return lease

    def earlier_tokens(self) -> list[str]:
        epochs = range(max(1, self.epoch - 3), self.epoch)
        found = self.location.get_many([(_claim_key(epoch), None) for epoch in epochs])
        return [bytes(token).decode(errors="replace") for token in found if token]

    def beat(self, **progress: Any) -> None:
        """Show that the run is alive. Raises if it must stop."""
        wanted = [_claim_key(self.epoch), _claim_key(self.epoch + 1), _CANCEL]
        own, later, cancel = self.location.get_many([(key, None) for key in wanted])
        if later is not None or (own is not None and bytes(own) != self.token.encode()):
            raise Superseded(f"another process has taken over the run in {self.location}")
        if cancel is not None and bytes(cancel) == str(self.epoch).encode():
            raise Cancelled(f"the run in {self.location} was cancelled")
        self.report("running", **progress)

    def report(self, state: str, **progress: Any) -> None:
        self._progress.update(progress)
        holder = {"epoch": self.epoch, "beat": time.time(), "process": _this_process()}
        self.location.put(
            _STATUS, json.dumps({"state": state, **self._progress, **holder}).encode()
        )


def read_status(location: Location) -> dict[str, Any]:
    """The last report, with "interrupted" for a driver that has fallen silent; {} if none."""
    try:
        status = json.loads(bytes(location.get(_STATUS) or b""))
        running, silence = status["state"] == "running", time.time() - status["beat"]
        if running and (silence > SILENCE_SECONDS or _has_died(status["process"])):
            status["state"] = "interrupted"
    except (ValueError, KeyError, TypeError):
        return {}
    return status


def request_cancel(location: Location) -> None:
    status = read_status(location)
    if status.get("state") in ("running", "interrupted"):
        location.put(_CANCEL, str(status["epoch"]).encode())
    if status.get("state") == "interrupted":
        overrule(location, status, "cancelled")


def overrule(location: Location, status: dict[str, Any], state: str) -> None:
    """Report for a driver that is dead."""
    location.put(_STATUS, json.dumps({**status, "state": state}).encode())


def _claim_key(epoch: int) -> str:
    return f"run/epochs/{epoch}"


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
