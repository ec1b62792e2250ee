"""The commands, their flags and their exit statuses. The readers' flags are in test_graphs.py."""

import json
import os
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from matplotlib.image import imread
from pytest import approx

import loopy_dist as ld
from tests.compatibility import support as true
from tests.compatibility.support import BOW_TIE, ETA, KARATE, P, X, table

GRID = f"--range -2 3 --points 6 --eta {ETA}"
SPECTRUM = f"spectrum bow-tie.txt {GRID}"
PERCOLATION = "percolation bow-tie.txt --range 0.25 0.75 --points 3"
both = pytest.mark.parametrize("job", [SPECTRUM, PERCOLATION], ids=["spectrum", "percolation"])
# A child starts in another folder, where a relative PYTHONPATH would find nothing.
SAME_PACKAGE = os.environ | {"PYTHONPATH": str(Path(ld.__file__).parent.parent)}

READER = """--largest-component --format --weight --symmetrize --duplicates --variable --header
    --no-header --columns --limit-factor --storage-options --range --points"""
JOB = f"""{READER} --method -r --r --max-neighborhood --check --local --node --tol --max-sweeps
    --seed --blocks --store --progress --no-progress --out --plot --overwrite --workers
    --memory-limit --scheduler --detach"""
FLAGS = {
    "spectrum": f"{JOB} --eta --matrix --region-size --vectors",
    "percolation": f"{JOB} --samples --realizations --max-size",
    "info": f"{READER} --json --eta --matrix",
    "status": "--json --storage-options",
    "cancel": "--storage-options",
    "export": "--out --plot --overwrite --storage-options",
    "demo": "--plot --overwrite",
}


def assert_right(csv):
    columns = table(csv)
    if "x" in columns:
        assert list(columns)[:3] == ["x", "density", "converged"] and columns["x"] == approx(X)
        assert columns["density"] == approx(true.density(BOW_TIE), rel=1e-3)
    else:
        assert list(columns)[:4] == ["p", "giant_fraction", "mean_cluster_size", "converged"]
        assert columns["p"] == approx(P)
        assert columns["mean_cluster_size"] == approx(true.mean_cluster_size(BOW_TIE), rel=1e-3)
    assert columns["converged"].all()


@pytest.mark.parametrize("name", FLAGS)
def test_help_lists_every_flag(command, name):
    true.assert_help_lists(command, name, FLAGS[name])


def test_the_installed_command(command):
    assert entry_points(group="console_scripts", name="loopy-dist")
    assert command("--version").out.split()[-1] == ld.__version__


