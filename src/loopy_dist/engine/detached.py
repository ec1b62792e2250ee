"""Starting a driver on the scheduler.

The scheduler imports this module on its event loop, so it imports nothing heavy itself.
"""

import pickle
import threading
from typing import Any


def start_driver(pickled_assignment: bytes, dask_scheduler: Any) -> None:
    """Returns at once: the driver has a thread and a client of its own."""
    arguments = pickled_assignment, dask_scheduler.address, dask_scheduler.security
    threading.Thread(target=_drive, args=arguments, name="loopy-dist-driver", daemon=True).start()


def _drive(pickled_assignment: bytes, address: str, security: Any) -> None:
    from distributed import Client

    from loopy_dist.engine.cluster import ClusterWorkers
    from loopy_dist.engine.driver import Driver, reporting_failure
    from loopy_dist.reporting import log

    # These bytes came from the caller over Dask's own channel, like any task; not from a store.
    assignment = pickle.loads(pickled_assignment)
    location = assignment.lease.location
    try:
        with reporting_failure(assignment.lease):
            client = Client(address, security=security, set_as_default=False, name="loopy-dist")
        try:
            workers = ClusterWorkers(client)
            workers.vet_newcomers(location)
            Driver(assignment, workers).run()
        finally:
            client.close()
    except Exception as error:
        log.warning(f"The run in {location} has stopped: {error}")
