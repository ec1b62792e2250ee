"""The commands, called in this process."""

import inspect
import io
import json
import socket
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import loopy_dist as ld
from loopy_dist.cli import cluster, main
from loopy_dist.graph import matrices
from loopy_dist.io import options as reading
from loopy_dist.results import base

GRID = "--range -3 5 --points 9 --eta 0.25"
X = np.linspace(-3, 5, 9)


def run(command, status=0, **more):
    finished = CliRunner().invoke(main, command, catch_exceptions=False, **more)
    assert finished.exit_code == status, finished.stderr
    return finished


def table(finished):
    return pd.read_csv(io.StringIO(finished.stdout))


def dense_local_density(matrix):
    inverses = [np.linalg.inv((x + 0.25j) * np.eye(len(matrix)) - matrix) for x in X]
    return -np.array([np.diag(inverse).imag for inverse in inverses]).T / np.pi


KARATE = dense_local_density(nx.to_numpy_array(nx.karate_club_graph(), weight=None))


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("spectrum", "spectral_density"),
        ("function", "matrix_function"),
        ("percolation", "percolation"),
    ],
)
def test_every_python_option_is_a_flag(command, function):
    flags = {flag for option in main.commands[command].params for flag in option.opts}
    for one in (getattr(ld, function), ld.read_graph):
        for name, parameter in inspect.signature(one).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY and name != "client":
                assert f"--{name.replace('_', '-')}" in flags


@pytest.mark.parametrize(
    ("command", "functions"),
    [
        ("spectrum", "spectral_density read_graph"),
        ("function", "matrix_function read_graph"),
        ("percolation", "percolation read_graph"),
        ("threshold", "percolation_threshold read_graph"),
        ("import", "import_graph"),
    ],
)
def test_every_flag_reaches_the_library(command, functions):
    """Flags are passed on by name, so one with a wrong name would be ignored."""
    used_by_the_command = """file files largest_component range points bulk transition node
        out local_out edges_out plot_nodes plot log_x log_y
        overwrite workers memory_limit scheduler detach"""
    used = set(used_by_the_command.split())
    for name in functions.split():
        used |= inspect.signature(getattr(ld, name)).parameters.keys()
    assert {option.name for option in main.commands[command].params} <= used


def test_flags_offer_what_the_library_takes():
    offered = {option.name: option.type for option in main.commands["spectrum"].params}
    assert set(offered["matrix"].choices) == set(matrices.MATRICES)
    assert set(offered["format"].choices) == set(reading.FORMATS)
    assert set(offered["symmetrize"].choices) == set(reading.SYMMETRIZE)
    assert set(offered["duplicates"].choices) == set(reading.DUPLICATES)


def test_standard_output_holds_only_the_table():
    finished = run(f"spectrum karate.txt {GRID} --progress")
    assert finished.stdout.startswith("x,density,converged")
    np.testing.assert_array_equal(table(finished).x, X)
    np.testing.assert_allclose(table(finished).density, KARATE.mean(0), rtol=1e-8)
    assert "34 nodes, 78 edges" in finished.stderr


def test_percolation_of_a_triangle_from_standard_input():
    finished = run("percolation - --points 5", input="a b 2\nb c 3\nc a 0.5\nb a 7\n")
    assert finished.stdout.startswith("p,giant_fraction,mean_cluster_size,converged")
    p = np.linspace(0, 1, 5)
    np.testing.assert_allclose(table(finished).mean_cluster_size, 1 + 2 * (p + p**2 - p**3))


def test_half_a_grid_is_completed():
    x = table(run("spectrum karate.txt --points 7")).x
    assert len(x) == 7 and x.min() < -4.48 and x.max() > 6.72  # the extreme eigenvalues
    x = table(run("spectrum karate.txt --range 0 1")).x
    assert len(x) > 50 and (x.min(), x.max()) == (0, 1)


def test_reader_flags():
    Path("g.csv").write_text("w,from,to\n2,a,b\n5,b,a\n1,b,c\n9,y,z\n")
    flags = "--columns from to --weight w --duplicates sum --largest-component"
    density = table(run(f"spectrum g.csv {GRID} {flags}")).density
    expected = dense_local_density(np.array([[0, 7, 0], [7, 0, 1], [0, 1, 0]]))
    np.testing.assert_allclose(density, expected.mean(0), rtol=1e-8)


def test_chosen_nodes_are_saved_drawn_and_exported():
    saved = run(f"spectrum karate.txt {GRID} --node 33 --node 2 --out r.zarr --plot r.png --check")
    assert saved.stdout == ""
    assert imread("r.png").std() > 0
    result = ld.load("r.zarr")
    assert result.nodes.tolist() == [33, 2]
    np.testing.assert_allclose(result.local_density, KARATE[[33, 2]], rtol=1e-8)
    np.testing.assert_allclose(table(run("export r.zarr")).check_density, result.check.density)


def test_unconverged_points_are_written_and_more_sweeps_carry_on():
    command = f"spectrum karate.txt {GRID} -r 1 --store run.zarr"
    short = run(f"{command} --max-sweeps 2", status=3)
    assert not table(short).converged.all()
    assert "Warning: " in short.stderr and ".py" not in short.stderr
    assert run("export run.zarr", status=3).stdout == short.stdout
    assert table(run(command)).converged.all()
    status = json.loads(run("status run.zarr --json").stdout)
    assert status == {"state": "finished", "points_done": 9, "points": 9}
    assert "finished" in run("cancel run.zarr").stderr


