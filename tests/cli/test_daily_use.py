"""``resume``, ``status``, ``export --partial``, ``--local-out`` and logarithmic axes."""

import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import loopy_dist as ld
from loopy_dist.engine import driver
from loopy_dist.engine.sweeping import Pace
from tests.cli.test_commands import GRID, KARATE, X, run, table

STOPPED = Path(__file__).parent.parent / "fixtures" / "interrupted-run-v1.zarr"


def fail(*_):
    raise OSError("the power has failed")


@pytest.mark.parametrize(
    "command",
    [
        f"spectrum named.txt {GRID} -r 1 --groups table.txt --node n7 --node n2 --check",
        "spectrum saved.zarr --bulk --matrix laplacian --accuracy 0.001",
        "function named.txt heat --t 1 --t 2 --matrix laplacian --local",
        "percolation saved.zarr --points 5 --check --realizations 30 --max-size 3 --local",
        "percolation named.txt --points 5 --kind site --weights-as contacts --present table.txt "
        "--seeds n3 --influence",
        "threshold named.txt -r 0 --kind site",
    ],
)
def test_resume_needs_only_the_store(command, monkeypatch):
    named = nx.relabel_nodes(nx.karate_club_graph(), "n{}".format)
    nx.write_weighted_edgelist(named, "named.txt")
    Path("table.txt").write_text("".join(f"n{node} 0.{7 + node % 2}\n" for node in range(34)))
    ld.read_graph(named).save("saved.zarr")
    expected = run(f"{command} --store whole.zarr").stdout
    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "run", fail)
        run(f"{command} --store run.zarr", 1)
    Path("named.txt").unlink()
    Path("table.txt").unlink()
    assert run("resume run.zarr").stdout == expected
    assert not Path("run.zarr/scratch/call").exists()
    assert run("resume run.zarr").stdout == expected


@pytest.mark.parametrize("method", ["kpm", "regions"])
def test_a_function_resumes_after_its_first_stages(method, monkeypatch):
    command = f"function karate.txt heat --matrix laplacian --method {method} --local --store"
    expected, plain = run(f"{command} whole.zarr").stdout, driver.Driver.run

    def run_stage(self, stage, *inputs):
        return (fail if stage.name == "points" else plain)(self, stage, *inputs)

    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "run", run_stage)
        run(f"{command} run.zarr", 1)
    assert run("resume run.zarr").stdout == expected


def test_a_changed_job_or_a_moved_graph_is_named(monkeypatch):
    ld.read_graph("karate.txt").save("saved.zarr")
    monkeypatch.setattr(driver.Driver, "run", fail)
    run(f"spectrum saved.zarr {GRID} --store run.zarr", 1)
    root = Path("run.zarr/zarr.json")
    root.write_text(root.read_text().replace('"seed":', '"storage_options": {}, "seed":'))
    assert "unknown argument, 'storage_options'" in run("resume run.zarr", 2).stderr
    Path("saved.zarr").rename("moved.zarr")
    assert "no longer in" in run("resume run.zarr", 2).stderr


