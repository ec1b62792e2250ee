"""Workers as Slurm jobs, from a login node. It needs dask-jobqueue and cryptography.

    python deploy/jobqueue.py graph.zarr run.zarr --jobs 8 --interface ib0

Jobs that end are replaced. If this program is stopped, run it again: it carries on from the store.
"""

import argparse
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import loopy_dist as ld


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph")
    parser.add_argument("store", help="on a shared file system")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--interface", default="lo", help="the one that the compute nodes reach")
    options = parser.parse_args()

    cluster = SLURMCluster(
        cores=1,
        memory="4GB",
        walltime="01:00:00",
        interface=options.interface,
        security=True,  # TLS, with a key that lasts as long as the cluster
        shared_temp_directory=str(Path.cwd()),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    )
    with cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        client.wait_for_workers(options.jobs)
        print(ld.spectral_density(options.graph, r=1, client=client, store=options.store))


if __name__ == "__main__":
    main()
