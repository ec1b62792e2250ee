"""The Ising model on a network with loops, by message passing on neighborhoods.

After A. Kirkley, G. T. Cantwell and M. E. J. Newman, Science Advances 7, eabf1211 (2021).
A state of the spins has the energy E = −Σ s_i s_j − field Σ s_i, whatever the edges' weights, and
the weight exp(−E / T).

    python ising.py network.txt [field]
"""

import sys

import numpy as np
from scipy.special import entr

import loopy_dist as ld

SPIN = np.array([[1.0], [-1.0]])  # by state, with an axis for the grid
PRODUCT = SPIN[:, None] * SPIN  # by the states of an edge's two ends


def ising(graph, temperatures, field=0.0, **options):
    """The `Solution` at these temperatures. ``options`` go to `solve`.

    It has the ``magnetization``, ``energy`` and ``free_energy`` per node, and the ``correlation``
    <s_i s_j> per edge. With no field, they belong to the state in which the spins point up, where
    there is one. The time doubles with each spin in a piece, so dense graphs need a
    ``max_neighborhood``, such as 16. A node with more neighbors than that then ignores its loops.
    """
    return ld.solve(Ising(field), graph, temperatures, **{"r": 1, "tol": 1e-10} | options)


class Ising(ld.Model):
    """A message is the effective field h on its sender: spin s has a probability ∝ exp(h s)."""

    grid_name = "temperature"

    def __init__(self, field=0.0):
        self.field = float(field)

    def start(self, temperature):
        if (temperature <= 0).any():
            raise ValueError(f"temperatures must be above 0, not {temperature.min():g}")
        # An ordered start finds the ordered state. From 0, messages could stay at 0.
        return np.full(len(temperature), -1.0 if self.field < 0 else 1.0)

    def update(self, neighborhoods, temperature):
        fields = field_of(piece_sums(neighborhoods, temperature))
        return self.field / temperature + neighborhoods.reduce(np.add, fields)

    def observe(self, neighborhoods, temperature):
        magnetization = np.tanh(self.update(neighborhoods, temperature))
        sums, cavity, pairs = self.marginals(neighborhoods, temperature)
        at_centre = 1.0 * (neighborhoods.edges[:, :1] == -1)
        bonds = at_centre * correlations(neighborhoods, pairs)
        bonds = neighborhoods.reduce(np.add, np.add.reduceat(bonds, neighborhoods.edge_start[:-1]))

        # The Bethe free energy, with pieces in place of edges: see docs/own-models.md.
        edges = np.diff(neighborhoods.edge_start)[:, None]
        share = np.add.reduceat(at_centre, neighborhoods.edge_start[:-1]) / (2 * edges)
        of_members = divergence((SPIN * pairs).sum(axis=(1, 2)), neighborhoods.messages)
        of_piece = np.log((chances(cavity) * sums).sum(axis=1)) + edges / temperature
        of_piece += np.add.reduceat(of_members, neighborhoods.member_start[:-1])
        of_piece += divergence(np.tanh(cavity + field_of(sums)), cavity)
        log_z = entropy(magnetization) + neighborhoods.reduce(np.add, share * of_piece)
        return {
            "magnetization": magnetization,
            "energy": -bonds / 2 - self.field * magnetization,
            "free_energy": -temperature * log_z - self.field * magnetization,
        }

    def observe_edges(self, neighborhoods, temperature):
        *_, pairs = self.marginals(neighborhoods, temperature)
        return {"correlation": correlations(neighborhoods, pairs)}

    def marginals(self, neighborhoods, temperature):
        """The pieces' sums and cavity fields, and each member's joint chances with its centre."""
        sums = piece_sums(neighborhoods, temperature)
        cavity = neighborhoods.reduce_others(np.add, field_of(sums), self.field / temperature)
        centre = np.repeat(chances(cavity), np.diff(neighborhoods.member_start), axis=0)
        pairs = centre[:, :, None] * piece_sums(neighborhoods, temperature, by_member=True)
        return sums, cavity, pairs / pairs.sum(axis=(1, 2), keepdims=True)


def piece_sums(neighborhoods, temperature, by_member=False):
    """Each piece's sum over its spins, (pieces, 2, points). A satisfied edge has the factor 1."""
    factors = np.exp((PRODUCT - 1) / temperature)
    sums = neighborhoods.sum_states(chances(neighborhoods.messages), factors, by_member)
    # All fields have one sign, so only the smaller sum can underflow, and by then the centre's spin
    # is certain to 300 digits.
    return np.maximum(sums, 1e-300)


def correlations(neighborhoods, pairs):
    """For each edge, <s s'> of the centre and the edge's second end."""
    first_member = np.repeat(neighborhoods.member_start[:-1], np.diff(neighborhoods.edge_start))
    return (PRODUCT * pairs).sum(axis=(1, 2))[first_member + neighborhoods.edges[:, 1]]


def chances(field):
    """Those of a spin's two states in a field: (spins, 2, points)."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-2 * SPIN * field[:, None]))


def field_of(sums):
    """The field that gives the two states these weights."""
    return np.log(sums[:, 0] / sums[:, 1]) / 2


def entropy(mean):
    """That of a spin with this mean."""
    up = np.clip((1 + mean) / 2, 0, 1)
    return entr(up) + entr(1 - up)


def divergence(mean, field):
    """The Kullback-Leibler divergence of a spin with this mean from one in this field."""
    return np.logaddexp(field, -field) - field * mean - entropy(mean)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    grid = np.linspace(0.5, 12, 24)
    solution = ising(sys.argv[1], grid, *map(float, sys.argv[2:]), max_neighborhood=16)
    print(solution)
    for row in zip(
        grid, solution.magnetization, solution.energy, solution.free_energy, strict=True
    ):
        print("T = {:4.1f}   m = {:.6f}   E/n = {:.6f}   F/n = {:.6f}".format(*row))
