"""Imports on worker processes: with one killed, from a Dask table, and by command."""

import os
import signal
from pathlib import Path

import dask.config
import numpy as np
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli.commands import main
from loopy_dist.cli.jobs import graph_of
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.rows import StoredRows
from loopy_dist.importing import writing
from tests.engine.faults import wait_until
from tests.graph.tiled import tiled
from tests.importing.support import assert_same, one_file, random_edges, write_shards

FRAME = random_edges().astype({"source": str, "target": str}).replace("^-", "minus", regex=True)


def expected(folder):
    return ld.read_graph(one_file(FRAME, folder), duplicates="sum").largest_component()


class DyingOnce:
    """A round of the shuffle that kills the first worker to run it."""

    def __init__(self, function, marker):
        self.name, self.marker = function.__name__, marker

    def __call__(self, *arguments):
        try:
            Path(self.marker).touch(exist_ok=False)
        except FileExistsError:
            return getattr(writing, self.name)(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_and_a_dask_table(processes, tmp_path, monkeypatch):
    import dask.dataframe as dd

    monkeypatch.setattr(writing, "form_rows", DyingOnce(writing.form_rows, tmp_path / "killed"))
    table = dd.from_pandas(FRAME, npartitions=3)
    options = {"duplicates": "sum", "largest_component": True, "client": processes}
    found = ld.import_graph(table, tmp_path / "g", **options)
    wait_until(lambda: len(processes.nthreads()) == 2)
    assert (tmp_path / "killed").exists()
    assert_same(found, expected(tmp_path))
    assert sorted(os.listdir(tmp_path)) == ["g", "killed", "whole.csv"]


def test_the_levels_of_a_partition_give_the_same_tiles_as_on_threads(processes, tmp_path):
    graph = triangle_graph(100_000, edges=4)  # its second level is still too large for METIS
    found = [
        rows_of_graph(tiled(graph, tmp_path / name, 150_000, client)).read("tile")
        for name, client in {"threads": None, "processes": processes}.items()
    ]
    assert np.array_equal(*found)


def test_the_command(processes, tmp_path):
    shards, out = write_shards(FRAME, tmp_path / "shards", "parquet"), str(tmp_path / "g")
    words = ["import", *map(str, sorted(shards.iterdir())), "--out", out]
    words += ["--scheduler", processes.scheduler.address]
    refused = CliRunner().invoke(main, [*words, "--weight", "cost"])
    assert refused.exit_code == 2 and "weight names the column 'cost'" in refused.stderr
    with dask.config.set({"loopy-dist.tile-edges": 128}):
        done = CliRunner().invoke(main, [*words, "--duplicates", "sum", "--largest-component"])
    assert done.exit_code == 0, done.output
    assert rows_of_graph(ld.read_graph(out)).tiles > 1
    assert_same(ld.read_graph(out), expected(tmp_path))


def test_commands_leave_a_connected_saved_graph_in_its_store(tmp_path, monkeypatch):
    expected(tmp_path).save(tmp_path / "g")
    monkeypatch.delattr(StoredRows, "whole")
    flags = {"file": str(tmp_path / "g"), "largest_component": True}
    rows = rows_of_graph(graph_of(flags, ignore_weights=True))
    assert (
        rows.statistics == rows_of_graph(ld.read_graph(expected(tmp_path), weight=None)).statistics
    )
