"""Runs that go on without their caller."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from loopy_dist.engine.job import RunOptions
from loopy_dist.engine.lease import request_cancel
from loopy_dist.engine.running import detach, load_outcome, warn_of_flagged_points
from loopy_dist.engine.status import status_of, wait_for
from loopy_dist.errors import InputError, RunError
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
        from loopy_dist.bond_percolation.api import warn_of_other_giants
        from loopy_dist.bond_percolation.threshold import note_threshold
        from loopy_dist.loading import result_of
        from loopy_dist.results.base import warn_if_inaccurate

        status = wait_for(self._location, progress)
        if status["state"] != "finished":
            reason = f" ({status['reason']})" if "reason" in status else ""
            raise RunError(
                f"the run in {self._location} is {status['state']}{reason}; the same call with "
                "the same store resumes it"
            )
        outcome = load_outcome(self._location)
        result = result_of(outcome)
        warn_of_flagged_points(outcome, stacklevel=3)
        if isinstance(result, float):
            note_threshold(outcome)
            return result
        warn_of_other_giants(outcome)
        warn_if_inaccurate(result, stacklevel=3)
        return result

    def cancel(self) -> None:
        """Stop the run, and wait until it has. Finished points and checkpoints are kept."""
        self.status()
        request_cancel(self._location)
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
    from loopy_dist.bond_percolation.api import percolation, percolation_job
    from loopy_dist.bond_percolation.threshold import percolation_threshold, threshold_job
    from loopy_dist.models.api import solve, solve_job
    from loopy_dist.spectra.api import spectral_density, spectrum_job
    from loopy_dist.spectra.functions.api import function_job, matrix_function

    jobs: dict[Any, Any] = {
        spectral_density: spectrum_job,
        matrix_function: function_job,
        percolation: percolation_job,
        percolation_threshold: threshold_job,
        solve: solve_job,
    }
    if not callable(function) or function not in jobs:
        raise InputError(
            "submit takes loopy_dist.spectral_density, matrix_function, percolation, "
            "percolation_threshold or solve"
        )
    bind = inspect.signature(function).bind
    call = bind(*args, graph=graph, **kwargs) if "model" in kwargs else bind(graph, *args, **kwargs)
    call.apply_defaults()
    own = dict(call.arguments)
    options = RunOptions(**{one.name: own.pop(one.name, one.default) for one in fields(RunOptions)})
    detach(jobs[function](options=options, **own))
    return Run(options.store, storage_options=options.storage_options)
