"""Ctrl-C ends a job, and the work that it has on threads or on worker processes."""

import _thread
import gc
import os
import signal
import subprocess
import sys
import threading
import time

import networkx as nx
import pytest

import loopy_dist as ld

GRAPH = nx.gnm_random_graph(5000, 50_000, seed=0)
ENDLESS = {  # each has single tasks that would take many minutes
    "chebyshev": lambda **options: ld.spectral_density(
        GRAPH, [0.0], eta=1e-5, vectors=1000, **options
    ),
    "lanczos": lambda **options: ld.matrix_function(
        GRAPH, "count", [0.1], method="kpm", accuracy=1e-14, local=True, **options
    ),
}


def is_computing():
    """Whether a thread of this process is inside one of KPM's tasks."""
    for frame in sys._current_frames().values():
        while frame:
            if frame.f_code.co_name == "solve_alone":
                return True
            frame = frame.f_back
    return False


def becomes_true(condition):
    deadline = time.monotonic() + 120
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.parametrize("on_processes", [False, True])
@pytest.mark.parametrize("job", ENDLESS)
def test_ctrl_c_ends_a_long_task(job, on_processes, processes):
    def is_busy():
        return any(processes.run(is_computing).values()) if on_processes else is_computing()

    def interrupt():
        becomes_true(is_busy)
        _thread.interrupt_main()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            ENDLESS[job](client=processes if on_processes else None)
    finally:
        signal.signal(signal.SIGINT, before)
    assert becomes_true(lambda: not is_busy())


def test_a_program_can_exit_while_lapack_is_still_at_work():
    program = """
import _thread, signal, sys, networkx as nx, numpy as np, loopy_dist as ld
eigvalsh, large = np.linalg.eigvalsh, np.random.default_rng(0).random((3000, 3000))
def endless(_):
    _thread.interrupt_main()
    while True:
        eigvalsh(large)
np.linalg.eigvalsh = endless
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    ld.matrix_function(nx.path_graph(9), "exp")
except KeyboardInterrupt:
    print("stopped")
    sys.exit(7)
"""
    ended = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (ended.returncode, ended.stdout) == (7, "stopped\n")


def test_the_threads_of_a_finished_job_end():
    before = set(threading.enumerate())
    ld.spectral_density(nx.path_graph(50), vectors=32)
    new = [one for one in set(threading.enumerate()) - before if one.name == "loopy-dist"]

    def have_ended():
        gc.collect()
        return not any(one.is_alive() for one in new)

    assert becomes_true(have_ended)
