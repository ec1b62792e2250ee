"""Runs, stores at a URL, and the stores that release 0.1.0 wrote."""

import errno
import json
import shutil
import time
from pathlib import Path

import fsspec
import numpy as np
import pytest
from distributed import get_task_stream
from pytest import approx

import loopy_dist as ld
from tests.compatibility import support as true
from tests.compatibility.support import BOW_TIE, ETA, P, X, table

FIXTURES = Path(__file__).parent.parent / "fixtures"
FINISHED = {"state": "finished", "points_done": 3, "points": 3}


def old(name):
    """A copy, so that no test can change the fixture."""
    return shutil.copytree(FIXTURES / f"{name}-v1.zarr", f"{name}.zarr")


def test_a_run_in_a_store():
    ld.percolation(BOW_TIE, P, store="run.zarr")
    run = ld.Run(store="run.zarr")
    run.cancel()
    assert run.status().items() >= FINISHED.items()
    again = ld.percolation(BOW_TIE, P, store=Path("run.zarr"))
    for result in run.result(progress=False), ld.load(path="run.zarr"), again:
        assert result.mean_cluster_size == approx(true.mean_cluster_size(BOW_TIE))
    with pytest.raises(ld.InputError):
        ld.percolation(BOW_TIE, [0.1], store="run.zarr")


def test_a_client_and_submit(processes):
    options = {"r": 1, "blocks": 2, "tol": 1e-8, "client": processes}
    runs = [
        ld.submit(ld.spectral_density, BOW_TIE, X, eta=ETA, store="spectrum.zarr", **options),
        ld.submit(ld.percolation, BOW_TIE, p=P, store="percolation.zarr", **options),
    ]
    assert all(isinstance(run, ld.Run) for run in runs)
    for result in runs[0].result(), ld.spectral_density(BOW_TIE, X, eta=ETA, **options):
        assert result.density == approx(true.density(BOW_TIE))
    for result in runs[1].result(), ld.percolation(BOW_TIE, P, **options):
        assert result.mean_cluster_size == approx(true.mean_cluster_size(BOW_TIE))


def test_the_active_client_is_used(processes):
    with processes.as_current(), get_task_stream(processes) as tasks:
        result = ld.percolation(BOW_TIE, P)
    assert tasks.data and result.mean_cluster_size == approx(true.mean_cluster_size(BOW_TIE))


def test_the_status_of_a_run_that_fails(vault, monkeypatch):
    key = {"storage_options": {"word": "sesame"}}
    files = fsspec.get_filesystem_class("vault")
    write, seen = files.pipe_file, []

    def full_for_local_results(self, path, *args, **kwargs):
        if "/local_giant_probability/c/" in path:
            while len(seen) < 600 and not (seen and "activity" in seen[-1]):
                time.sleep(0.1)  # the activity comes with a heartbeat
                seen.append(ld.Run(vault, **key).status())
            raise OSError(errno.ENOSPC, "the vault is full")
        return write(self, path, *args, **kwargs)

    monkeypatch.setattr(files, "pipe_file", full_for_local_results)
    with pytest.raises(ld.RunError, match="full"):
        ld.percolation(BOW_TIE, P, local=True, store=vault, **key)
    assert seen[-1]["state"] == "running" and seen[-1]["activity"]
    status = ld.Run(vault, **key).status()
    assert status["state"] == "failed" and "full" in status["reason"]


def test_storage_options(vault, command):
    key = {"storage_options": {"word": "sesame"}}
    ld.read_graph(BOW_TIE).save(f"{vault}/graph.zarr", **key)
    with pytest.raises(ld.InputError):
        ld.read_graph(f"{vault}/graph.zarr")
    graph = ld.read_graph(f"{vault}/graph.zarr", **key)

    spectrum = ld.spectral_density(graph, X, eta=ETA, store=f"{vault}/x.zarr", **key)
    spectrum.save(f"{vault}/spectrum.zarr", **key)
    for name in "x", "spectrum":
        assert ld.load(f"{vault}/{name}.zarr", **key).density == approx(true.density(BOW_TIE))
    ld.percolation(graph, P, store=f"{vault}/p.zarr", **key).save(f"{vault}/sizes.zarr", **key)
    assert ld.Run(f"{vault}/p.zarr", **key).status().items() >= FINISHED.items()

    for flag in "--storage-options word=sesame", '--storage-options {"word":"sesame"}':
        assert "finished" in command(f"status {vault}/p.zarr {flag}").out
    assert "finished" in command(f"cancel {vault}/p.zarr {flag}").err
    assert "5 nodes" in command(f"info {vault}/graph.zarr {flag}").out
    assert table(command(f"export {vault}/sizes.zarr {flag}").out)["p"] == approx(P)
    for job in "spectrum", "percolation":
        assert len(table(command(f"{job} {vault}/graph.zarr --points 4 {flag}").out)["sweeps"]) == 4


