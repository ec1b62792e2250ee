"""What the tests of users' models share."""

import os
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

import loopy_dist as ld
from loopy_dist.models.block_model import UserBlockModel

ROOT = Path(__file__).parent.parent.parent
LOOPY = nx.powerlaw_cluster_graph(120, 2, 0.7, seed=0)


class Percolation(ld.Model):
    """Bond percolation on plain edges. A message is the chance of not reaching the giant."""

    def start(self, p):
        return np.zeros(len(p))

    def update(self, neighborhoods, p):
        return neighborhoods.reduce(np.multiply, 1 - p + p * neighborhoods.messages)

    def observe(self, neighborhoods, p):
        return {"giant": 1 - Percolation.update(self, neighborhoods, p)}


def forbid_restarts(monkeypatch):
    """Fail if messages start afresh anywhere but in the trial, which wants no results."""
    begin = UserBlockModel.begin

    def only_in_the_trial(model, plan, *arguments):
        assert "wanted" not in plan.arrays, "the run has restarted"
        return begin(model, plan, *arguments)

    monkeypatch.setattr(UserBlockModel, "begin", only_in_the_trial)


def python(*words, cwd, check=True, **environment):
    """Run another Python in ``cwd``, with this checkout's package and examples."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, "-B", *map(str, words)]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert not (check and done.returncode), done.stderr
    return done
