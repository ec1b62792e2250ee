"""METIS gives the answers that it does in this process, and leaves the caller's signals alone."""

import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph.partition import metis
from loopy_dist.linalg.metis import call_metis

pymetis = pytest.importorskip("pymetis")
LATTICE = ld.read_graph(nx.grid_2d_graph(30, 30)).matrix

# One thread keeps calling METIS, so that the signal nearly always comes while that runs.
BUSY = """
import signal, sys, threading, time
import numpy as np, scipy.sparse as sp
from loopy_dist.graph.partition import metis
from loopy_dist.linalg.metis import dissection_ranks

path = sp.diags_array([np.ones(199)] * 2, offsets=[1, -1])
lattice = sp.csr_array(sp.kronsum(path, path))

def work():
    print(flush=True)
    while True:
        dissection_ranks(lattice, np.inf)
        metis(lattice, np.ones(lattice.shape[0]), 64)

if sys.argv[1] == "thread":
    threading.Thread(target=work, daemon=True).start()
    time.sleep(100)
else:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
    work()
"""


def test_the_answers_are_those_of_pymetis():
    edges, work = LATTICE.astype(np.int64), np.arange(900) % 3 + 1
    edges.data += np.add(*edges.nonzero()) % 4
    adjacency = pymetis.CSRAdjacency(edges.indptr, edges.indices)
    options = pymetis.Options(seed=0)
    wanted = pymetis.part_graph(5, adjacency, vweights=work, eweights=edges.data, options=options)
    assert metis(edges, work, 5, weighted=True).tolist() == list(wanted.vertex_part)
    _, ranks = pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=0))
    assert call_metis("nested_dissection", edges, {"seed": 0}).tolist() == list(ranks)


def test_a_failure_names_its_cause():
    with pytest.raises(ld.RunError, match=r"METIS ended .* numbering option"):
        call_metis("nested_dissection", LATTICE, {"numbering": 1})


@pytest.mark.parametrize(("where", "status"), [("main", 7), ("thread", -signal.SIGTERM)])
def test_sigterm_does_what_the_program_has_chosen(where, status):
    words = [sys.executable, "-c", BUSY, where]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.3)
        process.terminate()
        assert (process.wait(), process.stderr.read()) == (status, b"")
