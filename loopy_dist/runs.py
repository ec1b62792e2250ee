"""Stored runs and results: following a run, submitting or resuming one, and `load`."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from loopy_dist.engine.lease import request_cancel
from loopy_dist.engine.outcome import load_outcome
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.status import status_of, wait_for
from loopy_dist.errors import DamagedStoreError, InputError, RunError
from loopy_dist.kinds import KINDS
from loopy_dist.results.base import deliver
from loopy_dist.results.contents import read_result
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location


class Run:
    """The run in a store. Any process that can read the store can make one."""

    def __init__(
        self, store: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        self._location = Location.parse(store, storage_options)

    def status(self, *, stages: bool = False) -> dict[str, Any]:
        """The run's ``state``, ``points_done`` and ``points``.

        The state is running, interrupted, cancelled, failed or finished. There may also be the
        ``reason`` for a failure. A running run has, as far as they are known, its ``activity``,
        ``seconds_elapsed`` since it was last started, largest ``residual`` and rough
        ``seconds_left``. ``stages`` adds the time and memory that each stage has taken since that
        start, and their forecasts.
        """
        return status_of(self._location, stages)

    def result(self, *, progress: bool | None = None) -> Any:
        """Wait for the run's result. A run that ends otherwise is a `RunError`."""
        status = wait_for(self._location, progress)
        if status["state"] != "finished":
            reason = f" ({status['reason']})" if "reason" in status else ""
            raise RunError(
                f"the run in {self._location} is {status['state']}{reason}; the same call with "
                "the same store resumes it"
            )
        outcome = load_outcome(self._location)
        return deliver(KINDS[outcome.kind].result_type, outcome)

    def cancel(self) -> None:
        """Stop the run, and wait until it has. Finished points and checkpoints are kept."""
        self.status()  # this refuses a store that holds no run
        request_cancel(self._location)
        # If the driver died without seeing the request, ask again to mark the run as cancelled.
        if wait_for(self._location, progress=False)["state"] == "interrupted":
            request_cancel(self._location)

    def __repr__(self) -> str:
        return f"Run({str(self._location)!r})"


def submit(function: Callable[..., Any], graph: Any, *args: Any, **kwargs: Any) -> Run:
    """Start a function such as `spectral_density` on a Dask scheduler, and do not wait.

    It does wait for a first worker, because the job is sized from the workers' memory.
    The other arguments are the function's own, in its order, and must include a ``store``: so
    `solve` has its model in the place of ``graph``. The run outlives this process. If the store
    holds the same job, it is resumed, or left to run.
    """
    from loopy_dist.engine.launch import detach  # it imports numba, which `load` does not need

    kinds = {kind.function: kind for kind in KINDS.values()}
    name = getattr(function, "__name__", "")
    if name not in kinds or not function.__module__.startswith("loopy_dist."):
        raise InputError(f"submit takes one of these functions of loopy_dist: {', '.join(kinds)}")
    bind = inspect.signature(function).bind
    call = bind(*args, graph=graph, **kwargs) if "model" in kwargs else bind(graph, *args, **kwargs)
    call.apply_defaults()
    job = kinds[name].request_type.from_call(call.arguments)
    detach(job)
    return Run(job.options.store, storage_options=job.options.storage_options)


def resume(location: Location, detached: bool, **options: Any) -> Any:
    """Continue an unfinished run from its store alone. Returns its result, unless ``detached``.

    ``options`` are the fields of `RunOptions` that a store does not keep: ``client``, ``progress``,
    and the ``store`` itself with its ``storage_options``.
    """
    from loopy_dist.engine.job import stored_job
    from loopy_dist.engine.launch import detach, execute

    description = RunStore(location).description()
    if any(name.endswith("_fingerprint") for name in description["arguments"]):
        raise InputError(
            f"the run in {location} has your own code, which no store keeps: repeat its call"
        )
    kind = KINDS[description["kind"]]
    job = stored_job(location, kind.request_type)
    job = replace(job, options=replace(job.options, **options))
    return detach(job) if detached else deliver(kind.result_type, execute(job))


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open a result that was saved as a zarr store, or the store of a finished run.

    Large per-node arrays stay in the store, and are read when they are sliced. A store that is
    damaged, or a run that has not finished, raises `InputError`. A threshold's run gives a float.
    """
    return load_from(Location.parse(path, storage_options))


def load_from(location: Location, partial: bool = False) -> Any:
    """Do what `load` does. With ``partial``, an unfinished run gives the points that it has."""
    root = read_root(location)
    if root is None:
        if str(location).lower().endswith(".csv"):
            raise InputError(f"{location} is a table: read it with pandas, or save a .zarr store")
        raise InputError(f"there is no saved result or run at {location}")
    if root["loopy_dist"] == "run":
        outcome = load_outcome(location, partial=partial)
        return KINDS[outcome.kind].result_type._from_outcome(outcome)
    if root["loopy_dist"] != "result":
        raise InputError(f"{location} holds a graph, not a result: open it with read_graph")
    try:
        contents = read_result(location, root)
        return KINDS[contents.kind].result_type(contents)
    except InputError:
        raise
    except (KeyError, ValueError, AttributeError) as error:
        raise DamagedStoreError(f"zarr.json in {location} is damaged: {error!r}") from None
