"""examples/communities.py on planted partitions, against belief propagation in plain numpy."""

import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopy_dist as ld
from examples.communities import communities
from tests.models.support import forbid_restarts, python
from tests.reference.communities import belief_propagation, overlap, planted_partition

SIZES = [5000, pytest.param(100_000, marks=pytest.mark.slow)]


@pytest.mark.parametrize("nodes", SIZES)
@pytest.mark.parametrize(
    ("q", "degree", "strength"),
    [(2, 3, 1.4), (2, 3, -1.4), (2, 3, 1.2), (2, 16, 3.5), (2, 16, -4), (3, 6, 1.5), (3, 12, -1.5)],
)
def test_groups_are_found_as_well_as_by_plain_numpy(nodes, q, degree, strength):
    matrix, affinity, groups = planted_partition(nodes, q, degree, strength)
    found, (wanted, _) = communities(matrix, affinity), belief_propagation(matrix, affinity, 0.5)
    assert found.converged.all() and found.local_marginal.shape == (nodes, 1, q)
    assert overlap(wanted, groups) > 0.3
    assert overlap(found.local_marginal[:, 0], groups) == pytest.approx(
        overlap(wanted, groups), abs=0.02
    )
    assert_allclose(np.sort(found.local_marginal[:, 0]), np.sort(wanted), atol=0.02)


@pytest.mark.parametrize("nodes", SIZES)
@pytest.mark.parametrize(("q", "degree", "strength"), [(2, 3, 0.8), (2, 3, -0.8), (3, 6, 0.8)])
def test_nothing_is_found_below_the_threshold(nodes, q, degree, strength):
    matrix, affinity, groups = planted_partition(nodes, q, degree, strength)
    found = communities(matrix, affinity)
    assert found.converged.all()
    assert overlap(found.local_marginal[:, 0], groups) < 6 / np.sqrt(nodes)  # 0.02 at 10⁵ nodes
    assert_allclose(found.local_marginal, 1 / q, atol=1e-3)


KILLED = """
import os, signal, dask.config
from examples.communities import communities
from tests.engine.faults import Script, after_checkpoint
from tests.reference.communities import planted_partition

dask.config.set({{"loopy-dist.checkpoint-seconds": 0}})
Script(setattr).once(after_checkpoint, lambda step: os.kill(os.getpid(), signal.SIGKILL))
communities(*planted_partition({}, 3, 6, 1.8)[:2], blocks=2, store="run.zarr")
"""


@pytest.mark.parametrize("nodes", [2000, SIZES[1]])
def test_the_same_on_any_blocks_and_workers_and_after_a_kill(
    nodes, processes, tmp_path, monkeypatch
):
    matrix, affinity, _ = planted_partition(nodes, 3, 6, 1.8)
    whole, store = communities(matrix, affinity, blocks=1), tmp_path / "run.zarr"
    others = [communities(matrix, affinity, blocks=4, client=one) for one in (None, processes)]
    done = python("-c", KILLED.format(nodes), cwd=tmp_path, check=False)
    assert done.returncode == -signal.SIGKILL, done.stderr
    with pytest.raises(ld.InputError, match="differs in seed"):
        communities(matrix, affinity, store=store, seed=1)
    forbid_restarts(monkeypatch)
    for found in *others, communities(matrix, affinity, store=store):
        assert found.sweeps == whole.sweeps
        assert_allclose(found.local_marginal, whole.local_marginal, rtol=0, atol=1e-9)


@pytest.mark.parametrize("affinity", [[[1]], [[1, 2], [3, 1]], [[1, -1], [-1, 1]], [1, 2]])
def test_a_wrong_affinity_is_refused(affinity):
    with pytest.raises(ValueError, match="affinity must be"):
        communities(np.ones((3, 3)), affinity)
