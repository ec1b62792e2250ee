"""Matrices on which regions lose many loops, and on which KPM looks costly."""

from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree


class Case(NamedTuple):
    matrix: sp.csr_array
    x: np.ndarray
    eta: float | np.ndarray = 0.05


def from_edges(tails, heads, nodes=None):
    nodes = nodes or 1 + max(tails.max(), heads.max())
    keep = tails != heads
    half = sp.coo_array((np.ones(keep.sum()), (tails[keep], heads[keep])), (nodes, nodes))
    return sp.csr_array((half + half.T) > 0).astype(float)


def laplacian(matrix):
    return sp.csr_array(sp.diags_array(matrix.sum(axis=1)) - matrix)


def with_impurity(matrix, size=1000.0):
    return sp.csr_array(matrix + sp.coo_array(([size], ([0], [0])), matrix.shape))


def with_disorder(matrix, width, random):
    return sp.csr_array(matrix + sp.diags_array(random.uniform(-width, width, matrix.shape[0])))


def with_deep_levels(matrix, count, depth):
    """Attached to the first ``count`` nodes. So many rows cannot be capped."""
    hops = sp.eye_array(matrix.shape[0], count)
    return sp.block_array([[matrix, hops], [hops.T, -depth * sp.eye_array(count)]], format="csr")


def with_hub(matrix, degree, random):
    nodes = matrix.shape[0]
    ends = random.choice(nodes, degree, replace=False)
    return matrix.maximum(from_edges(np.zeros(degree, int), ends, nodes))


def with_leaves(matrix, mean, random):
    nodes = matrix.shape[0]
    stems = np.repeat(np.arange(nodes), random.poisson(mean, nodes))
    tails, heads = sp.triu(matrix).tocoo().coords
    return from_edges(np.r_[tails, stems], np.r_[heads, nodes + np.arange(len(stems))])


def subdivided(matrix, sites=1):
    """With a chain of ``sites`` nodes on each edge."""
    tails, heads = sp.triu(matrix).tocoo().coords
    inner = matrix.shape[0] + np.arange(sites * len(tails)).reshape(sites, -1)
    chains = np.vstack([tails, inner, heads])
    return from_edges(chains[:-1].ravel(), chains[1:].ravel())


def _cells_and_neighbors(side, dimensions):
    cells = np.arange(side**dimensions).reshape((side,) * dimensions)
    return cells.ravel(), [np.roll(cells, 1, axis).ravel() for axis in range(dimensions)]


def cubic(side, dimensions=3):
    cells, neighbors = _cells_and_neighbors(side, dimensions)
    return from_edges(np.tile(cells, dimensions), np.concatenate(neighbors))


def diamond(side, dimensions=3):
    """Periodic, with two sites in a cell. In two dimensions it is the honeycomb."""
    cells, neighbors = _cells_and_neighbors(side, dimensions)
    return from_edges(np.tile(cells, dimensions + 1), len(cells) + np.r_[cells, *neighbors])


def groups(count, size, inside, between, random):
    nodes = count * size
    tails = random.integers(nodes, size=int(nodes * inside / 2))
    heads = tails // size * size + random.integers(size, size=len(tails))
    across = random.integers(nodes, size=(2, int(nodes * between / 2)))
    return from_edges(np.r_[tails, across[0]], np.r_[heads, across[1]], nodes)


