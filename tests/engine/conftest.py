import logging
import subprocess
import sys
from dataclasses import replace

import dask.config
import pytest

from loopy_dist.engine.sizing import size_job
from loopy_dist.reporting import log
from tests.engine.faults import Script, size_jobs_by, wait_until
from tests.engine.jobs import GRAPH, PERCOLATION, SPECTRUM


@pytest.fixture(params=[SPECTRUM, PERCOLATION], ids=lambda job: job.command)
def job(request):
    assert request.param.undisturbed  # before any script watches
    return request.param


@pytest.fixture
def script(monkeypatch):
    """The test fails unless all its faults strike."""
    script = Script(monkeypatch.setattr)
    yield script
    assert script.has_struck


@pytest.fixture
def client(processes):
    """The two shared workers. One that a test kills is replaced by its nanny."""
    yield processes
    wait_until(lambda: len(processes.nthreads()) == 2)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture(scope="session")
def saved_graph(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "graph.zarr"
    GRAPH.save(path)
    return path


@pytest.fixture
def eager_checkpoints():
    with dask.config.set({"loopy-dist.checkpoint-seconds": 0}):
        yield


@pytest.fixture
def notes(caplog):
    """What the package logs."""
    log.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, log.name):
        yield caplog
    log.removeHandler(caplog.handler)


@pytest.fixture
def start(request, tmp_path):
    """Starts ``python -m WORDS...``. ``.log`` is the file of all that it prints."""
    started = []

    def start(*words, within=(), **options):
        path = tmp_path / f"process-{len(started)}.log"
        with path.open("w") as file:
            command = [*within, sys.executable, "-m", *map(str, words)]
            process = subprocess.Popen(
                command, stdout=file, stderr=file, cwd=request.config.rootpath, **options
            )
        process.log = path
        started.append(process)
        return process

    yield start
    for process in reversed(started):
        process.kill()
        process.wait()


@pytest.fixture
def in_turns(monkeypatch):
    """Whatever the memory. Returns further changes to the sizing, for a test to fill in."""
    changes = {"resident": False}

    def take_turns(*arguments):
        return replace(size_job(*arguments), plan_cache_bytes=0, **changes)

    size_jobs_by(monkeypatch, take_turns)
    return changes
