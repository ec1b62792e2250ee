"""Calls packed for the trip through Dask. The scheduler imports this, so it stays light."""

import asyncio
import pickle
from collections.abc import Callable
from typing import Any

from loopy_dist.errors import InputError


class Parcel:
    """A call that is unpacked only where it runs.

    The scheduler then need not import the numerical libraries on its event loop, and Dask, which
    logs the arguments of a call that fails, cannot log the store's credentials.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._name = function.__name__
        self._call = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)

    def __call__(self, *more: Any) -> Any:
        # These bytes came over Dask's own channel, like any task; never from a store.
        function, arguments = pickle.loads(self._call)
        try:
            return function(*arguments, *more)
        except InputError as error:
            # If a library's error behind it cannot be pickled, Dask sends a bare Exception.
            error.__context__ = error.__cause__ = None
            raise

    def __repr__(self) -> str:
        return f"<{self._name}>"


async def off_the_event_loop(parcel: Parcel) -> Any:
    """For ``Client.run`` and ``run_on_scheduler``, where a plain function would block the loop."""
    return await asyncio.to_thread(parcel)


async def with_scheduler_address(parcel: Parcel, dask_scheduler: Any) -> Any:
    """The same, with the scheduler's address and security as further arguments."""
    return await asyncio.to_thread(parcel, dask_scheduler.address, dask_scheduler.security)
