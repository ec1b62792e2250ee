"""Handing a run to a driver on the scheduler."""

import copy
import threading
from typing import Any

from distributed import Client

from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.driver import Assignment, Driver
from loopy_dist.engine.parcel import Parcel, off_the_event_loop, with_scheduler_address
from loopy_dist.reporting import log


def hand_over(client: Client, assignment: Assignment) -> None:
    """Returns once the lease names the scheduler's process, so that this one may exit."""
    lease = assignment.lease
    with lease.reporting_failure():
        with lease.beating("starting the driver"):
            client.run_on_scheduler(off_the_event_loop, Parcel(_import_code_of, assignment))
        client.run_on_scheduler(with_scheduler_address, Parcel(_start_driver, assignment))


def _import_code_of(assignment: Assignment) -> None:
    """Unpacking has done it. From a shared disk that can take longer than a lease lasts."""


def _start_driver(assignment: Assignment, address: str, security: Any) -> None:
    """The driver has a thread and a client of its own."""
    assignment.lease.beat()
    security = copy.copy(security)
    if security.tls_client_cert is None:  # as after `dask scheduler --tls-cert`
        security.tls_client_cert = security.tls_scheduler_cert
        security.tls_client_key = security.tls_scheduler_key
    client = Client(address, security=security, set_as_default=False, name="loopy-dist")
    threading.Thread(
        target=_drive, args=(client, assignment), name="loopy-dist-driver", daemon=True
    ).start()


def _drive(client: Client, assignment: Assignment) -> None:
    try:
        Driver(assignment, ClusterWorkers(client, assignment.stores)).run()
    except Exception as error:
        log.warning(f"A detached run in {assignment.lease.location} has ended: {error}")
    finally:
        client.close()
