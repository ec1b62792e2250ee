"""Results with known contents, made without running a method."""

import numpy as np

import loopy_dist as ld
from loopy_dist.engine.outcome import Outcome
from loopy_dist.graph.labels import label_array

GRAPH = {"nodes": 9, "edges": 12, "components": 1, "fingerprint": ""}
LABELS = ["=1+1", "<b>bold</b>", "naïve", "NA"]
X = np.linspace(-2, 2, 5)
P = np.linspace(0, 1, 5)
LOCAL_RESOLVENT = 1 / (X + 0.1j - np.arange(4)[:, None] / 2)
RESOLVENT = LOCAL_RESOLVENT.mean(0)
DENSITY = -RESOLVENT.imag / np.pi


def flags(converged=(1, 1, 1, 1, 1), exact=False):
    return {
        "converged": np.array(converged, bool),
        "sweeps": np.arange(5) + 3,
        "exact": np.full(5, exact),
    }


def spectrum(
    *, labels=LABELS, local=LOCAL_RESOLVENT, eta=(0.1,) * 5, off=0.1, noise=0.01, **flag_options
):
    """Its density is ``1 + off`` times the check's, and its sampled nodes' 1.25 times."""
    settings = {"method": "neighborhoods", "r": 1, "max_neighborhood": None, "points": 5}
    settings |= {"x": X.tolist(), "eta": list(eta), "matrix": "laplacian", "tol": 1e-3, "seed": 0}
    check = {
        "resolvent": RESOLVENT / (1 + off),
        "stderr": noise * DENSITY / (1 + off),
        "vectors": np.array(16),
        "sampled_rows": np.array([2, 7]),
        "sampled_resolvent": LOCAL_RESOLVENT[[3, 0]] / 1.25,
    }
    outcome = Outcome(
        kind="spectrum",
        settings=settings,
        graph=GRAPH,
        points=np.arange(5),
        max_sweeps=np.full(5, 1000),
        audit=None,
        totals={"resolvent": RESOLVENT, **flags(**flag_options)},
        nodes=label_array(labels),
        rows=np.array([7, 0, 5, 2]),
        local={"local_resolvent": local},
        check=check,
    )
    return ld.Spectrum._from_outcome(outcome)


def percolation(*, off=0.02, **flag_options):
    """Its giant fraction lies ``off`` above the check's at p = 0.5. Its size diverges at 0.25."""
    giant, size = np.array([0, 0, 0.4, 0.8, 1]), np.array([1, np.inf, 3, 0.5, 0])
    distribution = np.arange(60).reshape(4, 5, 3) / 100
    check = {
        "giant_fraction": giant - off * (P == 0.5),
        "mean_cluster_size": np.array([1, 6, 3, 0.5, 0]),
        "stderr": np.full(5, 0.001),
        "mean_cluster_size_stderr": np.full(5, 0.01),
        "realizations": np.array(1000),
    }
    outcome = Outcome(
        kind="percolation",
        settings={"method": "neighborhoods", "r": 2, "p": P.tolist(), "tol": 1e-4, "points": 5},
        graph=GRAPH,
        points=np.arange(5),
        max_sweeps=np.full(5, 1000),
        audit=None,
        totals={
            "giant_fraction": giant,
            "mean_cluster_size": size,
            "size_distribution": distribution.mean(0),
            **flags(**{"converged": (1, 0, 1, 1, 1)} | flag_options),
        },
        nodes=np.array([40, 10, 30, 20]),
        rows=np.array([3, 0, 2, 1]),
        local={
            "local_giant_probability": np.tile(giant, (4, 1)),
            "local_mean_cluster_size": np.tile(size, (4, 1)),
            "local_size_distribution": distribution,
        },
        check=check,
    )
    return ld.Percolation._from_outcome(outcome)
