"""One small job of each public function, and what it means to get its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import loopy_dist as ld
from loopy_dist.graph.generators import triangle_graph

GRAPH = triangle_graph(300)


@dataclass
class Job:
    command: str
    function: Callable
    grid: tuple[float, float, int]
    options: dict

    def run(self, graph=GRAPH, **options):
        return self.function(graph, np.linspace(*self.grid), local=True, **self.options | options)

    def submit(self, **options):
        grid = np.linspace(*self.grid)
        return ld.submit(self.function, GRAPH, grid, local=True, **self.options | options)

    def words(self, graph, *more):
        """The same job on the command line."""
        low, high, points = self.grid
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in self.options.items()]
        flags = [flag.replace("--r=", "-r") for flag in flags]
        words = self.command, graph, "--range", low, high, "--points", points, "--local"
        return [str(word) for word in (*words, *flags, *more)]

    @cached_property
    def undisturbed(self):
        """On threads in one block, and much closer to the fixed point than ``tol``."""
        return self.run(blocks=1, tol=self.options["tol"] / 100)

    def assert_right(self, found):
        wanted, tol = self.undisturbed, self.options["tol"]
        assert wanted.converged.all() and found.converged.all()

        def error(name):
            difference = np.abs(np.asarray(getattr(found, name)) - getattr(wanted, name))
            return difference.mean(axis=0) if name.startswith("local") else difference

        if self.command == "spectrum":
            bounds = dict.fromkeys(["density", "local_density"], tol * wanted.density)
        else:
            size = 10 * tol * np.maximum(wanted.mean_cluster_size, 1)
            bounds = {"mean_cluster_size": size, "local_mean_cluster_size": size}
            bounds |= dict.fromkeys(["giant_fraction", "local_giant_probability"], tol)
            bounds |= dict.fromkeys(["size_distribution", "local_size_distribution"], tol)
        for name, bound in bounds.items():
            assert (error(name) <= bound).all(), name


SPECTRUM = Job("spectrum", ld.spectral_density, (-2, 3, 4), {"eta": 0.7, "r": 1, "tol": 1e-4})
PERCOLATION = Job("percolation", ld.percolation, (0.1, 0.7, 4), {"max_size": 5, "tol": 1e-5})
