"""Detached runs: the driver works in a thread of the scheduler's process, and the caller exits."""

import copy
import threading
from typing import Any

from distributed import Client

from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.parcel import Parcel, off_the_event_loop, with_scheduler_address
from loopy_dist.reporting import log


def hand_over(client: Client, driver: Driver) -> None:
    """Start a driver on the scheduler. Once this returns, the calling process may exit."""
    lease = driver.lease
    with lease.reporting_failure():
        with lease.beating("starting the driver"):
            client.run_on_scheduler(off_the_event_loop, Parcel(_import_code_of, driver))
        client.run_on_scheduler(with_scheduler_address, Parcel(_start_driver, driver))


def _import_code_of(driver: Driver) -> None:
    """Do nothing. Unpickling the driver imports its code, which can take longer than a lease."""


def _start_driver(driver: Driver, address: str, security: Any) -> None:
    """Give the driver a thread and a client of its own."""
    driver.lease.beat()
    security = copy.copy(security)
    if security.tls_client_cert is None:  # as after `dask scheduler --tls-cert`
        security.tls_client_cert = security.tls_scheduler_cert
        security.tls_client_key = security.tls_scheduler_key
    client = Client(address, security=security, set_as_default=False, name="loopy-dist")
    threading.Thread(
        target=_drive, args=(client, driver), name="loopy-dist-driver", daemon=True
    ).start()


def _drive(client: Client, driver: Driver) -> None:
    try:
        driver.drive(ClusterWorkers(client, driver.stores))
    except Exception as error:
        log.warning(f"A detached run in {driver.lease.location} has ended: {error}")
    finally:
        client.close()
