"""The graphs and calls behind tests/fixtures/stores-0.2.0.zip. They must stay as they are.

The archive has, for each name in `GRAPHS`, ``graphs/NAME.zarr``; for each in `CALLS`,
``finished/NAME.zarr`` and, unless it is a threshold, ``saved/NAME.zarr``; and for each in
`INTERRUPTED`, ``interrupted/NAME.zarr``. ``values/NAME.npz`` has `public_values` of the result that
the call returned in release 0.2.0.
"""

import json
from functools import partial

import networkx as nx
import numpy as np

import loopy_dist as ld
from tests.compatibility.support import ETA, KARATE, P, X

SIDE = 12
# An unfinished run notes its saved graph's address, and this one is the same on every machine.
TILED_URL = "memory://release-0.2.0/tiled.zarr"
T = [0.1, 0.5, 1.0]
LONG_X, LONG_P = np.linspace(-2, 3, 24), np.arange(1, 25) / 25


def lattice(side, flux=0):
    """A square lattice's matrix, with weights of 1 to 2 and a magnetic flux through each square."""
    matrix = np.zeros((side**2, side**2), complex)
    for node in range(side**2):
        row, column = divmod(node, side)
        if column + 1 < side:
            matrix[node, node + 1] = 1 + node % 5 / 4
        if row + 1 < side:
            matrix[node, node + side] = 1j ** (4 * flux * column % 4)
    matrix += matrix.conj().T
    return matrix if flux else matrix.real


def triangles():
    """45 nodes, each in two triangles. To r = 1 it is the infinite tree of triangles."""
    jumps = [-13, -9, 7, -7, 9, 13]
    cubic = {(node, (node + 1) % 30) for node in range(30)}
    cubic |= {(node, (node + jumps[node % 6]) % 30) for node in range(30)}
    edges = sorted({tuple(sorted(edge)) for edge in cubic})
    graph = nx.empty_graph(len(edges))
    graph.add_edges_from((i, j) for i in graph for j in range(i) if {*edges[i]} & {*edges[j]})
    return graph


GRAPHS = {
    "tiled": lattice(SIDE),
    "complex": lattice(5, flux=0.25),
    "tiled-complex": lattice(SIDE, flux=0.25),
}
TRIANGLES = triangles()
WITH_HEXAGON = nx.disjoint_union(TRIANGLES, nx.cycle_graph(6))
CONTACTS = nx.Graph()  # a bow tie, which r = 1 solves exactly
CONTACTS.add_weighted_edges_from(zip("abccde", "bcadec", [1, 0.5, 0.25, 1, 0.75, 0.5], strict=True))
PRESENT = {"b": 0.5, "c": 0.75}
CLUBS = {node: "low" if node < 17 else "high" for node in KARATE}


class Reach(ld.Model):
    """Bond percolation on plain edges. A message is the chance of reaching the giant cluster."""

    def start(self, p):
        return np.ones(len(p))

    def update(self, neighborhoods, p):
        return 1 - neighborhoods.reduce(np.multiply, 1 - p * neighborhoods.messages)

    def observe(self, neighborhoods, p):
        giant = self.update(neighborhoods, p)
        return {"giant": giant, "small": 1 - giant}


def power(values, t):
    return values**t


def on_tiles(**options):
    graph = ld.read_graph(TILED_URL)
    return ld.spectral_density(graph, LONG_X, eta=1.0, region_size=40, accuracy=0.1, **options)


spectrum = partial(ld.spectral_density, eta=ETA)
heat = partial(ld.matrix_function, KARATE, "heat", T, matrix="laplacian", local=True)
OUTBREAK = {"seeds": ["a"], "present": PRESENT, "weights_as": "contacts"}

# Each takes ``store=``. Those named "default" leave the choice of method to the release.
CALLS = {
    "groups-default": partial(spectrum, KARATE, X, groups=CLUBS),
    "groups-kpm": partial(spectrum, KARATE, X, groups=CLUBS, vectors=8),
    "groups-regions": partial(spectrum, KARATE, LONG_X, groups=CLUBS, region_size=34),
    "complex-default": partial(spectrum, GRAPHS["complex"], X, local=True, check=True),
    "tiles": on_tiles,
    "heat-default": heat,
    "heat-kpm": partial(heat, method="kpm"),
    "heat-regions": partial(heat, method="regions"),
    "count-default": partial(ld.matrix_function, KARATE, "count", [-1.5, 0.1, 3]),
    "callable-default": partial(ld.matrix_function, KARATE, power, [2, 3]),
    "percolation-default": partial(ld.percolation, TRIANGLES),
    "percolation-flagged": partial(ld.percolation, TRIANGLES, LONG_P, r=1, max_sweeps=8),
    "components-default": partial(ld.percolation, WITH_HEXAGON, P, local=[0, 45], max_size=3),
    "sites-default": partial(ld.percolation, TRIANGLES, [0.25, 0.75], kind="site", check=True),
    "epidemic-default": partial(
        ld.percolation, TRIANGLES, LONG_P, seeds=[0, 7], present={3: 0.5}, influence=True
    ),
    "contacts-default": partial(ld.percolation, CONTACTS, P, influence=True, **OUTBREAK),
    "contacts-simulation": partial(
        ld.percolation, CONTACTS, P, realizations=2000, local=True, **OUTBREAK
    ),
    "probabilities": partial(
        ld.percolation, CONTACTS, P, r=1, kind="site", weights_as="probabilities", seeds=["a"]
    ),
    "threshold-default": partial(ld.percolation_threshold, TRIANGLES),
    "threshold-infinite-default": partial(ld.percolation_threshold, CONTACTS),
    "threshold-karate": partial(ld.percolation_threshold, KARATE, r=0),
    "threshold-sites": partial(
        ld.percolation_threshold, TRIANGLES, r=1, kind="site", present=np.full(45, 0.8)
    ),
    "model": partial(ld.solve, Reach(), TRIANGLES, LONG_P, local=[5, 2]),
}
INTERRUPTED = [
    "groups-regions",
    "tiles",
    "heat-kpm",
    "heat-regions",
    "percolation-default",
    "epidemic-default",
    "contacts-simulation",
    "threshold-default",
    "threshold-karate",
    "model",
]

ATTRIBUTES = """method converged sweeps exact error stderr nodes
    x eta density resolvent local_density local_resolvent
    groups group_density group_resolvent group_stderr
    t trace diagonal diagonal_error
    p giant_fraction mean_cluster_size mean_cluster_size_stderr size_distribution
    local_giant_probability local_mean_cluster_size local_size_distribution
    outbreak_size outbreak_size_stderr local_infection_probability local_influence
    grid observables giant small local_giant local_small""".split()  # noqa: SIM905


def public_values(result):
    """All that a result and its check show of themselves, as arrays by name."""
    if isinstance(result, float):
        return {"threshold": np.array(result)}
    values = {name: getattr(result, name, None) for name in ATTRIBUTES}
    values |= {f"parameters.{name}": json.dumps(one) for name, one in result.parameters.items()}
    values |= {f"xarray.{name}": one.values for name, one in result.to_xarray().variables.items()}
    if result.check is not None:
        values |= {f"check.{name}": one for name, one in public_values(result.check).items()}
    # By way of a list, all kinds of text become one.
    return {name: np.array(np.asarray(v).tolist()) for name, v in values.items() if v is not None}
