"""Every benchmark runs at a tiny size, in this process, on stand-ins for the public data."""

import ast
import gzip
import importlib
import logging
import os
import re
import shutil
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
FOLDER = ROOT / "benchmarks"

# A benchmark, its arguments, and the number of tables that it prints. No rival is installed.
RUNS = [
    ("cluster", "--data data", 2),  # skipped without `weed`, or the right to make namespaces
    ("epidemics", "--data data", 3),
    ("functions", "--data data", 1),
    ("large", "--data data --graph gowalla.txt.gz", 1),
    ("large", "--data data --edges 4e3 8e3", 1),
    ("large", "--data data --tiles", 1),
    ("methods", "--data data --references references --out methods.png", 8),
    ("models", "--data data", 2),
    ("neighborhoods", "--data data", 3),
    ("nodes", "--data data errors", 1),
    ("percolation", "--data data", 5),
    ("rates", "--data data", 2),
    ("reading", "", 1),
    ("scale", "", 2),
    ("startup", "--cold", 1),
]
TESTED_BELOW = {"regression", "kwant_moments"}
NEEDS_RIVALS = {"rival_functions"}  # nearly all of it is calls of imate and pybinding

KWANT = '''
import numpy as np

class SpectralDensity:
    """What the benchmark uses of kwant's class, for given vectors."""

    def __init__(self, matrix, num_moments, vector_factory, bounds, kernel, **unused):
        (low, high), self.bounds = bounds, bounds
        values, vectors = np.linalg.eigh(matrix.toarray())
        angles = np.arccos((2 * values - high - low) / (high - low))
        weights = (np.array(vector_factory) @ vectors) ** 2
        kernel(np.cos(np.outer(np.arange(num_moments), angles)) @ weights.T)
'''


def write_data(folder):
    """One small graph under the name of each public one, and references for it."""
    graph = nx.powerlaw_cluster_graph(60, 2, 0.8, seed=0)
    edges = "".join(f"{tail} {head}\n" for tail, head in graph.edges).encode()
    metis = f"{len(graph)} {len(graph.edges)}\n"
    metis += "".join(" ".join(str(1 + other) for other in graph[node]) + "\n" for node in graph)
    for name, contents in {
        "graphs/PGPgiantcompo.graph": metis.encode(),
        "graphs/power.graph": metis.encode(),
        "graphs/cond-mat.net": edges,
        "graphs/dblp.csv.gz": gzip.compress(edges),
        "graphs/gowalla.txt.gz": gzip.compress(edges),
        "formats/out.sociopatterns-infectious": b"% sym unweighted\n" + 2 * edges,  # two contacts
    }.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(contents)

    values, x = nx.laplacian_spectrum(graph), np.linspace(0, 20, 101)
    density = (0.05 / np.pi / ((x[:, None] - values) ** 2 + 0.05**2)).mean(axis=1)
    p = np.arange(1, 50) / 50  # the curves are arbitrary, since no error is judged here
    (folder := folder / "reference").mkdir()
    np.savetxt(folder / "cond-mat-laplacian-eigenvalues.txt", values)
    np.savetxt(folder / "pgp-adjacency-eigenvalues.txt", nx.adjacency_spectrum(graph).real)
    for name, header, table in (
        ("dblp-laplacian-kpm.csv", "x,density", np.c_[x, density]),
        ("pgp-percolation-simulated.csv", "p,giant,size", np.c_[p, p, 1 + p]),
    ):
        np.savetxt(folder / name, table, delimiter=",", header=header, comments="")


@pytest.fixture(scope="module", autouse=True)
def small(tmp_path_factory):
    """Work in a folder that holds data/, and undo the benchmarks' change of the log level."""
    folder, log = tmp_path_factory.mktemp("benchmarks"), logging.getLogger("loopy_dist")
    write_data(folder / "data")
    importlib.import_module("loopy_dist.reporting")  # which sets the level that is restored
    level = log.level
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOOPY_DIST_SMALL", "1")
        patch.chdir(folder)
        yield
    log.setLevel(level)


def benchmark(name):
    """Import it only now, since it reads LOOPY_DIST_SMALL when it is imported."""
    return importlib.import_module(f"benchmarks.{name}")


