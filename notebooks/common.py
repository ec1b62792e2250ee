"""What the notebooks share: their settings and their networks. See README.md here."""

import os
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np

import loopy_dist as ld

DATA = os.environ.get("LOOPY_DIST_DATA")
FIGURES = os.environ.get("LOOPY_DIST_FIGURES")
SMALL = bool(os.environ.get("LOOPY_DIST_SMALL"))


def team_network(people, teams, largest_team, seed=0):
    """Random teams whose members all know each other. Some people join many teams."""
    random = np.random.default_rng(seed)
    activity = random.lognormal(sigma=0.7, size=people)
    sizes = np.minimum(1 + random.geometric(0.5, teams), largest_team)
    members = random.choice(people, sizes.sum(), p=activity / activity.sum()).tolist()
    ends = np.cumsum(sizes)
    graph = nx.Graph()
    for start, end in zip(ends - sizes, ends, strict=True):
        graph.add_edges_from(combinations(sorted(set(members[start:end])), 2))
    return ld.read_graph(graph).largest_component()


def paper_networks(folder=DATA):
    """The paper's two networks by name, or with no folder two generated ones in their place."""
    if folder is None:
        people = 600 if SMALL else 4000
        return {
            "Generated, large teams": team_network(people, people * 2 // 3, 10),
            "Generated, small teams": team_network(people, people * 2 // 3, 4),
        }
    files = {"Coauthorship (cond-mat)": "cond-mat.net", "PGP": "PGPgiantcompo.graph"}
    return {
        name: ld.read_graph(Path(folder) / file, weight=None).largest_component()
        for name, file in files.items()
    }


def keep(figure, name):
    if FIGURES is not None:
        figure.savefig(Path(FIGURES) / name, dpi=130)