def test_a_graph_of_format_1():
    graph = ld.read_graph(old("graph"))
    assert graph.nodes.tolist() == ["a", "b", "=c", "alone"]
    matrix = [[3, 1, 0, 0], [1, 0, -2.5, 0], [0, -2.5, 0, 0], [0, 0, 0, 0]]
    assert graph.matrix.toarray().tolist() == matrix
    resolvent = (1 / (X + 1j * ETA - np.linalg.eigvalsh(matrix)[:, None])).mean(axis=0)
    assert ld.spectral_density(graph, X, eta=ETA).resolvent == approx(resolvent)


def test_a_spectrum_of_format_1():
    result = ld.load(old("spectrum"))
    x = np.linspace(-2, 2, 5)
    local = 1 / (x + 0.1j - np.arange(4)[:, None] / 2)
    assert result.x == approx(x) and result.eta == 0.1
    assert result.nodes.tolist() == ["=1+1", "<b>bold</b>", "naïve", "NA"]
    assert result.local_resolvent == approx(local)
    assert result.density == approx(-local.imag.mean(axis=0) / np.pi)
    assert result.sweeps.tolist() == [3, 4, 5, 6, 7] and result.exact is False
    assert result.parameters.items() >= {"r": 1, "matrix": "laplacian", "graph_nodes": 9}.items()
    assert result.check.density == approx(result.density / 1.1)
    assert result.check.nodes.tolist() == ["NA", "=1+1"] and "kpm" in str(result)


def test_a_percolation_of_format_1():
    result = ld.load(old("percolation"))
    assert result.giant_fraction.tolist() == [0, 0, 0.4, 0.8, 1]
    assert result.mean_cluster_size.tolist() == [1, np.inf, 3, 0.5, 0]
    assert result.converged.tolist() == [True, False, True, True, True]
    assert result.nodes.tolist() == [40, 10, 30, 20]
    assert result.local_size_distribution == approx(np.arange(60).reshape(4, 5, 3) / 100)
    assert result.check.giant_fraction == approx([0, 0, 0.38, 0.8, 1])
    assert result.check.stderr == approx(0.001) and "simulation" in str(result)


def test_a_finished_run_of_format_1():
    store = old("finished-run")
    assert ld.Run(store).status().items() >= FINISHED.items()
    options = {"max_size": 5, "local": True, "check": True, "realizations": 50}
    again = ld.percolation(BOW_TIE, [0, 0.5, 1], store=store, **options)
    for result in ld.load(store), ld.Run(store).result(), again:
        assert result.local_size_distribution[:, 1] == approx(true.cluster_sizes(BOW_TIE)[:, 1])
        assert result.nodes.tolist() == list("abcde") and result.exact is True
        assert result.check.parameters["realizations"] == 50


@pytest.mark.parametrize("cancel", [None, "method", "command"])
def test_an_interrupted_run_of_format_1(command, cancel):
    store = old("interrupted-run")
    if cancel == "method":
        ld.Run(store).cancel()
    elif cancel:
        command(f"cancel {store}")
    status = {"state": "cancelled" if cancel else "interrupted", "points_done": 8, "points": 12}
    assert ld.Run(store).status().items() >= status.items()
    assert json.loads(command(f"status {store} --json").out).items() >= status.items()
    assert command(f"status {store}").out.startswith(f"{status['state']}: 8 of 12")
    with pytest.raises(ld.RunError, match=status["state"]):
        ld.Run(store).result()

    x = np.linspace(-2, 3, 12)
    result = ld.spectral_density(BOW_TIE, x, eta=ETA, r=1, local=["e", "c"], store=store)
    assert result.local_density == approx(true.local_density(BOW_TIE, x)[[4, 2]], rel=1e-3)
    assert ld.Run(store).status()["state"] == "finished"