def polygons(nodes, sides, each, random):
    """Every node is in ``each`` random cycles of one length."""
    rings = np.vstack(
        [
            random.permutation(nodes)[: nodes // sides * sides].reshape(-1, sides)
            for _ in range(each)
        ]
    )
    return from_edges(rings.ravel(), np.roll(rings, 1, axis=1).ravel(), nodes)


def geometric(nodes, degree, dimensions, random):
    ball = {2: np.pi, 3: 4 * np.pi / 3}[dimensions]
    radius = (degree / nodes / ball) ** (1 / dimensions)
    pairs = KDTree(random.random((nodes, dimensions))).query_pairs(radius, output_type="ndarray")
    return from_edges(*pairs.T, nodes)


def power_law(nodes, degree, exponent, random):
    weights = np.arange(1, nodes + 1) ** (-1 / (exponent - 1))
    ends = random.choice(nodes, (2, int(nodes * degree / 2)), p=weights / weights.sum())
    return from_edges(*ends, nodes)


def twins():
    return sp.kron(nx.adjacency_matrix(nx.gnm_random_graph(3000, 4500, seed=0)), np.ones((2, 2)))


def chain(nodes, hopping, diagonal):
    return sp.diags_array([hopping, diagonal, hopping], offsets=[-1, 0, 1], shape=(nodes, nodes))


def with_weak_leaves(matrix):
    leaves = 0.01 * sp.kron(sp.eye_array(matrix.shape[0]), np.ones((1, 2)))
    return sp.block_array([[matrix, leaves], [leaves.T, None]])


def subdivided_cliques():
    graph = nx.Graph()
    for clique in np.random.default_rng(0).permutation(np.arange(12_000) // 2).reshape(-1, 4):
        graph.add_edges_from(nx.complete_graph(set(clique.tolist())).edges)
    incidence = nx.incidence_matrix(graph)
    return sp.block_array([[None, incidence], [incidence.T, None]])


def hidden_loops():
    """Other nodes, or a lone eigenvalue, make the lost loops hard to see in the structure."""
    ladder = nx.cartesian_product(nx.gnm_random_graph(5000, 7500, seed=0), nx.path_graph(2))
    return {
        "a lone eigenvalue": nx.laplacian_matrix(nx.gnm_random_graph(1500, 22_000, seed=0)),
        "chordless loops": nx.laplacian_matrix(ladder),
        "weak leaves": with_weak_leaves(twins()),
        "a weak band": sp.block_diag([twins(), chain(10_000, 0.01, 10.0)]),
        "a large band off the grid": sp.block_diag([twins(), chain(30_000, 1.0, 14.0)]),
        "subdivided cliques": subdivided_cliques(),
    }


def known_cases():
    """Each fooled a guess from the cut's structure, by 3% to 14%."""
    random, wide = np.random.default_rng(0), np.linspace(-4, 4, 64)
    modular = with_hub(groups(100, 400, 6, 0.5, random), 300, random)
    pentagons = with_leaves(polygons(30_000, 5, 2, random), 1, random)
    return {
        "groups": Case(laplacian(modular), np.linspace(0, 2, 64)),
        "diamond with bond sites": Case(
            with_impurity(subdivided(diamond(18))), np.linspace(-3, 3, 64)
        ),
        "diamond with leaves": Case(with_impurity(with_leaves(diamond(24), 1, random), 100), wide),
        "pentagons with leaves": Case(with_impurity(pentagons), wide),
        "diamond on two grids": Case(
            with_impurity(diamond(20)),
            np.r_[np.linspace(-4, 4, 31), np.linspace(5, 1000, 33)],
            np.repeat([0.05, 30], [31, 33]),
        ),
    }


def drawn_case(seed, nodes=40_000):
    """A name and a case, with its kind, decoration, matrix and grid all drawn from the seed."""
    random = np.random.default_rng([7, seed])
    pick, uniform = random.choice, random.uniform
    nodes, dimensions = int(nodes * uniform(0.5, 1.5)), pick([2, 3, 3])
    size, sides = pick([100, 400, 1500]), pick([3, 4, 5, 6, 8, 12])
    kinds = {
        f"groups of {size}": lambda n: groups(
            max(2, n // size), size, uniform(4, 10), uniform(0.1, 1.5), random
        ),
        f"diamond {dimensions}D": lambda n: diamond(round((n / 2) ** (1 / dimensions)), dimensions),
        f"cubic {dimensions}D": lambda n: cubic(round(n ** (1 / dimensions)), dimensions),
        f"{sides}-gons": lambda n: polygons(n, sides, pick([2, 2, 3]), random),
        f"geometric {dimensions}D": lambda n: geometric(n, uniform(6, 14), dimensions, random),
        "power law": lambda n: power_law(n, uniform(4, 8), uniform(2.2, 3), random),
    }
    name = list(kinds)[seed % len(kinds)]
    decoration = pick(["plain", "leaves", "bond sites", "hub"])
    matrix = kinds[name](nodes // {"leaves": 2, "bond sites": 3}.get(decoration, 1))
    if decoration == "leaves":
        matrix = with_leaves(matrix, uniform(0.5, 1.5), random)
    elif decoration == "bond sites":
        matrix = subdivided(matrix, pick([1, 1, 2]))
    elif decoration == "hub":
        matrix = with_hub(matrix, nodes // 50, random)
    form = pick(["laplacian", "impurity", "disorder", "two grids"])
    x, eta = np.linspace(-4, 4, pick([32, 64, 101])), pick([0.02, 0.05, 0.05, 0.1])
    label = f"{name}, {decoration}, {form}, η = {eta}"
    if form == "laplacian":
        return label, Case(laplacian(matrix), (x + 4) / 8 * pick([2, 8, 20]), eta)
    if form == "disorder":
        matrix = with_disorder(matrix, uniform(0.2, 3), random)
    if form == "two grids":  # no cap on the impurity's row can then help KPM
        x, eta = np.r_[x, np.linspace(5, 300, 16)], np.repeat([eta, 20], [len(x), 16])
    return label, Case(with_impurity(matrix, 300), x, eta)
