"""Communities by belief propagation for the stochastic block model.

After A. Decelle, F. Krzakala, C. Moore and L. Zdeborová, Phys. Rev. E 84, 066106 (2011).
Each of n nodes is in one of q equally likely groups, and nodes of the groups a and b are joined
with probability affinity[a, b] / n. The edges' weights are ignored.

    python communities.py network.txt q c_in c_out
"""

import sys

import numpy as np

import loopy_dist as ld


def communities(graph, affinity, **options):
    """The `Solution`. ``local_marginal[i, 0, a]`` is the chance that node i is in group a.

    ``options`` go to `solve`; ``r`` must stay 0. Groups that the affinity treats alike come out in
    an order that depends on the ``seed``. Below the detectability threshold all chances are 1 / q.

    One start finds one fixed point. That can be a poor one if some groups attract their own kind
    while others repel it, and rarely on a dense graph: then compare several seeds.
    """
    defaults = {"local": True, "damping": 0.2, "tol": 1e-4}
    return ld.solve(BlockModel(affinity), graph, [0.0], **defaults | options)


class BlockModel(ld.Model):
    """A message is its sender's evidence on the receiver's group. The grid is not used.

    The evidence for group a is log Σ_b affinity[a, b] ψ[b], where ψ is the sender's marginal
    without the receiver. Only differences matter, so a message holds those from the last group.
    """

    def __init__(self, affinity):
        affinity = np.array(affinity, dtype=float, ndmin=2)
        q = len(affinity)
        is_symmetric = affinity.shape == (q, q) and np.allclose(affinity, affinity.T)
        if not (q > 1 and is_symmetric and affinity.min() >= 0 and 0 < affinity.max() < np.inf):
            raise ValueError(
                "affinity must be a symmetric q x q matrix, with q > 1, of finite numbers that are "
                "at least 0 and not all 0"
            )
        self.affinity = np.maximum(affinity, 1e-12 * affinity.max())  # so that logs are finite
        self.global_sums = {"marginal": np.full(q, 1 / q)}  # the groups' expected sizes

    def start(self, x):
        return np.zeros((len(self.affinity) - 1, len(x)))

    def start_each(self, senders, receivers, random, x):
        return random - 0.5  # equal chances are a fixed point, which only noise can leave

    def update(self, neighborhoods, x):
        evidence = np.log(self.affinity @ self.odds(neighborhoods))
        return np.stack(evidence[:-1] - evidence[-1], axis=1)[:, :, None]

    def observe(self, neighborhoods, x):
        odds = self.odds(neighborhoods)
        return {"marginal": np.stack(odds / odds.sum(axis=0), axis=1)[:, :, None]}

    def odds(self, neighborhoods):
        """Each centre's chances up to a factor, as (q, centres): numpy is quick along long rows."""
        sizes = neighborhoods.sums["marginal"]
        field = self.affinity @ sizes / sizes.sum()  # the evidence of all the edges that are absent
        logs = np.zeros((len(field), len(neighborhoods)))
        logs[:-1] = neighborhoods.reduce(np.add, neighborhoods.messages)[:, :, 0].T
        logs -= field
        logs -= logs.max(axis=0)
        return np.exp(logs, out=logs)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    q, c_in, c_out = int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4])
    solution = communities(sys.argv[1], c_out + (c_in - c_out) * np.eye(q))
    print(solution)
    for node, chances in zip(solution.nodes, solution.local_marginal[:, 0], strict=True):
        print(node, chances.argmax(), f"{chances.max():.3f}")
