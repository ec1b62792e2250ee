"""Scripted faults. Each strikes when the driver is about to hand out certain tasks."""

import itertools
import os
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from loopy_dist.engine import sizing
from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.shuffle import shuffle_block
from loopy_dist.engine.steps import _BlockStep, advance
from loopy_dist.engine.workers import Call, ThreadWorkers, stopped_by

_plain_step = _BlockStep.run


@dataclass
class Step:
    """Tasks that run side by side. A fault may replace them."""

    workers: object
    calls: list
    earlier: list

    @property
    def task(self):
        _, function, arguments = self.calls[0]
        return f"round {arguments[3]}" if function is shuffle_block else function.__name__

    @property
    def scratch(self):
        return self.calls[0].arguments[0]

    @property
    def order(self):
        """What a batch is told to do."""
        return self.calls[0].arguments[3] if self.calls[0].function is advance else None

    def path(self, name):
        folder, _, rest = name.partition("/")
        key = self.scratch.key(name)
        if folder == "planned":
            key = f"{self.calls[0].arguments[1].plans_key}/{rest}"
        return self.scratch.location.folder / key


class Script:
    def __init__(self, patch):
        self.steps, self._waiting, self._lock = [], [], threading.RLock()
        self._plain = {kind: kind._execute for kind in (ClusterWorkers, ThreadWorkers)}
        self.each = lambda step: None
        for kind in self._plain:
            patch(kind, "_execute", lambda workers, calls: self._run(workers, calls))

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
        return [report.reply for report in self._plain[type(step.workers)](step.workers, calls)]

    def _run(self, workers, calls):
        step, fault = Step(workers, list(calls), self.steps), None
        with self._lock:
            self.steps.append(Step(workers, list(calls), self.steps))
            self.each(step)
            if self._waiting and self._waiting[0][0](step):
                _, fault = self._waiting.pop(0)
        if fault:
            fault(step)
        return self._plain[type(workers)](workers, step.calls)


def at_step(number, phase=0):
    return lambda step: step.order and step.order.number >= number and step.order.phase == phase


def at_task(name):
    return lambda step: step.task == name


def after_checkpoint(step):
    """Once this very batch has a complete checkpoint in the store."""
    return step.order and any(
        step.scratch.location.get(f"{earlier.order.checkpoint}/driver")
        for earlier in reversed(step.earlier)
        if earlier.order and earlier.order.checkpoint
        if (earlier.scratch, earlier.order.batch) == (step.scratch, step.order.batch)
    )


def kill_worker(step):
    """The last task does its work and leaves its outbox, and its process dies before replying."""
    worker, function, arguments = step.calls[-1]
    worker = worker or step.workers.roster()[-1].address
    step.calls[-1] = Call(worker, _run_and_die, (function, *arguments))


def _run_and_die(function, *arguments):
    function(*arguments)
    die()


def in_mid_task(fault):
    """Make the last task of many sweeps call ``fault(scratch, step)`` once, after a few of them."""

    def strike(step):
        worker, function, arguments = step.calls[-1]
        step.calls[-1] = Call(worker, _run_with_fault, (fault, function, *arguments))

    return strike


def _run_with_fault(fault, function, scratch, workload, blocks, order):
    looks = itertools.count(1)  # at whether to stop: before each further sweep, and in each pause
    with stopped_by(lambda: next(looks) == 4 and fault(scratch, order)):
        return function(scratch, workload, blocks, order)


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def slow_down(seconds):
    """Make every step in this process wait, so that a test can act in the middle of a run."""
    _BlockStep.run = lambda *arguments: time.sleep(seconds) or _plain_step(*arguments)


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


def size_jobs_by(monkeypatch, function):
    monkeypatch.setattr(sizing, "size_job", function)
