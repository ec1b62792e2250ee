"""The Ising model on a network with loops, by message passing on neighborhoods.

After A. Kirkley, G. T. Cantwell and M. E. J. Newman, Science Advances 7, eabf1211 (2021).
A state of the spins has the weight exp((Σ s_i s_j + field Σ s_i) / T), whatever the edges' weights.

    python ising.py network.txt [field]
"""

import sys

import numpy as np

import loopy_dist as ld

MOST_SPINS = 22  # in one piece of a neighborhood, whose states are all summed


def ising(graph, temperatures, field=0.0, **options):
    """The `Solution`, with a ``magnetization`` per temperature. ``options`` go to `solve`.

    With no field, it is that of the state in which the spins point up, where there is one.
    The time doubles with each spin in a piece, so dense graphs need a ``max_neighborhood``, such
    as 16. A node with more neighbors than that then ignores its loops.
    """
    return ld.solve(Ising(field), graph, temperatures, **{"r": 1, "tol": 1e-10} | options)


class Ising(ld.Model):
    """A message is the effective field h on its sender: spin s has a probability ∝ exp(h s)."""

    def __init__(self, field=0.0):
        self.field = float(field)

    def start(self, temperature):
        if (temperature <= 0).any():
            raise ValueError(f"temperatures must be above 0, not {temperature.min():g}")
        # An ordered start finds the ordered state. From 0, messages could stay at 0.
        return np.full(len(temperature), -1.0 if self.field < 0 else 1.0)

    def update(self, neighborhoods, temperature):
        spins = np.diff(neighborhoods.member_start).max(initial=0)
        if spins > MOST_SPINS:
            raise ValueError(
                f"a piece of a neighborhood has {spins} spins, too many to sum over: "
                f"use max_neighborhood=16, or at most {MOST_SPINS}"
            )
        with np.errstate(over="ignore"):
            up = 1 / (1 + np.exp(-2 * neighborhoods.messages))
            down = 1 / (1 + np.exp(2 * neighborhoods.messages))
        most_edges = np.diff(neighborhoods.edge_start).max(initial=0)
        penalty = np.exp(-2 * np.arange(most_edges + 1) / temperature[:, None])
        sums = partition_functions(
            up,
            down,
            penalty,
            neighborhoods.edges,
            neighborhoods.member_start,
            neighborhoods.edge_start,
            spins,
        )
        # All fields have one sign, so only the smaller sum can underflow, and by then the centre's
        # spin is certain to 300 digits.
        if_up, if_down = np.log(np.maximum(sums, 1e-300))
        return self.field / temperature + neighborhoods.reduce(np.add, (if_up - if_down) / 2)

    def observe(self, neighborhoods, temperature):
        return {"magnetization": np.tanh(self.update(neighborhoods, temperature))}


@ld.kernel(boundscheck=False)
def partition_functions(up, down, penalty, edges, member_start, edge_start, most_spins):
    """Each piece's sum over its states, with the centre up and down: (2, pieces, points).

    ``penalty[point, k]`` is the weight of ``k`` edges between opposite spins. In a state, bit
    ``m`` is set if member ``m`` is opposite to the centre.
    """
    pieces, points = len(member_start) - 1, len(penalty)
    sums = np.empty((2, pieces, points))
    opposed = np.empty(1 << most_spins, np.int64)
    chance = np.empty(1 << most_spins)
    for piece in range(pieces):
        first, spins = member_start[piece], member_start[piece + 1] - member_start[piece]
        count_opposed(edges[edge_start[piece] : edge_start[piece + 1]], spins, opposed)
        last = (1 << spins) - 1
        for point in range(points):
            chance[0] = 1.0  # of each state, by the messages alone, if the centre is up
            for spin in range(spins):
                for state in range(1 << spin):
                    chance[state + (1 << spin)] = chance[state] * down[first + spin, point]
                    chance[state] *= up[first + spin, point]
            if_up = if_down = 0.0
            for state in range(last + 1):
                if_up += penalty[point, opposed[state]] * chance[state]
                if_down += penalty[point, opposed[state]] * chance[last - state]
            sums[0, piece, point], sums[1, piece, point] = if_up, if_down
    return sums


@ld.kernel(boundscheck=False)
def count_opposed(edges, spins, opposed):
    """Set ``opposed[state]`` to the number of edges between opposite spins."""
    opposed[0] = 0
    for spin in range(spins):
        degree = earlier = 0
        for edge in range(len(edges)):
            low, high = edges[edge, 0], edges[edge, 1]
            degree += low == spin or high == spin
            if high == spin and low >= 0:
                earlier |= 1 << low
        for state in range(1 << spin):
            # Flipping this spin opposes its edges, but mends those to neighbors that are flipped.
            change, flipped = degree, state & earlier
            while flipped:
                change, flipped = change - 2, flipped & (flipped - 1)
            opposed[state + (1 << spin)] = opposed[state] + change


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    grid = np.linspace(0.5, 12, 24)
    solution = ising(sys.argv[1], grid, *map(float, sys.argv[2:]), max_neighborhood=16)
    print(solution)
    for row in zip(solution.grid, solution.magnetization, strict=True):
        print("T = {:4.1f}   m = {:.6f}".format(*row))