def test_a_detached_run(processes, folder):
    (folder / "s.json").write_text(json.dumps({"address": processes.scheduler.address}))
    detached = run(f"spectrum karate.txt {GRID} --scheduler s.json --detach --store run.zarr")
    assert detached.stdout == ""
    np.testing.assert_allclose(ld.Run("run.zarr").result().density, KARATE.mean(0), rtol=1e-8)
    again = run(f"spectrum karate.txt {GRID} --scheduler s.json --detach --store run.zarr")
    assert "Nothing was submitted" in again.stderr and "export run.zarr" in again.stderr


def test_status_says_what_a_run_waits_for(monkeypatch):
    found = {"state": "running", "points_done": 0, "points": 9, "activity": "waiting for workers"}
    monkeypatch.setattr(ld.Run, "status", lambda *_, **__: found)
    assert run("status run.zarr").stdout == "running: 0 of 9 points done\nwaiting for workers\n"


def test_a_late_failure_to_save_does_not_lose_the_table(monkeypatch):
    def disk_full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(base, "write_result", disk_full)
    finished = run(f"spectrum karate.txt {GRID} --out r.zarr", status=1)
    assert len(table(finished)) == 9
    assert "No space" in finished.stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--out no/r.csv", "no folder"),
        ("--out r.xlsx", ".csv"),
        ("--out old.csv", "exists"),
        ("--plot old.png", "exists"),
        ("--plot r.doc", ".png"),
        ("--out r.zarr --store r.zarr", "would change"),
        ("--out r.zarr/r.csv --store r.zarr", "would change"),
        ("--local", "--store"),
        ("--local --out r.csv", "--store"),
        ("--detach --scheduler s.json", "needs --store"),
        ("--detach --store s.zarr", "needs --scheduler"),
        ("--memory-limit 4GB", "needs --workers"),
        ("--workers 2 --memory-limit plenty", "such as 4GB"),
        ("--workers 2 --scheduler s.json", "cannot be used with"),
        ("--scheduler absent.json", "neither an address"),
        ("--range 0 nan", "finite"),
        ("--range 0 1 --bulk", "--bulk cannot be used with --range"),
        ("--detach --local-out r.csv", "--detach cannot be used with --local-out"),
        ("--points 0", "--points"),
        ("--storage-options hunter2", "KEY=VALUE"),
        ("--storage-options {hunter2}", "JSON"),
    ],
)
def test_bad_flags_are_reported_before_the_graph_is_read(flags, cause, folder):
    (folder / "old.csv").write_text("mine")
    (folder / "old.png").write_text("mine")
    finished = run(f"spectrum absent.txt {flags}", status=2)
    assert cause in finished.stderr
    assert "hunter2" not in finished.stderr
    assert finished.stdout == ""
    assert {path.name for path in folder.iterdir()} == {"karate.txt", "old.csv", "old.png"}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("spectrum absent.txt", "absent.txt"),
        ("spectrum karate.txt --eta 0", "eta"),
        ("spectrum karate.txt -r -1", "r must"),
        ("spectrum karate.txt -r 1 --vectors 4", "vectors"),
        ("spectrum karate.txt --node 99 --out r.zarr", "99"),
        ("percolation karate.txt --range 0 2", "[0, 1]"),
        ("percolation karate.txt --max-size 5", "--store"),
        ("info karate.txt --eta -1", "eta"),
        ("status karate.txt", "karate.txt"),
        ("cancel absent.zarr", "absent.zarr"),
        ("export absent.zarr", "absent.zarr"),
    ],
)
def test_bad_input(command, cause, folder):
    assert cause in run(command, status=2).stderr
    assert [path.name for path in folder.iterdir()] == ["karate.txt"]


def test_the_input_is_never_overwritten():
    Path("g.csv").write_text("0,1\n")
    run("spectrum g.csv --out ./g.csv --overwrite", status=2)
    assert Path("g.csv").read_text() == "0,1\n"


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        assert address in run(f"spectrum karate.txt --scheduler {address}", status=2).stderr


def test_storage_options_merge():
    flags = ["--storage-options", '{"a": {"b": 1}}', "--storage-options", "key=007=="]
    flags += ["--storage-options", "anon=false"]
    parsed = main.commands["status"].make_context("status", ["store", *flags]).params
    assert parsed["storage_options"] == {"a": {"b": 1}, "key": "007==", "anon": False}


def test_info():
    described = json.loads(run("info karate.txt --json").stdout)
    assert (described["nodes"], described["edges"], described["components"]) == (34, 78, 1)
    costs = described["spectrum"]["methods"]
    assert {cost["method"] for cost in costs} == {"exact", "regions", "kpm", "neighborhoods"}
    assert all(cost["fits"] and cost["seconds"] > 0 for cost in costs)
    assert described["spectrum"]["auto"] == ld.spectral_density("karate.txt").method
    assert "neighborhoods, r = 2" in run("info karate.txt").stdout


def test_the_demo_shows_order_1_beating_order_0(folder):
    (folder / "loopy-dist-demo.png").write_text("mine")
    lines = run("demo").stdout.splitlines()
    errors = [[float(word.strip("%")) for word in line.split()[3:]] for line in lines[-2:]]
    assert all(first < zeroth / 3 for zeroth, first in zip(*errors, strict=True))
    assert (folder / "loopy-dist-demo.png").read_text() == "mine"
    assert imread("loopy-dist-demo-2.png").std() > 0
