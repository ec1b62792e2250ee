"""Imports on worker processes: with one killed, from a Dask table, through S3, and by command."""

import os
import signal
from pathlib import Path

import dask.config
import fsspec
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli.commands import main
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.importing import assembly
from tests.engine.faults import wait_until
from tests.engine.servers import s3_server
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
            return getattr(assembly, self.name)(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_and_a_dask_table(processes, tmp_path, monkeypatch):
    import dask.dataframe as dd

    monkeypatch.setattr(assembly, "form_rows", DyingOnce(assembly.form_rows, tmp_path / "killed"))
    table = dd.from_pandas(FRAME, npartitions=3)
    options = {"duplicates": "sum", "largest_component": True, "client": processes}
    found = ld.import_graph(table, tmp_path / "g", **options)
    wait_until(lambda: len(processes.nthreads()) == 2)
    assert (tmp_path / "killed").exists()
    assert_same(found, expected(tmp_path))
    assert sorted(os.listdir(tmp_path)) == ["g", "killed", "whole.csv"]


def test_from_s3_to_s3(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    write_shards(FRAME[:200], tmp_path / "shards", "csv", 1)
    write_shards(FRAME[200:300], tmp_path / "shards", "csv.gz", 1)
    write_shards(FRAME[300:], tmp_path / "shards", "parquet", 2)
    with s3_server(tmp_path) as s3, dask.config.set({"loopy-dist.import-edges": 200}):
        files = fsspec.filesystem("s3", use_listings_cache=False, **s3)
        files.put(str(tmp_path / "shards"), "runs/edges", recursive=True)
        options = {"duplicates": "sum", "storage_options": s3}
        found = ld.import_graph(
            "s3://runs/edges/part-*",
            "s3://runs/g",
            largest_component=True,
            client=processes,
            **options,
        )
        assert_same(found, expected(tmp_path))
        assert not [key for key in files.find("runs/g") if "/scratch/" in key or "/run/" in key]
        assert_same(ld.read_graph("s3://runs/edges", **options).largest_component(), found)
        one = ld.read_graph("s3://runs/edges/part-0.csv", **options)
        assert_same(one, ld.read_graph(FRAME[:200], duplicates="sum"))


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
