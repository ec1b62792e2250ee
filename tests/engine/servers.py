"""Real servers for the tests: a Dask scheduler with workers, S3, and hosts to run them on."""

import json
import shutil
import socket
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

import pytest

from tests.engine.faults import wait_until

KEY, SECRET = "test-key-4f1c", "test-secret-9b7e"
# After a namespace's prefix, this hides the folder TMPDIR behind an empty one.
OWN_DISK = "sh", "-c", 'mount -t tmpfs tmpfs "$TMPDIR" && exec "$@"', "sh"
_WEED_PORTS = ("master", "volume", "filer", "s3")


def start_cluster(start, folder, hosts=("127.0.0.1",) * 3, within=((),) * 3):
    """A scheduler and its workers as separate programs. Returns its file and their processes."""
    file = folder / "scheduler.json"

    def listening(host):
        return "--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"

    words = "--port", 0, "--scheduler-file", file
    processes = [start("dask", "scheduler", *listening(hosts[0]), *words, within=within[0])]
    words = "--scheduler-file", file, "--nthreads", 1, "--no-nanny"
    for host, prefix in zip(hosts[1:], within[1:], strict=True):
        processes.append(start("dask", "worker", *listening(host), *words, within=prefix))
    wait_until(lambda: processes[0].log.read_text().count("Register worker") == len(hosts) - 1)
    return file, processes


@contextmanager
def s3_server(folder, host="127.0.0.1", within=()):
    """Yields the storage options of a server that has the bucket "runs"."""
    if not (weed := shutil.which("weed")):
        pytest.skip("S3 needs the `weed` program of SeaweedFS on the PATH")
    credentials = [{"accessKey": KEY, "secretKey": SECRET}]
    user = {"name": "test", "credentials": credentials, "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    names = [f"{name}.{kind}" for name in _WEED_PORTS for kind in ("port", "port.grpc")]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    flags = {
        "dir": folder,
        "ip": "127.0.0.1",
        "master.telemetry": "false",
        "master.electionTimeout": "1s",
        "master.volumeSizeLimitMB": 64,
        "volume.max": 32,
        "volume.minFreeSpace": "100MiB",
        "filer.localSocket": "filer.sock",
        "s3.localSocket": "s3.sock",
        "s3.ip.bind": host,
        "s3.port.iceberg": 0,
        "s3.config": "s3.json",
        **ports,
    }
    command = [*within, weed, "server", "-s3", *(f"-{name}={flags[name]}" for name in flags)]
    endpoint = f"http://{host}:{ports['s3.port']}"
    log = folder / "log"
    with log.open("w") as file:
        server = subprocess.Popen(command, cwd=folder, stdout=file, stderr=file)
    try:
        wait_until(lambda: "Start Seaweed S3 API" in log.read_text() or server.poll() is not None)
        assert server.poll() is None, log.read_text()
        master = f"127.0.0.1:{ports['master.port']}.{ports['master.port.grpc']}"
        subprocess.run(
            [*within, weed, "shell", f"-master={master}"],
            input=b"s3.bucket.create -name runs\n",
            check=True,
            capture_output=True,
        )
        yield {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
    finally:
        server.kill()
        server.wait()


@contextmanager
def network_namespaces(count):
    """Hosts on a bridge of their own, out of this machine's reach: (address, prefix)."""
    names = [f"loopy-{uuid.uuid4().hex[:8]}" for _ in range(count)]

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True, capture_output=True)

    try:
        ip(f"netns add {names[0]}")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("network namespaces need iproute2 and the right to make them")
    try:
        ip(f"-n {names[0]} link add net type bridge")
        for number, name in enumerate(names):
            if number:
                ip(f"netns add {name}")
                ip(f"-n {names[0]} link add to{number} type veth peer name net netns {name}")
                ip(f"-n {names[0]} link set to{number} master net up")
            ip(f"-n {name} address add 10.77.0.{number + 1}/24 dev net")
            ip(f"-n {name} link set net up")
            ip(f"-n {name} link set lo up")
        yield [(f"10.77.0.{k + 1}", ("ip", "netns", "exec", name)) for k, name in enumerate(names)]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def _free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]
