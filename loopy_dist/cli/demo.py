"""The ``demo`` command: a spectrum and percolation on a graph of triangles, at r = 0 and 1."""

import itertools
import os
import warnings

import click
import numpy as np
import scipy.linalg

import loopy_dist as ld
from loopy_dist.cli.output import check_picture, new_picture
from loopy_dist.compiled.ahead import expect
from loopy_dist.graph.generators import triangle_graph

_NODES = 3000  # few enough for dense eigenvalues
_X = np.linspace(-4, 4.5, 171)
_ETA = 0.1
_P = np.linspace(0.25, 0.6, 36)
_ORDERS = {0: "r = 0, blind to loops", 1: "r = 1, with triangles"}
_STYLES = {0: {"color": "C3", "linestyle": "--"}, 1: {"color": "C0"}}


def run_demo(plot: str | None, overwrite: bool) -> None:
    plot = plot or _default_name(overwrite)
    check_picture(plot, overwrite)
    expect("demo")
    graph = triangle_graph(_NODES, triangles=1, edges=2)
    click.echo(f"A random graph of {_NODES:,} nodes, each with a triangle and two plain edges.")

    densities = {r: ld.spectral_density(graph, _X, eta=_ETA, r=r).density for r in _ORDERS}
    # Single precision takes half the time, and its rounding error is far below η.
    eigenvalues = scipy.linalg.eigvalsh(graph.matrix.astype(np.float32).toarray())
    exact = (_ETA / np.pi / ((_X[:, None] - eigenvalues) ** 2 + _ETA**2)).mean(axis=1)
    # Order 0 is expected to be inaccurate, and the table below says by how much.
    with warnings.catch_warnings(action="ignore", category=ld.AccuracyWarning):
        giants = {r: ld.percolation(graph, _P, r=r).giant_fraction for r in _ORDERS}
    simulated = ld.percolation(graph, _P, method="simulation").giant_fraction

    with new_picture(plot, overwrite, (10, 3.8)) as figure:
        left, right = figure.subplots(1, 2)
        left.fill_between(_X, exact, color="0.85", label="exact")
        right.plot(_P, simulated, "o", color="0.6", markersize=4, label="simulation")
        for r, label in _ORDERS.items():
            left.plot(_X, densities[r], label=label, **_STYLES[r])
            right.plot(_P, giants[r], label=label, **_STYLES[r])
        left.set(title="Adjacency spectrum", xlabel="eigenvalue x", ylim=(0, None))
        left.set_ylabel(f"spectral density ρ(x), η = {_ETA}")
        right.set(title="Bond percolation", xlabel="edge probability p", ylabel="giant fraction S")
        left.legend()
        right.legend()
    click.echo(f"The picture is in {plot}. Errors, summed over the grid:\n")
    click.echo("       spectrum  giant fraction")
    for r in _ORDERS:
        click.echo(
            f"r = {r}{_relative_error(densities[r], exact):10.1%}"
            f"{_relative_error(giants[r], simulated):16.1%}"
        )


def _relative_error(values: np.ndarray, reference: np.ndarray) -> float:
    return np.abs(values - reference).sum() / reference.sum()


def _default_name(overwrite: bool) -> str:
    """The picture's name, with a number added if it is taken and may not be overwritten."""
    numbered = (f"loopy-dist-demo-{number}.png" for number in itertools.count(2))
    names = itertools.chain(["loopy-dist-demo.png"], numbered)
    return next(name for name in names if overwrite or not os.path.lexists(name))
