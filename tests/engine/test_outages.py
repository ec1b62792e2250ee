"""A store's service goes away for a while."""

import threading
import uuid

import pytest
from zarr.storage import FsspecStore

import loopy_dist as ld
from loopy_dist.engine.lease import Lease, Superseded
from loopy_dist.storage import location
from tests.engine import toy
from tests.engine.faults import at_step


class Service:
    """Behind a URL in this process. While ``error`` is set, every read and write raises it."""

    def __init__(self, patch):
        self.url, self.error = f"memory://{uuid.uuid4().hex}", None
        for name in ("get", "set"):
            patch(FsspecStore, name, self._failing(getattr(FsspecStore, name)))

    def _failing(self, plain):
        async def call(*arguments, **options):
            if self.error:
                raise self.error
            return await plain(*arguments, **options)

        return call

    def fail_for(self, seconds):
        self.error = ConnectionError("no route")
        threading.Timer(seconds, setattr, (self, "error", None)).start()


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(location, "_RETRY_SECONDS", 0.02)
    monkeypatch.setattr("loopy_dist.engine.driver.BEAT_SECONDS", 0)
    return Service(monkeypatch.setattr)


def test_a_run_waits(service, script, notes):
    for moment in (at_step(3), lambda step: step.task == "assemble_local"):
        script.once(moment, lambda _: service.fail_for(0.4))
    toy.assert_right(toy.run(store=service.url, blocks=2, local=True))
    assert "no route" in notes.text and "Restarting" not in notes.text


def test_a_long_outage_is_reported_afterwards(service, script, monkeypatch):
    report = Lease.report

    def report_as_the_outage_ends(lease, state, **details):
        if state == "failed":
            service.fail_for(0.1)
        report(lease, state, **details)

    monkeypatch.setattr(Lease, "report", report_as_the_outage_ends)
    monkeypatch.setattr(location, "_OUTAGE_SECONDS", 1)
    script.once(at_step(3), lambda _: setattr(service, "error", ConnectionError("no route")))
    with pytest.raises(ld.RunError, match="no route"):
        toy.run(store=service.url, blocks=2)
    assert "no route" in ld.Run(service.url).status()["reason"]


def test_a_refusal_is_not_waited_for(service):
    lease = Lease.claim(location.Location(service.url), 0)
    service.error = PermissionError("denied")
    with pytest.raises(OSError, match="denied"):
        lease.beat()


def test_a_write_that_has_waited_stays_out_of_a_later_epoch(service):
    store = location.Location(service.url)
    lease = Lease.claim(store, 0)
    store.put("run/epochs/2", b"another driver")
    service.fail_for(0.1)
    with pytest.raises(Superseded):
        lease.location.put("run/points", b"stale")
    assert store.get("run/points") is None
