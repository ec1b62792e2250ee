"""The Dask client that ``--workers`` or ``--scheduler`` asks for."""

import json
import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path

from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import counted, format_bytes, log

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_LEAST_MEMORY = 400e6  # a worker's libraries and compiled kernels take nearly this much


@contextmanager
def local_workers(count: int, memory_limit: str | None) -> Iterator[Client]:
    """Start worker processes of one thread each, which no other machine can reach."""
    limit = _memory_of_each(count, memory_limit)
    with ExitStack() as stack:
        with _blocking_terminal_signals():
            cluster = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                processes=True,
                memory_limit=limit,
                host=_LOOPBACK,
                # Dask serves HTTP even without a dashboard, by default on every interface.
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _blocking_terminal_signals() -> Iterator[None]:
    """Block SIGINT and SIGHUP for good in the threads and processes that are started meanwhile.

    A terminal sends them to the workers too, but it is for the command to stop its workers. This
    thread gets a blocked signal afterwards.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    try:
        resource_tracker.ensure_running()  # starting it unblocks SIGINT, so it must not come later
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def connection(address_or_file: str) -> Client:
    """Connect to a running scheduler."""
    address = _address(address_or_file)
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}): check the address, and that "
            "`dask scheduler` is running there"
        ) from None


def _address(address_or_file: str) -> str:
    if re.fullmatch(r"\w+://.+|[^/\\]+:\d+", address_or_file):
        return address_or_file
    # Dask's own reader of scheduler files would wait for ever for a missing one.
    try:
        return str(json.loads(Path(address_or_file).expanduser().read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{address_or_file} is neither an address such as tcp://host:8786 nor a file written "
            "by `dask scheduler --scheduler-file`"
        ) from None


def _memory_of_each(count: int, memory_limit: str | None) -> int:
    """A worker's memory limit. Dask's own default overlooks Slurm's limits and ``ulimit -v``."""
    asked = None if memory_limit is None else _parse_limit(memory_limit)
    free = int(free_memory(count))
    room = f"{counted(count, 'worker')} can have {format_bytes(free)} of memory each"
    if free < _LEAST_MEMORY:
        raise InputError(
            f"{room}, and one needs {format_bytes(_LEAST_MEMORY)}: use fewer --workers, leave the "
            "flag out, or allow the command more memory"
        )
    if asked and asked > free:
        log.warning(f"Lowering --memory-limit: {room}.")
    return min(asked or free, free)


def _parse_limit(memory_limit: str) -> int:
    try:
        limit = parse_bytes(memory_limit)
    except (ValueError, OverflowError):
        limit = 0
    if limit < _LEAST_MEMORY:
        raise InputError(
            f"--memory-limit must be a size of at least {_LEAST_MEMORY / 1e6:.0f}MB, such as 4GB, "
            f"not {memory_limit!r}"
        )
    return limit
