"""How fast a stage is converging, for a rough estimate of the time that it has left."""

import time

import numpy as np

_LEAST_SHARE = 0.02  # of the work, before its pace says more than its forecast


class Pace:
    """The residuals of the columns that were ``pending`` when the sweeps began."""

    def __init__(self, pending: np.ndarray, phases: int) -> None:
        self.started, self._pending, self._phases = time.monotonic(), pending, max(phases, 1)
        self._phase, self._largest, self._now = np.zeros((3, pending.max(initial=-1) + 1))

    def note(self, columns: np.ndarray, phase: int, residuals: np.ndarray) -> None:
        residuals = np.nan_to_num(residuals, posinf=0)
        self._largest[columns] = np.maximum(self._largest[columns], residuals)
        self._phase[columns], self._now[columns] = phase, residuals

    def residual(self, pending: np.ndarray) -> float:
        """The largest of these columns'; 0 if none is known."""
        return float(self._now[np.intersect1d(pending, self._pending)].max(initial=0))

    def share_done(self, pending: np.ndarray, tol: float) -> float:
        """A column counts in part, as if its residual went on falling by one factor a sweep."""
        with np.errstate(all="ignore"):
            fallen = np.log(self._largest / self._now) / np.log(self._largest / tol)
        shares = (self._phase + np.nan_to_num(fallen).clip(0, 0.9)) / self._phases
        left = 1 - shares[np.intersect1d(pending, self._pending)]
        return float(1 - left.sum() / max(len(self._pending), 1))


def seconds_left(started: float, share_done: float, forecast: float) -> float | None:
    """Of one stage. None if it has outlasted its forecast and shown no pace."""
    elapsed = time.monotonic() - started
    if share_done >= _LEAST_SHARE:
        return elapsed * (1 - share_done) / share_done
    return forecast - elapsed if elapsed < forecast else None
