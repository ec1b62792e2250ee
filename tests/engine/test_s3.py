"""Stores on a real S3 server."""

import errno
import json
import os
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import dask.config
import fsspec
import pytest

import loopy_dist as ld
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.status import write_status
from loopy_dist.engine.workers import Stopped
from loopy_dist.importing import api as importing
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import after_checkpoint, at_step, wait_until
from tests.engine.jobs import GRAPH, SPECTRUM
from tests.engine.servers import KEY, OWN_DISK, SECRET, network_namespaces, s3_server, start_cluster
from tests.importing.support import assert_same, one_file, random_edges, write_shards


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


def test_an_import_from_shards_of_every_kind(s3, url, client, tmp_path):
    frame, files = random_edges(), fsspec.filesystem("s3", use_listings_cache=False, **s3)
    for k, suffix in enumerate(["csv", "csv.gz", "parquet"]):
        write_shards(frame[200 * k : 200 * (k + 1)], tmp_path / "edges", suffix, 1)
    files.put(str(tmp_path / "edges"), f"{url}/edges", recursive=True)
    expected = ld.read_graph(one_file(frame, tmp_path), duplicates="sum")
    options = {"duplicates": "sum", "storage_options": s3}
    with dask.config.set({"loopy-dist.import-edges": 200}):
        found = ld.import_graph(f"{url}/edges/part-*", f"{url}/g", client=client, **options)
    assert_same(found, expected)
    assert not [key for key in files.find(f"{url}/g") if "/scratch/" in key or "/run/" in key]
    assert_same(ld.read_graph(f"{url}/edges", **options), expected)
    first = ld.read_graph(f"{url}/edges/part-0.csv", **options)
    assert_same(first, ld.read_graph(frame[:200], duplicates="sum"))


def test_an_import_is_taken_over_only_once_it_is_silent(s3, url, monkeypatch):
    frame, options = random_edges(), {"duplicates": "sum", "storage_options": s3}

    def fall_silent(*_):
        with pytest.raises(ld.InputError, match="under way"):
            ld.import_graph(frame, url, **options)
        write_status(Location.parse(url, s3), {"state": "interrupted", "epoch": 1})
        monkeypatch.setattr(importing, "write_tiles", write_tiles)
        monkeypatch.delattr(importing, "number_labels")
        ld.import_graph(frame, url, **options)

    write_tiles = importing.write_tiles
    monkeypatch.setattr(importing, "write_tiles", fall_silent)
    monkeypatch.setattr("loopy_dist.engine.lease.BEAT_SECONDS", 1e3)
    with dask.config.set({"loopy-dist.tile-edges": 200}), pytest.raises(ld.RunError):
        ld.import_graph(frame, url, **options)
    # The first import has woken up and failed, but has left the second one's graph alone.
    assert_same(ld.read_graph(url, storage_options=s3), ld.read_graph(frame, duplicates="sum"))
    keys = fsspec.filesystem("s3", use_listings_cache=False, **s3).find(url)
    assert not [key for key in keys if "/scratch/" in key or "/run/" in key]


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


def test_a_lost_object(in_turns, s3, url, script, notes):
    def delete_outbox(step):
        step.scratch.location.delete(
            step.scratch.key(f"{step.order.batch}/outbox-{step.order.number - 1}-0")
        )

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
def files(s3):
    return fsspec.filesystem("s3", use_listings_cache=False, **s3)


def objects(files, url):
    return {path: files.cat_file(path) for path in files.find(url)}