def test_a_process_with_standard_input_and_workers(folder):
    words = f"-m loopy_dist spectrum - {GRID} -r 1 --workers 2 --memory-limit 2GB".split()
    done = subprocess.run(
        [sys.executable, *words],
        input=(folder / "bow-tie.txt").read_text(),
        env=SAME_PACKAGE,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "5 nodes, 6 edges" in done.stderr, done.stderr
    assert_right(done.stdout)


@pytest.mark.parametrize(
    ("job", "flags", "options"),
    [
        ("spectrum", "--method exact --matrix laplacian", {"matrix": "laplacian"}),
        ("spectrum", "--matrix normalized-laplacian", {"matrix": "normalized-laplacian"}),
        ("spectrum", "--method auto --matrix adjacency", {"method": "exact"}),
        ("spectrum", "--method neighborhoods --tol 1e-5 --blocks 2", {"r": 1, "tol": 1e-5}),
        ("spectrum", "--r 2 --max-neighborhood 9", {"r": 2, "max_neighborhood": 9}),
        ("spectrum", "--method regions --region-size 6", {"region_size": 6}),
        ("spectrum", "--method kpm --vectors 8 --seed 3", {"vectors": 8, "seed": 3}),
        ("percolation", "--method neighborhoods --tol 1e-6 --blocks 2", {"tol": 1e-6}),
        ("percolation", "-r 2 --max-neighborhood 9", {"r": 2, "max_neighborhood": 9}),
        ("percolation", "--r 2 --samples 3 --seed 3", {"r": 2, "samples": 3, "seed": 3}),
        (
            "percolation",
            "--method simulation --realizations 30",
            {"method": "simulation", "realizations": 30},
        ),
    ],
)
def test_flags_mean_what_the_arguments_do(command, job, flags, options):
    if job == "spectrum":
        grid, name = GRID, "density"
        wanted = ld.spectral_density("karate.txt", X, eta=ETA, **options)
    else:
        grid, name = "--range 0.5 0.75 --points 2", "giant_fraction"
        wanted = ld.percolation("karate.txt", [0.5, 0.75], **options)
    assert not command(f"{job} karate.txt {grid} {flags} --out result.zarr").out
    found = ld.load("result.zarr")
    assert found.parameters.items() >= options.items() and found.method == wanted.method
    assert getattr(found, name) == approx(getattr(wanted, name), rel=2e-3)


def test_default_grids(command):
    def grid(line):
        return next(iter(table(command(line).out).values()))

    assert grid("spectrum bow-tie.txt") == approx(ld.spectral_density(BOW_TIE).x)
    assert len(grid("spectrum bow-tie.txt --range 0 1")) == 200
    assert len(grid("percolation bow-tie.txt")) == 49
    assert len(grid("percolation bow-tie.txt --range 0 0.5")) == 51
    assert grid("percolation bow-tie.txt --points 3") == approx([0, 0.5, 1])


def test_results_for_nodes(command):
    command(f"{SPECTRUM} --local --out all.zarr")
    assert ld.load("all.zarr").local_density == approx(true.local_density(BOW_TIE))
    command(f"{PERCOLATION} --node e --node c --max-size 3 --out some.zarr")
    sizes = true.cluster_sizes(BOW_TIE)[[4, 2], :, :4]
    assert ld.load("some.zarr").local_size_distribution == approx(sizes)
    command(f"spectrum karate.txt {GRID} --node 33 --store one.zarr")
    assert ld.load("one.zarr").nodes.tolist() == [33]


@both
def test_the_streams(command, job):
    with open("bow-tie.txt", "a") as file:
        file.write("y z\n")
    quiet = command(f"{job} -r 1 --largest-component --check --no-progress")
    assert_right(quiet.out)
    assert "check_stderr" in table(quiet.out) and "neighborhoods, r = 1" in quiet.err
    assert "\r" not in quiet.err and "\r" in command(f"{job} -r 1 --progress").err


@both
def test_files_and_export(command, job):
    for line in f"{job} --store run.zarr", "export run.zarr":
        Path("out.csv").write_text("mine")
        command(f"{line} --out out.csv", status=2)
        assert Path("out.csv").read_text() == "mine"
        assert not command(f"{line} --out out.csv --plot out.png --overwrite").out
        assert_right(Path("out.csv").read_text())
        assert imread("out.png").std() > 0
        Path("out.png").unlink()
    command("export run.zarr --out out.zarr")
    assert_right(command("export out.zarr").out)


@pytest.mark.parametrize(
    ("ending", "mark"), [("pdf", b"%PDF"), ("svg", b"<svg"), ("eps", b"%!PS"), ("jpg", b"JFIF")]
)
def test_picture_formats(command, ending, mark):
    command(f"{SPECTRUM} --plot out.{ending}")
    assert mark in Path(f"out.{ending}").read_bytes()


@both
def test_a_scheduler(command, processes, job):
    address = processes.scheduler.address
    Path("scheduler.json").write_text(json.dumps({"address": address}))
    assert_right(command(f"{job} --scheduler scheduler.json").out)
    assert not command(f"{job} --scheduler {address} --detach --store run.zarr").out
    ld.Run("run.zarr").result()
    assert command("status run.zarr").out.startswith("finished")
    assert_right(command("export run.zarr").out)


def test_info(command):
    line = f"info karate.txt {GRID} --matrix laplacian"
    assert "34 nodes, 78 edges, 1 component" in command(line).out
    found = json.loads(command(f"{line} --json").out)
    assert found.items() >= {"nodes": len(KARATE), "edges": 78, "components": 1}.items()
    wanted = {"matrix": "laplacian", "range": [-2, 3], "points": 6, "eta": ETA, "auto": "exact"}
    assert found["spectrum"].items() >= wanted.items() and found["spectrum"]["reason"]
    methods = found["spectrum"]["methods"]
    assert all(cost.keys() >= {"method", "seconds", "bytes", "error", "fits"} for cost in methods)
    assert {cost["method"] for cost in methods} >= {"exact", "regions", "kpm", "neighborhoods"}
    assert {cost["r"] for cost in methods if cost["method"] == "neighborhoods"} >= {0, 1, 2}


def test_demo(command):
    Path("mine.png").touch()
    command("demo --plot mine.png", status=2)
    command("demo --plot mine.png --overwrite")
    assert imread("mine.png").std() > 0


@pytest.mark.parametrize(
    "line",
    [
        "spectrum missing.txt",
        "spectrum bow-tie.txt --no-such-flag",
        "spectrum bow-tie.txt --eta -1",
        "spectrum bow-tie.txt --local",
        "percolation bow-tie.txt --detach",
        "percolation bow-tie.txt --workers 1 --memory-limit 1MB",
        "status missing.zarr",
        "export missing.zarr",
    ],
)
def test_bad_input_gives_status_2(command, line):
    done = command(line, status=2)
    assert not done.out and "Error" in done.err


@pytest.mark.parametrize("job", ["spectrum", "percolation"])
def test_points_that_do_not_converge_give_status_3(command, job):
    done = command(f"{job} karate.txt --range 0.3 0.4 --points 2 -r 0 --max-sweeps 2", status=3)
    assert table(done.out)["converged"].tolist() == [0, 0]


def test_a_closed_pipe_gives_status_1():
    ld.percolation(BOW_TIE, P).save("result.zarr")
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "loopy_dist", "export", "result.zarr"],
            env=SAME_PACKAGE,
            stdout=pipe,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert done.returncode == 1 and "Traceback" not in done.stderr
