"""Eight workers on hosts that share only S3: the answer, and the traffic of each sweep.

python -m benchmarks.cluster --data DIR [--edges 4e6] [--delay-ms 2] [--jobs default regions]

Each worker, and the scheduler, has a network namespace and an empty disk of its own. They reach S3
through a proxy that delays both directions and counts the requests. It needs `weed`, the server of
SeaweedFS, and the right to make namespaces. All hosts share this machine's cores, so the counts
carry over to a real cluster, and the times only compare the rows.
"""

import argparse
import asyncio
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from urllib.parse import urlsplit

import dask.config
import fsspec
import numpy as np
from distributed import Client, get_task_stream

import loopy_dist as ld
from benchmarks.harness import print_table, sized
from benchmarks.internals import one_sweep_in_each_task
from benchmarks.woven import Weave
from tests.engine.servers import OWN_DISK, network_namespaces, s3_server, start_cluster

WORKERS = sized(8, 2)
TILES = sized(32, 4)
DENSITY = {"matrix": "normalized-laplacian", "x": np.linspace(0, 2, 101), "eta": sized(0.02, 0.2)}
REGIONS = {"matrix": "laplacian", "x": np.linspace(1, 19, 8), "eta": 0.05, "method": "regions"}
JOBS = {
    "default": (DENSITY, nullcontext),
    "single-sweeps": (DENSITY, one_sweep_in_each_task),
    "regions": (REGIONS | sized({}, {"eta": 1, "region_size": 20}), nullcontext),
}

REQUEST = re.compile(rb"([A-Z]+) (/\S*) HTTP/1.1\r\n")
OUTBOX = re.compile(rb"(.*/outbox-\d+)-\d+")  # its group names the batch and the sweep


class Proxy:
    """Passes connections on to an S3 server, late by ``delay`` seconds each way, and counts."""

    def __init__(self, endpoint, delay):
        self._server, self._delay = urlsplit(endpoint), delay
        self.counts, self.sweeps = Counter(), {}
        loop = asyncio.new_event_loop()
        self._listener = loop.run_until_complete(
            asyncio.start_server(self._connect, self._server.hostname, 0, limit=1 << 20)
        )
        port = self._listener.sockets[0].getsockname()[1]
        self.endpoint = f"http://{self._server.hostname}:{port}"
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def _connect(self, from_client, to_client):
        address = self._server.hostname, self._server.port
        from_server, to_server = await asyncio.open_connection(*address, limit=1 << 20)
        subject = "other"  # of the connection's present request

        def count_request(data):
            nonlocal subject
            if request := REQUEST.match(data):
                outbox = OUTBOX.fullmatch(request[2])
                subject = "outbox" if outbox else "other"
                self.counts[subject, request[1].decode()] += 1
                if outbox:
                    self.sweeps.setdefault(outbox[1], time.perf_counter())
            self.counts[subject, "up"] += len(data)

        def count_reply(data):
            self.counts[subject, "missed"] += data.startswith(b"HTTP/1.1 404")
            self.counts[subject, "down"] += len(data)

        await asyncio.gather(
            self._pass_on(from_client, to_server, count_request),
            self._pass_on(from_server, to_client, count_reply),
        )

    async def _pass_on(self, reader, writer, count):
        loop = asyncio.get_running_loop()
        with suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                count(data)
                loop.call_later(self._delay, writer.write, data)
        loop.call_later(self._delay, writer.close)


def run_job(graph, job, client, proxy, store, options):
    """Run a job here and on the cluster. Returns its cells in the two tables."""
    local = ld.spectral_density(graph, progress=False, **job)
    proxy.counts.clear()
    proxy.sweeps.clear()
    with get_task_stream(client) as tasks:
        started, where = time.perf_counter(), {"store": store, "storage_options": options}
        remote = ld.read_graph("s3://runs/graph.zarr", storage_options=options)
        found = ld.spectral_density(
            remote, client=client, blocks=WORKERS, progress=False, **where, **job
        )
        seconds = time.perf_counter() - started
    difference = abs(found.density - local.density).sum() / local.density.sum()
    if found.method != local.method or not difference < 1e-3:  # the default tol
        raise SystemExit(f"by {found.method} the cluster's answer differs by {difference:.1e}")

    counts, sweeps = proxy.counts.copy(), max(len(proxy.sweeps), 1)
    others = sum(counts["other", verb] for verb in ("GET", "PUT", "POST", "HEAD", "DELETE"))
    whole = (
        found.method,
        f"{difference:.0e}",
        f"{seconds:.0f}",
        len(proxy.sweeps),
        others,
        f"{counts['other', 'up'] / 1e6:.0f}",
        f"{counts['other', 'down'] / 1e6:.0f}",
    )
    sweeping = sum(str(task["key"]).startswith("advance") for task in tasks.data)
    intervals = np.diff(list(proxy.sweeps.values()))
    each = (
        f"{sweeping / sweeps:.2f}",
        *(f"{counts['outbox', what] / sweeps:.1f}" for what in ("PUT", "GET", "missed", "DELETE")),
        *(f"{counts['outbox', way] / sweeps / 1e6:.2f}" for way in ("up", "down")),
        f"{1e3 * np.median(intervals):.0f}" if len(intervals) else "",
    )
    return whole, each


