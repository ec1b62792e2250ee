"""What only a real process shows: imports, signals, pipes and sockets."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import loopy_dist as ld
from tests.repeats import slow

COMMAND = [sys.executable, "-m", "loopy_dist"]
ENDLESS = "spectrum karate.txt -r 1 --eta 1e-7 --range -2 2 --points 100000 --store run.zarr"
IGNORED_BY_NOHUP = signal.SIGINT, signal.SIGHUP  # in the background


@contextmanager
def started(arguments):
    with subprocess.Popen(
        [*COMMAND, *arguments.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: [signal.signal(one, signal.SIG_DFL) for one in IGNORED_BY_NOHUP],
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until_sweeping(process):
    while process.poll() is None:
        with suppress(ld.InputError):
            if "sweep" in ld.Run("run.zarr").status().get("activity", ""):
                return
        time.sleep(0.1)
    pytest.fail(process.stderr.read())


@pytest.mark.parametrize("arguments", [["--help"], ["spectrum", "--help"], ["--version"]])
def test_help_imports_no_numerical_library(arguments):
    finished = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in finished.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "numba", "dask", "zarr", "matplotlib", "networkx"}


def test_a_closed_pipe_is_quiet_and_the_picture_is_still_drawn(folder):
    with started("spectrum karate.txt -r 0 --points 9 --plot r.png") as process:
        process.stdout.close()
        notes = process.stderr.read()
        assert process.wait() == 1
    assert "Traceback" not in notes and "pipe" not in notes
    assert (folder / "r.png").exists()


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (signal.SIGINT, ""),
        (signal.SIGINT, "--workers 2"),
        (signal.SIGTERM, "--workers 2"),
        (signal.SIGHUP, "--workers 2"),
        # The next two tests also send these signals to a command without workers.
        slow(signal.SIGTERM, ""),
        slow(signal.SIGHUP, ""),
    ],
)
def test_a_signal_leaves_a_run_that_can_resume(number, flags):
    with started(f"{ENDLESS} {flags}") as process:
        wait_until_sweeping(process)
        os.killpg(process.pid, number)  # as a terminal or a batch system does
        table, notes = process.communicate()
    assert (process.returncode, table) == (1, "")
    assert "Interrupted" in notes and "Traceback" not in notes
    assert ld.Run("run.zarr").status()["state"] == "interrupted"


def test_a_closed_terminal_leaves_nothing_of_an_import(folder):
    """The shell and the kernel each send SIGHUP, and nothing can be printed afterwards."""
    program = (
        "import os, signal, sys, time\n"
        "from loopy_dist.cli import main\n"
        "from loopy_dist.importing import api\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "def tile_size(*_):\n"
        "    print(flush=True)\n"
        "    try:\n"
        "        time.sleep(100)\n"
        "    finally:\n"
        "        os.kill(os.getpid(), signal.SIGHUP)\n"
        "api.tile_size = tile_size\n"
        "main('import karate.txt --out graph.zarr --progress'.split())"
    )
    window, terminal = os.openpty()
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        process.stdout.readline()
        assert list(folder.glob(".*.partial/*/indptr"))
        os.close(window)
        process.send_signal(signal.SIGHUP)
    assert process.returncode > 0 and os.listdir(folder) == ["karate.txt"]


def test_a_task_that_does_not_end_is_abandoned():
    program = (
        "import os, signal, threading\n"
        "from loopy_dist.cli import exits, main\n"
        "from loopy_dist.engine import shuffle\n"
        "exits._GRACE_SECONDS = 0.2\n"
        "def shuffle_block(*_):\n"
        "    os.kill(os.getpid(), signal.SIGTERM)\n"
        "    threading.Event().wait()\n"
        "shuffle.shuffle_block = shuffle_block\n"
        "main('spectrum karate.txt -r 0 --store run.zarr'.split())"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode == 1 and "Interrupted" in ended.stderr
    assert ld.Run("run.zarr").status()["state"] == "interrupted"


def test_workers_listen_on_loopback_only_and_end_with_a_cancelled_run():
    with started(f"{ENDLESS} --workers 2 --memory-limit 2GB") as process:
        wait_until_sweeping(process)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        sockets = [one for member in family for one in member.net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        ld.Run("run.zarr").cancel()
        _, notes = process.communicate()  # returns once every process has closed its streams
    assert process.returncode == 1
    assert "cancelled" in notes and "Traceback" not in notes and "distributed" not in notes