@pytest.mark.parametrize("name", ["g[1]", "g*", "g?"])
def test_an_interrupted_save_deletes_only_its_own(name, s3, url, files, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    GRAPH.save(f"{url}/g1", storage_options=s3)
    before = objects(files, url)
    monkeypatch.setattr("loopy_dist.graph.graph.write_root", interrupt)
    with pytest.raises(KeyboardInterrupt):
        GRAPH.save(f"{url}/{name}", storage_options=s3)
    assert objects(files, url) == before


def test_a_run_clears_only_its_own_scratch(s3, url, files):
    keys = "nodes/zarr.json", "scratch/checkpoints/index", "scratch/checkpoints-work/0"
    for key in keys:
        files.pipe_file(f"{url}/run1/{key}", b"another run's")
    before = objects(files, f"{url}/run1")
    place = {"store": f"{url}/run[1]", "storage_options": s3}
    toy.assert_right(toy.run(toy.job(direct=True), local=True, **place))
    assert objects(files, f"{url}/run1") == before
    assert [path.rpartition("/")[2] for path in files.find(f"{url}/run[1]/scratch")] == [
        "zarr.json"
    ]


def mark_folder(files, url):
    """As the "Create folder" button of a console does."""
    files.call_s3("put_object", Bucket="runs", Key=url.removeprefix("s3://runs/") + "/")


def test_an_empty_folder_is_vacant(s3, url, files):
    for name in ("graph", "run", "result.zarr"):
        mark_folder(files, f"{url}/{name}")
    GRAPH.save(f"{url}/graph", storage_options=s3)
    graph = ld.read_graph(f"{url}/graph", storage_options=s3)
    result = SPECTRUM.run(graph, store=f"{url}/run", storage_options=s3)
    result.save(f"{url}/result.zarr", storage_options=s3)
    SPECTRUM.assert_right(ld.load(f"{url}/result.zarr", storage_options=s3))


def test_a_folders_marker_is_not_its_child(s3, url, files):
    """Clearing a child without a name would clear the checkpoints beside it."""
    mark_folder(files, f"{url}/scratch")
    location = Location.parse(url, s3)
    location.put("scratch/checkpoints/index", b"kept")
    assert location.children("scratch") == ["checkpoints"]


def test_an_object_is_not_an_empty_folder(s3, url, files):
    files.pipe_file(url, b"thesis")
    with pytest.raises(ld.InputError, match="exists and is not a saved graph"):
        GRAPH.save(url, storage_options=s3)
    assert files.cat_file(url) == b"thesis"


def test_of_two_claims_at_the_same_instant_one_wins(s3, url, monkeypatch):
    """Both find the epoch free, and the second writes only once the first has its lease."""
    both_looked, turn, get, looked = threading.Barrier(2), threading.Lock(), Location.get, set()

    def get_and_wait(location, key, *span):
        found = get(location, key, *span)
        if key == "run/epochs/1" and location not in looked and not location.fence:
            looked.add(location)
            both_looked.wait(60)
            turn.acquire()
        return found

    def claim(_):
        try:
            return Lease.claim(Location.parse(url, s3), 0)
        finally:
            turn.release()

    monkeypatch.setattr(Location, "get", get_and_wait)
    with ThreadPoolExecutor(2) as threads:
        (lease,) = filter(None, threads.map(claim, range(2)))
    lease.confirm()


@pytest.mark.parametrize(
    "refusal", [None, OSError(errno.ENOSYS, "NotImplemented"), OSError(errno.EINVAL, "Invalid")]
)
def test_a_service_that_ignores_or_refuses_conditions(refusal, s3, url, files, monkeypatch):
    plain = type(files)._call_s3

    async def call(*arguments, **options):
        if options.pop("IfNoneMatch", None) and refusal:
            raise refusal
        return await plain(*arguments, **options)

    monkeypatch.setattr(type(files), "_call_s3", call)
    location = Location.parse(url, s3)
    assert location.put_if_absent("key", b"first")
    assert not location.put_if_absent("key", b"second")
    assert location.get("key") == b"first"


def test_a_conflict_is_not_taken_for_a_refusal(s3, url, files, monkeypatch):
    """S3 answers 409 while a rival's write is under way, and the key is not yet there."""
    plain, writes = type(files)._call_s3, []

    async def call(self, method, *arguments, **options):
        if method == "put_object":
            writes.append(options)
            if len(writes) == 1:
                raise OSError(errno.EIO, "ConditionalRequestConflict")
            await plain(self, method, *arguments, **{**options, "Body": b"rival"})
        return await plain(self, method, *arguments, **options)

    monkeypatch.setattr(type(files), "_call_s3", call)
    location = Location.parse(url, s3)
    assert not location.put_if_absent("key", b"ours")
    assert location.get("key") == b"rival"


@pytest.fixture
def namespaces():
    with network_namespaces(4) as hosts:
        yield hosts


def test_hosts_that_share_only_s3(namespaces, start, tmp_path, monkeypatch):
    """The caller and S3 are on one host. The others see an empty disk in place of the caller's."""
    (address, caller), *others = namespaces
    disk = tmp_path / "disk"
    (disk / "s3").mkdir(parents=True)
    GRAPH.save(disk / "graph.zarr")
    monkeypatch.setenv("TMPDIR", str(disk))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    hosts, within = zip(*((host, (*prefix, *OWN_DISK)) for host, prefix in others), strict=True)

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
