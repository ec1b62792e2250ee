"""The engine runs a method of which it knows nothing, however the work is divided."""

import re
from pathlib import Path

import dask.config
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist import engine, storage
from loopy_dist.storage.arrays import StoredArray
from tests.engine import toy
from tests.engine.jobs import GRAPH

WIDE = np.linspace(0.01, 0.3, 21)


def test_the_engine_imports_no_method():
    folders = [Path(package.__file__).parent for package in (engine, storage)]
    text = "".join(path.read_text() for folder in folders for path in folder.glob("*.py"))
    imported = set(re.findall(r"(?:from|import) loopy_dist\.(\w+)", text))
    assert "storage" in imported
    assert not imported & {"spectra", "bond_percolation", "neighborhoods", "results", "cli"}


@pytest.mark.parametrize("blocks", [1, 2, 7])
@pytest.mark.parametrize("stored", [False, True])
def test_threads(blocks, stored, store):
    job = toy.job(grid=WIDE)
    toy.assert_right(toy.run(job, blocks=blocks, local=True, store=store if stored else None))


@pytest.mark.parametrize("blocks", [1, 3])
def test_processes_with_a_temporary_store(blocks, client):
    toy.assert_right(toy.run(blocks=blocks, local=True, client=client))


def test_converged_points_leave_their_batch(script):
    outcome = toy.run(toy.job(grid=WIDE), blocks=2)
    toy.assert_right(outcome)
    assert any(type(order.action).__name__ == "Split" for order in script.orders)
    assert outcome.totals["sweeps"][0] < outcome.totals["sweeps"][-1]


def test_map_reduce_and_check_on_processes(client):
    outcome = toy.run(toy.job(direct=True, check=True), local=[5, 3], check=True, client=client)
    toy.assert_right(outcome)
    np.testing.assert_allclose(outcome.check["mean"], outcome.totals["mean"])


@pytest.mark.parametrize("direct", [False, True])
def test_local_results_come_in_the_order_asked(direct, store):
    labels = [110, 3, 64, 3, 0]
    outcome = toy.run(toy.job(direct=direct), local=labels, blocks=4, store=store)
    assert outcome.nodes.tolist() == outcome.rows.tolist() == labels
    toy.assert_right(outcome)


def test_public_local_results_come_in_the_order_asked(job, client):
    labels = [250, 3, 140, 0]
    grid = np.linspace(*job.grid)
    found = job.function(GRAPH, grid, local=labels, client=client, blocks=3, **job.options)
    name = "local_density" if job.command == "spectrum" else "local_giant_probability"
    assert found.nodes.tolist() == labels
    np.testing.assert_allclose(
        getattr(found, name), getattr(job.undisturbed, name)[labels], atol=1e-4
    )


def test_large_local_results_stay_in_the_store(job, client, store):
    with dask.config.set({"loopy-dist.local-bytes": "1kB"}):
        found = job.run(client=client, blocks=2, store=store)
        loaded = ld.load(store)
        with pytest.raises(ld.InputError, match="give a store"):
            job.run()
    name = "local_resolvent" if job.command == "spectrum" else "local_size_distribution"
    for result in (found, loaded):
        lazy, wanted = getattr(result, name), getattr(job.undisturbed, name)
        assert isinstance(lazy, StoredArray)
        assert (lazy.shape, lazy.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_array_equal(lazy[10:20, 1], np.asarray(lazy)[10:20, 1])
        job.assert_right(result)
