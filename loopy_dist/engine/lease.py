"""The lease: the exclusive right to drive a run.

Each claim begins a numbered *epoch* and ends the one before. The holder renews the lease with a
heartbeat, and confirms it before it changes anything that a later epoch may use.
"""

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.status import read_status, write_status
from loopy_dist.errors import InputError, RunError
from loopy_dist.storage.location import Location

BEAT_SECONDS = 1.0

_FIRST_BEAT_SECONDS = 5.0
_CANCEL = "run/cancel"


class Cancelled(RunError):
    """The user has cancelled the run."""


class Superseded(RunError):
    """Another driver has taken the run over. The store is no longer ours to write."""


class Lease:
    """One driver's claim on a store. It can be pickled and handed to the scheduler."""

    def __init__(self, location: Location, epoch: int) -> None:
        self.epoch, self.token = epoch, f"{epoch}-{uuid.uuid4().hex[:12]}"
        # A write that has waited out an outage must not land in a later epoch.
        self.location = location.patient(partial(_confirm, epoch, self.token))
        self.store = RunStore(self.location, self.confirm)
        self._progress: dict[str, Any] = {}

    @classmethod
    def claim(cls, location: Location, points_done: int) -> "Lease | None":
        """Begin the next epoch. None if the run is live, or another process was quicker."""
        latest = _latest_epoch(location)
        if _status_after_claim(location, latest)["state"] == "running":
            return None
        lease = cls(location, latest + 1)
        if not location.put_if_absent(_claim_key(lease.epoch), lease.token.encode()):
            return None
        lease.beat(points_done=points_done)
        return lease

    def earlier_tokens(self) -> list[str]:
        """The tokens of the last few epochs, whose caches may still be on the workers."""
        epochs = range(max(1, self.epoch - 3), self.epoch)
        found = self.location.get_many([(_claim_key(epoch), None) for epoch in epochs])
        return [bytes(token).decode(errors="replace") for token in found if token]

    def confirm(self) -> None:
        """Raise unless the lease still holds. Call it before changing what another epoch uses."""
        _confirm(self.epoch, self.token, self.location)

    def beat(self, **progress: Any) -> None:
        """Renew the lease and report the progress. Raises if the run must stop."""
        if self.location.get(_CANCEL) == str(self.epoch).encode():
            raise Cancelled(f"the run in {self.location} was cancelled")
        self.report("running", **progress)

    def report(self, state: str, **progress: Any) -> None:
        self._progress.update(progress)
        self.confirm()
        write_status(self.location, {"state": state, "epoch": self.epoch, **self._progress})

    @contextmanager
    def beating(self, activity: str) -> Iterator[None]:
        """Renew the lease from a thread, while there is no driver yet to do so."""
        done = threading.Event()

        def beat() -> None:
            while not done.wait(BEAT_SECONDS):
                with suppress(RunError, OSError):
                    self.report("running", activity=activity)

        thread = threading.Thread(target=beat, name="loopy-dist-beat", daemon=True)
        try:
            thread.start()
            yield
        finally:
            done.set()
            with self.location.hurried():
                if thread.is_alive():
                    thread.join()

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        """Record in the status whatever ends the ``with`` block early, if the store allows."""
        try:
            yield
        except Exception as error:
            known = isinstance(error, InputError | RunError)
            reason = self.location.redact(
                f"{error}" if known else f"{type(error).__name__}: {error}"
            )
            with suppress(OSError):  # but `Superseded` explains any failure, and replaces it
                if isinstance(error, Cancelled):
                    self.report("cancelled")
                else:
                    self.report("failed", reason=reason)
            if isinstance(error, OSError):
                raise RunError(
                    f"the run in {self.location} failed ({reason}). Once that is mended, the same "
                    "call with the same store carries on"
                ) from None
            raise
        except BaseException:
            with suppress(RunError, OSError), self.location.hurried():
                self.report("interrupted")
            raise


def request_cancel(location: Location) -> None:
    """Ask a live driver to stop at its next beat, or mark a dead one's run as cancelled."""
    status = read_status(location)
    if status["state"] in ("running", "interrupted"):
        location.put(_CANCEL, str(status["epoch"]).encode())
    if status["state"] == "interrupted":
        write_status(location, {**status, "state": "cancelled"})


def _status_after_claim(location: Location, epoch: int) -> dict[str, Any]:
    """The status, once the epoch's first beat has come. Its driver may have died before that."""
    deadline = time.monotonic() + _FIRST_BEAT_SECONDS
    while (status := read_status(location))["epoch"] < epoch and time.monotonic() < deadline:
        time.sleep(0.05)
    return status


def _confirm(epoch: int, token: str, location: Location) -> None:
    own, is_over = location.get(_claim_key(epoch)), _latest_epoch(location) > epoch
    if own is None and not is_over:
        raise RunError(f"{location} was removed or damaged while its run was live")
    if is_over or own != token.encode():
        raise Superseded(f"another process has taken over the run in {location}")


def _latest_epoch(location: Location) -> int:
    return max((int(name) for name in location.children("run/epochs") if name.isdigit()), default=0)


def _claim_key(epoch: int) -> str:
    return f"run/epochs/{epoch}"
