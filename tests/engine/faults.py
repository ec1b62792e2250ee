"""Scripted faults. Each strikes when the driver is about to hand out certain tasks."""

import os
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from loopy_dist.engine.block_task import _Step, advance
from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.workers import Call, ThreadWorkers

_plain_step = _Step.run


@dataclass
class Step:
    """Tasks that run side by side. A fault may replace them."""

    workers: object
    calls: list

    @property
    def task(self):
        return self.calls[0].function.__name__

    @property
    def job(self):
        return self.calls[0].arguments[0]

    @property
    def order(self):
        return self.calls[0].arguments[2] if self.calls[0].function is advance else None

    def path(self, name):
        return self.job.location.folder / self.job.key(name)


class Script:
    def __init__(self, patch):
        self.steps, self._waiting, self._lock = [], [], threading.RLock()
        self._plain = {kind: kind.run for kind in (ClusterWorkers, ThreadWorkers)}
        self.each = lambda step: None
        for kind in self._plain:
            patch(kind, "run", lambda workers, calls: self._run(workers, calls))

    def once(self, condition, fault):
        """Faults strike in the order given."""
        self._waiting.append((condition, fault))

    @property
    def has_struck(self):
        return not self._waiting

    @property
    def orders(self):
        return [step.order for step in self.steps if step.order]

    def aside(self, step, calls):
        """Run calls without the driver's knowledge."""
        return self._plain[type(step.workers)](step.workers, calls)

    def _run(self, workers, calls):
        step, fault = Step(workers, list(calls)), None
        with self._lock:
            self.steps.append(Step(workers, list(calls)))
            self.each(step)
            if self._waiting and self._waiting[0][0](step):
                _, fault = self._waiting.pop(0)
        if fault:
            fault(step)
        return self.aside(step, step.calls)


def at_step(number, phase=0):
    return lambda step: step.order and step.order.step >= number and step.order.phase == phase


def at_task(name):
    return lambda step: step.task == name


def after_checkpoint(step):
    """Once the index names a checkpoint of this very batch."""
    if not step.order:
        return False
    index = step.job.location.get("scratch/checkpoints/index") or b""
    return f'"{step.job.token}-{step.order.batch}-'.encode() in bytes(index)


def kill_worker(step):
    """The last task does its work and leaves its outbox, and its process dies before replying."""
    worker, function, arguments = step.calls[-1]
    worker = worker or step.workers.roster()[-1].address
    step.calls[-1] = Call(worker, _run_and_die, (function, *arguments))


def _run_and_die(function, *arguments):
    function(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)


def slow_down(seconds):
    """Make every step in this process wait, so that a test can act in the middle of a run."""
    _Step.run = lambda *arguments: time.sleep(seconds) or _plain_step(*arguments)


def delete(path):
    path.unlink()


def truncate(path):
    assert path.stat().st_size > 1
    os.truncate(path, path.stat().st_size // 2)


DAMAGES = [delete, truncate]


def contents(folder):
    """Every file's bytes and time of change."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
