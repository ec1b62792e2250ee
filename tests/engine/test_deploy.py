"""The set-ups in deploy/, as far as one machine can run them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
import yaml
from distributed import Client, Security

import loopy_dist as ld
from tests.compatibility.support import BOW_TIE, ETA, density, table
from tests.engine.faults import wait_until

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="it makes the keys")

DEPLOY = Path(__file__).parent.parent.parent / "deploy"
ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(Path(ld.__file__).parent.parent),
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}
MANIFESTS = {
    one["kind"]: one for one in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
}
LOOPBACK = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"


@pytest.fixture
def spectrum(tmp_path):
    """The words of a command whose answer is `density(BOW_TIE)`."""
    nx.write_edgelist(BOW_TIE, graph := tmp_path / "bow-tie.txt", data=False)
    return ["spectrum", graph, *f"-r 1 --range -2 3 --points 6 --eta {ETA}".split()]


def make_key(folder):
    """By the command in the file's instructions."""
    lines = (DEPLOY / "kubernetes.yaml").read_text().splitlines()
    words = next(line for line in lines if "openssl" in line).split()[1:]
    folder.mkdir()
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return folder


def container_of(role, keys):
    """A container's arguments and environment, with ``keys`` in the place of its secret volume."""
    pod, settings = MANIFESTS["DaskCluster"]["spec"][role]["spec"], MANIFESTS["ConfigMap"]
    (container,), (volume,) = pod["containers"], pod["volumes"]
    (mount,) = container["volumeMounts"]
    assert mount["name"] == volume["name"]
    assert {"configMapRef": {"name": settings["metadata"]["name"]}} in container["envFrom"]
    values = settings["data"] | {one["name"]: one["value"] for one in container.get("env", [])}
    values = {name: one.replace(mount["mountPath"], str(keys)) for name, one in values.items()}
    return container["args"], ENVIRONMENT | values


def test_the_kubernetes_cluster_serves_only_those_with_its_key(start, spectrum, tmp_path):
    keys, file, store = make_key(tmp_path / "keys"), tmp_path / "address", tmp_path / "run.zarr"
    words, in_scheduler = container_of("scheduler", keys)
    scheduler = start(*words, *LOOPBACK, "--port", 0, "--scheduler-file", file, env=in_scheduler)
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    address = json.loads(file.read_text())["address"]
    words, in_worker = container_of("worker", keys)
    in_worker["DASK_SCHEDULER_ADDRESS"] = in_worker["DASK_SCHEDULER_ADDRESS"].replace(
        "loopy-dist-scheduler:8786", address.removeprefix("tls://")
    )
    start(*words, *LOOPBACK, env=in_worker)
    wait_until(lambda: "Register worker" in scheduler.log.read_text())

    flags = "--scheduler", address, "--store", store, "--detach"
    command = start("loopy_dist", *spectrum, *flags, env=in_scheduler)
    assert command.wait() == 0, command.log.read_text()
    assert ld.Run(store).result().density == pytest.approx(density(BOW_TIE), rel=1e-3)

    other = make_key(tmp_path / "other")
    own = {"tls_client_cert": str(other / "tls.crt"), "tls_client_key": str(other / "tls.key")}
    with pytest.raises(OSError):
        security = Security(tls_ca_file=str(keys / "tls.crt"), **own)
        Client(address, security=security, timeout=1, set_as_default=False)
    with pytest.raises(OSError):
        Client(address.replace("tls:", "tcp:"), timeout=1, set_as_default=False)


def test_the_network_policy_covers_the_clusters_pods():
    policy = MANIFESTS["NetworkPolicy"]["spec"]
    # The operator gives this label to the scheduler and to every worker.
    pods = {"matchLabels": {"dask.org/cluster-name": MANIFESTS["DaskCluster"]["metadata"]["name"]}}
    own, operator = policy["ingress"]
    assert policy["podSelector"] == pods and own == {"from": [{"podSelector": pods}]}
    assert [port["port"] for port in operator["ports"]] == [8787]


# A stand-in that starts the tasks on this machine, each with a log of its own.
SRUN = """#!/usr/bin/env bash
while [[ $1 == --* ]]; do shift; done
trap 'kill $(jobs -p)' TERM
for ((task = 0; task < SLURM_NTASKS; task++)); do
    SLURM_PROCID=$task "$@" 2>"task-$task.log" &
done
wait
"""


def test_the_slurm_script_leaves_one_tasks_memory_to_the_scheduler(spectrum, tmp_path):
    (tmp_path / "srun").write_text(SRUN)
    (tmp_path / "srun").chmod(0o755)
    job = {"JOB_ID": "1", "JOB_NUM_NODES": "1", "NTASKS": "2", "MEM_PER_CPU": "1536"}
    environment = ENVIRONMENT | {f"SLURM_{name}": value for name, value in job.items()}
    environment["PATH"] = f"{tmp_path}{os.pathsep}{environment['PATH']}"

    def run():
        words = ["bash", DEPLOY / "slurm.sbatch", *spectrum]
        return subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)

    ended = run()
    assert ended.returncode == 0, ended.stderr
    assert table(ended.stdout)["density"] == pytest.approx(density(BOW_TIE), rel=1e-3)
    assert not (tmp_path / "task-0.log").read_text()
    assert "1.50 GiB" in (tmp_path / "task-1.log").read_text()
    environment["SLURM_NTASKS"] = "1"
    assert "--ntasks=2 or more" in run().stderr
