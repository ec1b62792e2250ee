"""The catalog of kernels, and the helpers that compile from it."""

import os
import subprocess
import sys

import networkx as nx

from loopy_dist.compiled import ahead
from tests.compiled.rehearsals import JOBS, entries_used_by

CURE = "run python -m tests.compiled.rehearsals"
# Keeps only the catalog's last few kernels, which are the quickest to compile.
FEW = """
from loopy_dist.compiled import ahead
entries = dict(list(ahead.jobs_by_entry().items())[-4:])
ahead.jobs_by_entry = lambda: entries
ahead.cpu_count = lambda: 2
"""


def python(cache, *arguments):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )


def test_every_entry_names_a_kernel_and_its_arguments():
    for entry, jobs in ahead.jobs_by_entry().items():
        kernel, signature = entry.resolve()
        assert ahead.Entry.of(kernel, signature) == entry and jobs <= JOBS.keys(), CURE
        assert len(signature) == kernel.py_func.__code__.co_argcount, CURE


def test_an_entry_whose_kernel_is_gone_is_passed_over():
    for name in "arrays:gone", "arrays:read_only", "gone:kernel":
        assert not ahead._is_missing(ahead.Entry(f"loopy_dist.compiled.{name}", "[]"))


def test_the_catalog_has_what_the_usual_jobs_need():
    jobs = ["plain-regions", "plain-neighborhoods", "plain-kpm", "bonds", "influence"]
    assert entries_used_by(jobs) <= ahead.jobs_by_entry().keys(), CURE


def test_a_helpers_code_is_loaded_by_its_caller(tmp_path):
    script = """
ahead._pool.add(entries, 1)
ahead.wait(ahead._pool.futures.values(), 200)
ahead.compile_all()
for kernel, signature in map(ahead.Entry.resolve, entries):
    kernel.compile(signature)
    print(kernel.stats.cache_hits[signature], kernel.stats.cache_misses[signature])
"""
    assert python(tmp_path, "-c", FEW + script).stdout.splitlines() == ["1 0"] * 4


def test_a_helper_that_fails_costs_only_time(tmp_path):
    script = "ahead._SERVE = 'print(flush=True); input()'\nprint(ahead.compile_all())"
    finished = python(tmp_path, "-c", FEW + script)
    assert finished.stdout == "4\n" and len(list(tmp_path.rglob("*.nbc"))) == 4
    assert " of 4 needed so far, now " in finished.stderr


def test_a_small_graphs_default_spectrum_compiles_nothing(tmp_path):
    nx.write_edgelist(nx.les_miserables_graph(), tmp_path / "graph.txt", data=False)
    finished = python(tmp_path / "kernels", "-m", "loopy_dist", "spectrum", tmp_path / "graph.txt")
    assert len(finished.stdout.splitlines()) > 100 and not (tmp_path / "kernels").exists()
