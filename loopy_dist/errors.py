"""The errors and warnings that users can catch, and the engine's signal for lost work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum


class InputError(ValueError):
    """The input, an option or a store cannot be used. The message gives the cause and a remedy."""


class RunError(RuntimeError):
    """A run that had started failed or was cancelled."""


class ConvergenceWarning(UserWarning):
    """Some grid points did not converge. They are returned, with ``converged`` false."""


class AccuracyWarning(UserWarning):
    """A result is further from the truth than was aimed at. Its ``error`` says how far."""


class DamagedStoreError(InputError):
    """Something that a store should hold is missing, stale or fails its checksum."""


class Loss(IntEnum):
    """What a run has lost, in increasing order of the work that must be repeated."""

    STATE = 0  # a task, or a batch's states: start again from the last checkpoint
    CHECKPOINT = 1  # the checkpoint as well: start the batch afresh
    PLAN = 2  # the plan: make it again
    INPUTS = 3  # the partition, or the run's copy of the graph: only a caller can write them again


@dataclass(unsafe_hash=True)
class Lost(RunError):
    """Work must be repeated, because a worker has left, scratch is damaged, or a task ran late."""

    reason: str
    what: Loss = Loss.STATE

    def __str__(self) -> str:
        if self.what != Loss.INPUTS:
            return self.reason
        return (
            f"the run's inputs were deleted or damaged ({self.reason}): leave scratch/ alone and "
            "repeat the call, which keeps the finished points"
        )


@contextmanager
def losing(what: Loss) -> Iterator[None]:
    """Turn a `DamagedStoreError` into `Lost`. Use it to read scratch, which can be rewritten."""
    try:
        yield
    except DamagedStoreError as error:
        raise Lost(str(error), what) from None
