"""k-core percolation: the share of nodes in the k-core, when each edge is kept with probability p.

Usage: python k_core.py network.txt
"""

import sys

import numpy as np

import loopy_dist as ld


class KCore(ld.Model):
    """A message is the chance that its sender stays in the core, given that its receiver does."""

    def __init__(self, k):
        self.k = k

    def start(self, p):
        return np.ones(len(p))

    def update(self, neighborhoods, p):
        return at_least(self.k - 1, neighborhoods, p)

    def observe(self, neighborhoods, p):
        return {"core": at_least(self.k, neighborhoods, p)}


def at_least(count, neighborhoods, p):
    """The chance that at least ``count`` edges are kept and lead into the core."""
    leads = p * neighborhoods.messages  # (edges, points)
    chances = np.zeros((len(leads), count + 2, len(p)))  # that 0, 1, 2, ... of them do
    chances[:, 0], chances[:, 1] = 1 - leads, leads
    no_edges = np.eye(count, 1)
    fewer = neighborhoods.reduce(convolve, chances[:, :count], no_edges)
    return np.maximum(1 - fewer.sum(axis=1), 0)


def convolve(a, b):
    """The distribution of the sum of two counts, as far as theirs go."""
    total = np.zeros_like(a)
    for count in range(a.shape[1]):
        total[:, count:] += a[:, count, None] * b[:, : a.shape[1] - count]
    return total


if __name__ == "__main__":
    solution = ld.solve(KCore(3), sys.argv[1], np.linspace(0, 1, 21))
    print(solution, solution.core.round(4), sep="\n")