def load_the_package():
    """Before the first job, whose time would otherwise include that."""
    return ld.spectral_density.__name__, fsspec.get_filesystem_class("s3").__name__


def call_from_the_first_host(folder, options, delay, names):
    """The caller's part. The proxy runs in its process."""
    proxy = Proxy(options["endpoint_url"], delay)
    graph = ld.read_graph(folder / "disk/graph.zarr")
    fsspec.filesystem("s3", **options).put(str(folder / "disk/graph.zarr"), "runs/", recursive=True)
    options, wholes, sweeps = options | {"endpoint_url": proxy.endpoint}, [], []
    with Client(scheduler_file=folder / "scheduler.json", set_as_default=False) as client:
        client.run(load_the_package)
        for name in names:
            job, context = JOBS[name]
            with context():
                whole, each = run_job(graph, job, client, proxy, f"s3://runs/{name}", options)
            wholes.append((name, *whole))
            sweeps.append((name, *each))
    header = "job, method, off the local run by, seconds, sweeps, other requests, MB up, MB down"
    print_table(header.split(", "), wholes)
    header = "in each sweep of, tasks, PUT, GET, of which too early, DELETE, MB up, MB down, ms"
    print_table(header.split(", "), sweeps)


def import_woven(base, edges, disk):
    weave = Weave(base, edges)
    weave.write_shards(disk / "edges")
    with dask.config.set({"loopy-dist.tile-edges": weave.edges // TILES}):
        ld.import_graph(str(disk / "edges/*.parquet"), disk / "graph.zarr", progress=False)
    print(f"{weave.edges:,} edges, {weave.nodes:,} nodes, {WORKERS} workers")


def run_on_hosts(folder, delay, names):
    """Start S3, the scheduler and the workers, and then the caller. Returns what that prints."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"TMPDIR": str(folder / "disk"), "AWS_EC2_METADATA_DISABLED": "true"}
    there = {"env": environment, "cwd": Path(__file__).parent.parent}

    def start(*words, within):
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as log:
            command = [*within, *OWN_DISK, sys.executable, "-m", *map(str, words)]
            process = stack.enter_context(
                subprocess.Popen(command, stdout=log, stderr=log, **there)
            )
        stack.callback(process.kill)
        process.log = Path(log.name)
        return process

    with ExitStack() as stack:
        (address, first), *others = stack.enter_context(network_namespaces(WORKERS + 2))
        options = stack.enter_context(s3_server(folder / "disk/s3", address, first))
        start_cluster(start, folder, *zip(*others, strict=True))
        call = json.dumps([str(folder), options, delay, names])
        command = [*first, sys.executable, "-m", "benchmarks.cluster", "--caller", call]
        return subprocess.check_output(command, text=True, **there)


def main():
    if sys.argv[1:2] == ["--caller"]:
        folder, *others = json.loads(sys.argv[2])
        return call_from_the_first_host(Path(folder), *others)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--graph", default="dblp.csv.gz", help="the base of the woven graph")
    parser.add_argument("--edges", type=float, default=sized(4e6, 1e3))
    parser.add_argument("--delay-ms", type=float, default=2, help="in each direction")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (disk := Path(folder) / "disk").mkdir()
        (disk / "s3").mkdir()
        import_woven(options.data / "graphs" / options.graph, options.edges, disk)
        print(run_on_hosts(Path(folder), options.delay_ms / 1e3, options.jobs), end="")


if __name__ == "__main__":
    main()