def test_ctrl_c_in_a_finalizer_still_stops_the_command():
    script = """
import signal, time, loopy_dist as ld
from loopy_dist.cli import main
class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def status(*_, **__):
    Doomed()
    for _ in range(1000):
        time.sleep(0.01)
signal.signal(signal.SIGINT, signal.default_int_handler)
ld.Run.status = status
main(["status", "run.zarr"])
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (1, "Interrupted.\n")


def test_resume_on_worker_processes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "run", fail)
        run(f"spectrum karate.txt {GRID} --store run.zarr", 1)
    np.testing.assert_allclose(table(run("resume run.zarr --workers 1")).density, KARATE.mean(0))


def test_what_cannot_be_resumed_says_why(monkeypatch):
    shutil.copytree(STOPPED, "old.zarr")
    assert "earlier release" in run("resume old.zarr", 2).stderr
    monkeypatch.setattr(driver.Driver, "run", fail)
    with pytest.raises(ld.RunError):
        ld.matrix_function("karate.txt", lambda values, t: values**t, 2, store="own.zarr")
    assert "your own code" in run("resume own.zarr", 2).stderr
    assert "no run" in run("resume nothing.zarr", 2).stderr


def test_a_stopped_runs_finished_points_are_exported_and_marked():
    shutil.copytree(STOPPED, "run.zarr")
    assert "--partial" in run("export run.zarr", 2).stderr
    finished = run("export run.zarr --partial --local-out nodes.csv --plot part.png", 3)
    found, nodes = table(finished), pd.read_csv("nodes.csv")
    assert "only 8 of 12 points" in finished.stderr
    assert found.partial.tolist() == [1] * 8 and nodes.partial.all()
    matrix = nx.to_numpy_array(nx.Graph(["ab", "bc", "ca", "cd", "de", "ec"]))
    inverses = np.linalg.inv((found.x.to_numpy() + 0.3j)[:, None, None] * np.eye(5) - matrix)
    local = -np.einsum("kii->ik", inverses).imag / np.pi
    np.testing.assert_allclose(found.density, local.mean(axis=0))
    np.testing.assert_allclose(nodes.local_density, local[[4, 2]].ravel())
    run("export run.zarr --partial --out part.zarr", 3)
    assert ld.load("part.zarr").parameters["partial"] == "8 of 12 points"


def test_status_gives_the_time_and_the_residual(monkeypatch):
    note, seen = Pace.note, []

    def look_in(*arguments):
        note(*arguments)
        deadline = time.monotonic() + 20
        while not seen and time.monotonic() < deadline:
            if "residual" in (status := ld.Run("run.zarr").status()):
                command = sys.executable, "-m", "loopy_dist", "status", "run.zarr"
                seen.append((status, subprocess.check_output(command, text=True)))
            time.sleep(0.02)

    monkeypatch.setattr(Pace, "note", look_in)
    monkeypatch.setattr(driver, "BEAT_SECONDS", 0)
    monkeypatch.setattr(Pace, "share_done", lambda *_: 0.5)
    ld.spectral_density("karate.txt", X[:2], eta=0.25, r=0, store="run.zarr")
    status, line = seen[0]
    assert status["residual"] > 1e-3 and status["seconds_left"] <= status["seconds_elapsed"] + 0.2
    assert all(words in line for words in ("done after", "largest residual", "left"))


def test_the_time_left_follows_the_residuals():
    progress = SimpleNamespace(columns=7, pending=np.array([1, 2, 5, 6]))
    pace = Pace(progress, phases=1)
    for residuals in [1, 1], [1e-2, 1e-1]:
        pace.note(np.array([2, 5]), 0, np.array(residuals))
    # One is done, one half, one a quarter, and one has not begun.
    progress.pending = np.array([2, 5, 6])
    assert pace.share_done(1e-4) == pytest.approx(1.75 / 4)
    assert pace.residual == 0.1


def test_every_node_as_a_long_table(monkeypatch):
    monkeypatch.setattr("loopy_dist.results.saving._VALUES_AT_ONCE", 100)
    run(f"spectrum karate.txt {GRID} --local-out nodes.csv")
    found = pd.read_csv("nodes.csv").pivot(index="node", columns="x", values="local_density")
    np.testing.assert_allclose(found, KARATE)


def test_labels_stay_text():
    Path("odd.csv").write_text('from,to\n007,"a, ""b"""\n007,=1+1\n007,-5\n')
    run("percolation odd.csv --range 1 1 --points 1 --max-size 4 --local-out nodes.csv")
    found = pd.read_csv("nodes.csv")
    assert set(found.node) == {"007", 'a, "b"', "'=1+1", "-5"}
    assert '"007"' in Path("nodes.csv").read_text() and found.local_size_distribution_4.eq(1).all()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--local-out nodes.zarr", ".csv"),
        ("--local-out same.csv --out same.csv", "would change"),
        ("--log-y", "needs --plot"),
    ],
)
def test_bad_outputs_are_refused_before_the_work(flags, cause):
    assert cause in run(f"spectrum karate.txt {flags}", 2).stderr


@pytest.mark.parametrize("command", [f"spectrum karate.txt {GRID}", "percolation karate.txt"])
def test_logarithmic_axes(command, monkeypatch):
    save, drawn = Figure.savefig, []
    monkeypatch.setattr(Figure, "savefig", lambda *a, **k: drawn.append(a[0]) or save(*a, **k))
    run(f"{command} --plot curve.png --log-x --log-y")
    ax = drawn[0].axes[0]
    x, y = ax.lines[0].get_xydata().T
    assert {ax.get_xscale(), *(one.get_yscale() for one in drawn[0].axes)} == {"log"}
    assert ax.get_xlim()[0] < x[x > 0].min() and 0 < ax.get_ylim()[0] < y.max() < ax.get_ylim()[1]


def test_an_overlay_names_each_eta_once_they_differ():
    ax = Figure().add_subplot()

    def legend(eta, label):
        ld.spectral_density("karate.txt", X, eta=eta).plot(ax, label=label)
        return [text.get_text() for text in ax.get_legend().get_texts()]

    assert legend(0.25, "a") == ["a"] and legend(0.25, "b") == ["a", "b"]
    assert legend(0.5, "c") == ["a, η = 0.25", "b, η = 0.25", "c, η = 0.5"]
