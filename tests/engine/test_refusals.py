"""What is refused before any work, and leaves nothing behind."""

import io
import json
import os
import pickle
import platform
import sys
from functools import partial

import distributed.client
import networkx as nx
import pytest

import loopy_dist as ld
from loopy_dist.engine.preflight import objections_to
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.storage.location import Location
from tests.engine import toy
from tests.engine.faults import contents
from tests.engine.jobs import GRAPH, PERCOLATION, SPECTRUM


def assert_refused_untouched(call, store, message):
    before = contents(store.parent)
    with pytest.raises(ld.InputError, match=message):
        call(store=store)
    assert contents(store.parent) == before


def test_the_store_of_another_job(job, store):
    job.run(store=store)
    other = PERCOLATION if job is SPECTRUM else SPECTRUM
    for call, difference in [
        (other.run, "the kind of job"),
        (lambda store: job.run(triangle_graph(300, seed=1), store=store), "the graph"),
        (lambda store: job.run(store=store, tol=0.01), "tol"),
        (lambda store: job.run(store=store, r=0), "r"),
        (lambda store: job.function(GRAPH, [0.5], store=store, **job.options), "the nodes in"),
    ]:
        assert_refused_untouched(call, store, f"another job, which differs in {difference}")


def write_folder(path):
    path.mkdir()
    (path / "thesis.tex").write_text("years of work")


def write_foreign_group(path):
    (path / "scratch").mkdir(parents=True)
    (path / "scratch/data").write_text("years of work")
    (path / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')


def write_later_format(path):
    toy.run(store=path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (path / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (write_folder, "holds no run"),
        (write_foreign_group, "holds no run"),
        (lambda path: path.write_text("a file"), "holds no run"),
        (GRAPH.save, "a saved graph, not a run"),
        (write_later_format, "upgrade loopy-dist"),
    ],
)
def test_something_else(write, message, store):
    write(store)
    assert_refused_untouched(toy.run, store, message)
    assert_refused_untouched(lambda store: ld.Run(store).cancel(), store, message)


@pytest.fixture
def odd_worker(client):
    yield min(client.nthreads())
    client.run(set_version, ld.__version__)


def set_version(version):
    ld.__version__ = version


def test_a_worker_of_another_version(client, odd_worker, store):
    client.run(set_version, "0.0.1", workers=[odd_worker])
    with pytest.raises(ld.InputError, match=f"{odd_worker} has loopy-dist 0.0.1.*install the same"):
        toy.run(client=client, store=store)
    assert not store.exists()


def pretend_python(patch):
    patch.setattr(platform, "python_version", lambda: "3.99.0")


def hide_package(patch):
    patch.setitem(sys.modules, "loopy_dist", None)


@pytest.mark.parametrize(
    ("change", "has"), [(pretend_python, "Python 3.99.0"), (hide_package, "no loopy-dist")]
)
def test_a_foreign_worker_gets_only_names_from_the_standard_library(
    change, has, client, odd_worker, store
):
    """Bytecode would crash it, and it could not import ours."""

    def become_foreign(dask_worker):
        dask_worker.patch = pytest.MonkeyPatch()
        change(dask_worker.patch)

    sent, dumps = [], distributed.client.dumps
    client.run(become_foreign, workers=[odd_worker])
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(distributed.client, "dumps", lambda x: sent.append(dumps(x)) or sent[-1])
            with pytest.raises(ld.InputError, match=f"{odd_worker} has {has}.*install the same"):
                toy.run(client=client, store=store)
            late = objections_to(client, [odd_worker], [Location.parse(store)])
    finally:
        client.run(lambda dask_worker: dask_worker.patch.undo(), workers=[odd_worker])
    assert late[odd_worker].startswith(f"it has {has}")
    modules = {module.partition(".")[0] for call in sent for module in imported_by(call)}
    assert modules
    assert modules <= sys.stdlib_module_names


def imported_by(pickled):
    modules = []

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.append(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickled)).load()
    return modules


def test_one_that_joins_later_is_left_out(client, odd_worker, script, notes, monkeypatch):
    client.run(set_version, "0.0.1", workers=[odd_worker])
    monkeypatch.setattr("loopy_dist.engine.preflight.check_versions", lambda client: None)
    toy.assert_right(toy.run(client=client, blocks=2))
    assert f"Leaving out worker {odd_worker}: it has loopy-dist 0.0.1" in notes.text
    assert odd_worker not in {call.worker for step in script.steps for call in step.calls}


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_workers_that_do_not_share_the_disk(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the path below now leads elsewhere for the workers
    with pytest.raises(ld.InputError, match=r"cannot see the store .* file system that all share"):
        toy.run(client=client, store="/proc/self/cwd/run.zarr")
    assert os.listdir() == []

    toy.GRAPH.save("graph.zarr")
    private = toy.job(ld.read_graph("/proc/self/cwd/graph.zarr"))
    toy.assert_right(toy.run(private, client=client, blocks=2))


def test_a_job_beyond_memory_needs_a_store(client, script):
    memory = sum(client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit).values())
    with pytest.raises(ld.InputError, match=r"ask for less; with a store .* take turns"):
        toy.run(toy.job(plan_bytes=memory), client=client)
    assert not script.steps


def test_a_job_that_nothing_would_hold(client, store):
    with pytest.raises(ld.InputError, match=r"needs about 1 PB.*ask for less$"):
        toy.run(toy.job(indivisible_bytes=1e15), client=client, store=store)
    assert not store.exists()


def test_a_hub_whose_row_alone_does_not_fit(store, monkeypatch):
    monkeypatch.setattr("loopy_dist.engine.workers.free_memory", lambda: 400_000)
    wheel = nx.relabel_nodes(nx.wheel_graph(5000), {0: 7, 7: 0})
    graph = nx.to_scipy_sparse_array(wheel, nodelist=range(5000))
    call = partial(ld.spectral_density, graph, [0.0], eta=1, r=0)
    assert_refused_untouched(call, store, "row 7 is a hub with 4,999 entries")