def run(name, arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        benchmark(name).main()


def assert_tables(output, count):
    """There are ``count`` tables, each with some rows, as wide as its header and free of NaN."""
    tables = re.findall(r"(?:^\|.*\n)+", output, re.MULTILINE)
    assert len(tables) == count, output
    for table in tables:
        lines = table.splitlines()
        assert len(lines) > 2 and len({line.count("|") for line in lines}) == 1, table
        assert not re.search(r"\bnan\b", table), table


def imports_of(name):
    for node in ast.walk(ast.parse((FOLDER / f"{name}.py").read_bytes())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_every_file_is_run():
    files = {path.stem for path in FOLDER.glob("*.py")} - {"__init__"}
    commands = {name for name in files if "__main__" in (FOLDER / f"{name}.py").read_text("utf-8")}
    assert commands == {name for name, *_ in RUNS} | TESTED_BELOW | NEEDS_RIVALS
    imported = {module for name in commands for module in imports_of(name)}
    assert {f"benchmarks.{name}" for name in files - commands} <= imported


def test_only_one_file_imports_private_names():
    private = {
        path.stem
        for path in FOLDER.glob("*.py")
        if any(module.startswith("loopy_dist.") for module in imports_of(path.stem))
    }
    assert private == {"internals"}


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")  # near a threshold
@pytest.mark.parametrize(("name", "arguments", "tables"), RUNS, ids=[name for name, *_ in RUNS])
def test_benchmark(name, arguments, tables, capsys):
    run(name, arguments.split())
    assert_tables(capsys.readouterr().out, tables)


def test_our_side_of_the_races_with_imate_and_pybinding(monkeypatch, capsys):
    answer = {"seconds": 1.0, "moments": 100}
    monkeypatch.setattr(benchmark("functions"), "rival", lambda *_, **__: answer)
    run("functions", ["--data", "data", "--rivals", "python", "imate", "pybinding"])
    assert_tables(capsys.readouterr().out, 2)


def test_the_race_with_networkit(capsys):
    pytest.importorskip("networkit")
    run("nodes", ["--data", "data", "networkit"])
    assert_tables(capsys.readouterr().out, 1)


def test_shared_vectors_tend_to_the_nodes_densities():
    case, _ = benchmark("methods").cond_mat(Path("data"))
    found, _ = benchmark("spectral_trials").shared_vector_densities(case, 1024, 1e-2)
    exact = case.solve(method="exact", local=True)[0].local_density
    assert 0.001 < abs(found - exact).sum() / exact.sum() < 0.1


def test_moments_like_kwants_give_the_nodes_densities(tmp_path, monkeypatch):
    (tmp_path / "kwant").mkdir()
    (tmp_path / "kwant/__init__.py").touch()
    (tmp_path / "kwant/kpm.py").write_text(KWANT)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    trials = benchmark("spectral_trials")
    monkeypatch.setattr(trials, "CORES", 2)
    case, _ = benchmark("methods").cond_mat(Path("data"))
    found, rows, _ = trials.kwant_densities(sys.executable, case, 4, 1e-3, local=True)
    edges = case.adjacency.toarray()
    values, vectors = np.linalg.eigh(np.diag(edges.sum(axis=1)) - edges)
    exact = -(vectors[rows] ** 2 @ (1 / (case.z - values[:, None]))).imag / np.pi
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.fixture(scope="module")
def record():
    run("regression", ["record", "old", "--data", "data"])
    return Path("old")


def test_a_new_record_agrees_with_the_old(record, tmp_path, capsys):
    assert {path.stem for path in record.iterdir()} == set(benchmark("regression").JOBS)
    names = ["spectrum-r1", "percolation-default", "read"]
    run("regression", ["record", tmp_path, "--data", "data", "--only", *names])
    capsys.readouterr()
    run("regression", ["compare", record, tmp_path, "--only", *names])
    assert_tables(output := capsys.readouterr().out, 1)
    assert "Compared 3 of" in output
    with pytest.raises(SystemExit, match="lacks spectrum-dense"):  # as after an interrupted record
        run("regression", ["compare", record, tmp_path])


def test_a_record_is_not_overwritten(record):
    with pytest.raises(SystemExit, match="already holds read"):
        run("regression", ["record", record, "--data", "data", "--only", "read"])


def one_node_changed(values):
    values[:, 7] *= 1.05
    return values


@pytest.mark.parametrize(
    ("job", "array", "change", "fault"),
    [
        ("spectrum-sparse", "density", lambda old: old * (1 + 1e-5), "density"),
        ("spectrum-sparse", "density", lambda old: old * np.nan, "density"),
        ("spectrum-sparse", "density", lambda old: old[:, 1:], "shape of density"),
        ("spectrum-r1", "local_density", one_node_changed, "local_density"),
        ("spectrum-r1", "converged", lambda old: 1 - old, "converged"),
        ("percolation-default", "giant_fraction", lambda old: old + 0.03, "giant_fraction"),
        ("spectrum-r1", "description", lambda old: str(old).replace("neighborh", "h"), "method"),
    ],
)
def test_a_changed_record_disagrees(record, job, array, change, fault, tmp_path, capsys):
    shutil.copytree(record, new := tmp_path / "new")
    with np.load(record / f"{job}.npz") as old:
        np.savez(new / f"{job}.npz", **{**old, array: change(old[array])})
    with pytest.raises(SystemExit, match=f"disagree on {job}$"):
        run("regression", ["compare", record, new])
    assert f"| {fault} |\n" in capsys.readouterr().out
