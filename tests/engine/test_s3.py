"""Stores on a real S3 server."""

import json
import os
import shutil
import subprocess
import uuid

import fsspec
import pytest

import loopy_dist as ld
from loopy_dist.engine.workers import Stopped
from tests.engine import toy
from tests.engine.faults import after_checkpoint, at_step, wait_until
from tests.engine.jobs import GRAPH, SPECTRUM
from tests.engine.servers import KEY, SECRET, s3_server, start_cluster


@pytest.fixture(autouse=True)
def no_other_credentials(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as options:
        yield options


@pytest.fixture
def url():
    return f"s3://runs/{uuid.uuid4().hex}"


def all_bytes(url, options):
    files = fsspec.filesystem("s3", use_listings_cache=False, **options)
    return b"".join(files.cat(url, recursive=True).values())


def test_a_run_is_resumed_and_keeps_no_secret(
    job, s3, url, client, script, notes, eager_checkpoints
):
    def interrupt(_):
        raise Stopped

    script.once(after_checkpoint, interrupt)
    place = {"store": url, "storage_options": s3}
    with pytest.raises(Stopped):
        job.run(client=client, blocks=2, **place)
    written = all_bytes(url, s3)
    job.assert_right(job.run(client=client, **place))
    assert any(order.restore for order in script.orders)
    job.assert_right(ld.load(url, storage_options=s3))
    written += all_bytes(url, s3) + f"{notes.text} {client.get_worker_logs()}".encode()
    assert b"format_version" in written
    assert SECRET.encode() not in written and KEY.encode() not in written


def test_a_lost_object(s3, url, script, notes):
    def delete_outbox(step):
        step.job.location.delete(step.job.key(f"{step.order.batch}/outbox-{step.order.step - 1}-0"))

    script.once(at_step(3), delete_outbox)
    toy.assert_right(toy.run(blocks=2, store=url, storage_options=s3))
    assert "missing from the store" in notes.text


def test_a_graph_and_a_result(s3, url, client):
    GRAPH.save(f"{url}/graph.zarr", storage_options=s3)
    graph = ld.read_graph(f"{url}/graph.zarr", storage_options=s3)
    SPECTRUM.run(graph, client=client, blocks=2).save(f"{url}/result.zarr", storage_options=s3)
    SPECTRUM.assert_right(ld.load(f"{url}/result.zarr", storage_options=s3))


def test_a_wrong_secret_or_bucket(s3, url):
    with pytest.raises(ld.InputError, match="check the URL and the storage options") as error:
        toy.run(store=url, storage_options={**s3, "secret": "not-the-secret"})
    assert "not-the-secret" not in str(error.value)
    with pytest.raises(ld.InputError, match=r"cannot write the store|cannot read"):
        toy.run(store="s3://No_Such_Bucket/run", storage_options=s3)


@pytest.fixture
def namespaces():
    """Four hosts on a bridge of their own, out of this machine's reach: (address, prefix)."""
    names = [f"loopy-{uuid.uuid4().hex[:8]}" for _ in range(4)]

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


def test_hosts_that_share_only_s3(namespaces, start, tmp_path, monkeypatch):
    """The caller and S3 are on one host. The others see an empty disk in place of the caller's."""
    (address, caller), *others = namespaces
    disk = tmp_path / "disk"
    (disk / "s3").mkdir(parents=True)
    GRAPH.save(disk / "graph.zarr")
    monkeypatch.setenv("TMPDIR", str(disk))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    own_disk = shutil.which("sh"), "-c", 'mount -t tmpfs tmpfs "$TMPDIR" && exec "$@"', "sh"
    hosts, within = zip(*((host, (*prefix, *own_disk)) for host, prefix in others), strict=True)

    def command(*words, status=0):
        process = start("loopy_dist", *words, within=caller)
        assert process.wait() == status, process.log.read_text()
        return process.log.read_text()

    with s3_server(disk / "s3", address, caller) as options:
        file, processes = start_cluster(start, tmp_path, hosts, within)
        job = SPECTRUM.words(disk / "graph.zarr", "--scheduler", file, "--blocks", 2)
        assert "cannot see the store" in command(*job, "--store", disk / "run.zarr", status=2)
        url, storage = "s3://runs/run.zarr", ("--storage-options", json.dumps(options))
        command(*job, "--store", url, *storage, "--detach")
        wait_until(lambda: not command("status", url, *storage).startswith("running"))
        command("export", url, *storage, "--out", disk / "result.zarr")
    SPECTRUM.assert_right(ld.load(disk / "result.zarr"))
    assert not any(SECRET in process.log.read_text() for process in processes)
