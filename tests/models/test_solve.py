"""Convergence, mistakes in a model, and the result."""

import networkx as nx
import numba
import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import loopy_dist as ld
from loopy_dist.cli import main
from tests.models.support import LOOPY, Percolation

RING = nx.cycle_graph(12)


class Map(ld.Model):
    """On a ring, each message follows m → step(m, x)."""

    def __init__(self, step, first):
        self.step, self.first = step, first

    def start(self, x):
        return np.full(len(x), self.first)

    def update(self, batch, x):
        return self.step(batch.reduce(np.add, batch.messages), x)

    def observe(self, batch, x):
        return {"message": batch.reduce(np.add, batch.messages) / 2}


@pytest.mark.parametrize(
    ("step", "first", "grid", "fixed"),
    [
        (lambda m, x: x * m + 1 - x, 0.99, [0.1, 0.9, 0.995, -0.9], 1),
        (lambda m, x: m - x * m**2, 0.5, [1.0], 0),
        (lambda m, x: np.tanh(x * m), 1e-12, [2.0], 0.957504),
    ],
    ids=["geometric", "critical", "leaving an unstable point"],
)
def test_small_steps_do_not_pass_for_convergence(step, first, grid, fixed):
    found = ld.solve(Map(step, first), RING, grid, tol=3e-3, max_sweeps=20_000)
    assert found.converged.all()
    assert_allclose(found.message, fixed, rtol=0, atol=3e-3)


def test_an_oscillation_is_flagged_however_small_and_damping_ends_it():
    model = Map(lambda m, x: x - m, 0.0)
    with pytest.warns(ld.ConvergenceWarning):
        found = ld.solve(model, RING, [1.0, 1e-9], max_sweeps=40)
    assert not found.converged.any() and "damping" in repr(found)
    assert_allclose(ld.solve(model, RING, [1.0], damping=0.3).message, 0.5, atol=1e-6)


def faulty(method, function):
    return type("Faulty", (Percolation,), {method: lambda self, *given: function(*given)})()


def ones(batch, x):
    return np.ones((len(batch), len(x)))


@ld.kernel
def beyond(values):
    return values[len(values)]


@pytest.mark.parametrize(
    ("method", "function", "words"),
    [
        ("start", lambda x: [0.5], r"returned shape \(1,\), and must return \(2,\)"),
        ("update", lambda b, x: b.reduce(np.prod, b.messages), "raised.*function of two terms"),
        ("update", lambda b, x: b.reduce(np.subtract, b.weights.cumsum(), 0), "raised.*commut"),
        ("start", lambda x: np.zeros((len(x), 3)), r"returned shape \(2, 3\)"),
        ("start", lambda x: np.zeros((0, len(x))), "returned an empty message"),
        ("update", lambda b, x: None, "must return an array of numbers, not None"),
        ("update", lambda b, x: ones(b, x).T, r"returned shape \(1, \d+\)"),
        ("update", lambda b, x: 1j * ones(b, x), "returned complex.*start must"),
        ("update", lambda b, x: ones(b, x) * np.where(x > 0.5, np.nan, 1), "returned nan.*0.75"),
        (
            "update",
            lambda b, x: {}["key"],
            r'raised KeyError(?s:.*)test_solve.py.*\n.*\{\}\["key"\]',
        ),
        ("update", lambda b, x: b.messages.fill(0), "raised ValueError.*read-only"),
        ("update", lambda b, x: b.reduce(np.maximum, b.messages), ".*needs `initial`"),
        ("update", lambda b, x: b.reduce(np.outer, b.messages, 1), ".*must return what it takes"),
        ("update", lambda b, x: numba.njit(lambda x: x.nothing)(x), "raised TypingError"),
        ("update", lambda b, x: beyond(x), "raised IndexError"),
        ("update", lambda b, x: b.reduce_others(np.add, b.messages), ".*needs whole neighborhoods"),
        ("update", lambda b, x: b.sum_states(b.messages, x), r".*weights of shape \(\d+, q, "),
        ("start_each", lambda i, j, random, x: random.T, r"returned shape \(1, \d+\)"),
        ("observe_edges", lambda b, x: {"m": ones(b, x)}, r"\(for 'm'\) returned shape"),
        ("observe_edges", lambda b, x: {"giant": b.messages}, ".*has another like it"),
        ("observe_edges", lambda b, x: {"source": b.messages}, ".*the values on edges need"),
        ("observe", ones, "must return a dict"),
        ("observe", lambda b, x: {"m": x}, r"\(for 'm'\) returned shape"),
        ("observe", lambda b, x: {f"m{len(x)}": ones(b, x)}, "must always return the same names"),
        ("observe", lambda b, x: dict.fromkeys("mM", ones(b, x)), ".*differ only in case"),
        *[
            ("observe", lambda b, x, name=name: {name: ones(b, x)}, "returned the name")
            for name in ["a/b", "_contents", "local_m", "check_m", "node", "", 3]
        ],
    ],
)
def test_a_mistake_is_named_before_a_store_is_made(method, function, words, tmp_path):
    with pytest.raises(ld.InputError, match=rf"Faulty\.{method} {words}"):
        ld.solve(faulty(method, function), LOOPY, [0.25, 0.75], store=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"global_sums": ["giant"]}, "global_sums must be a dict"),
        ({"global_sums": {"giant": "one"}}, r"global_sums\['giant'\] must.* numbers, not str"),
        ({"global_sums": {"small": 0}}, "summands must return the terms of the global sum 'small'"),
        ({"global_sums": {"giant": [0, 0]}}, r"summands \(for 'giant'\) returned shape"),
        ({"grid_name": "a b"}, "grid_name is the name 'a b'"),
        ({"grid_name": "giant"}, "grid_name is the name 'giant', and has another like it"),
    ],
)
def test_a_wrong_declaration_is_named(attributes, words):
    with pytest.raises(ld.InputError, match=rf"Faulty\.{words}"):
        ld.solve(type("Faulty", (Percolation,), attributes)(), RING, [0.5])


def test_no_observable_can_hide_an_attribute():
    found = ld.solve(Percolation(), RING, [0.5])
    for name in {name for name in dir(found) if name[0] != "_"} - {"giant"}:
        with pytest.raises(ld.InputError, match="returned the name"):
            ld.solve(faulty("observe", lambda b, x, name=name: {name: ones(b, x)}), RING, [0.5])


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (Percolation, {}, r"pass Percolation\(\.\.\.\)"),
        (RING, {}, "must derive from loopy_dist.Model"),
        (Percolation(), {"damping": 1}, "damping must be"),
        (Percolation(), {"seed": -1}, "seed must be"),
        (Percolation(), {"edges": True}, "needs a model with the method observe_edges"),
        (Percolation(), {"r": 1}, "a single edge only at r=0"),
    ],
)
def test_bad_arguments(model, options, words):
    with pytest.raises(ld.InputError, match=words):
        ld.solve(model, LOOPY, [0.5], **options)


def test_a_late_failure_ends_the_run_wherever_it_is(processes, tmp_path):
    class Unsendable(Exception):
        def __reduce__(self):
            raise TypeError

    def step(m, x):
        if (m > 2).any():
            raise Unsendable("too far")
        return m + 1

    words = r"Map\.update raised Unsendable: too far"
    for client in (None, processes):
        with pytest.raises(ld.RunError, match=words):
            ld.solve(Map(step, 0.0), RING, [1.0], client=client, blocks=2)
    run = ld.submit(ld.solve, Map(step, 0.0), RING, [1.0], client=processes, store=tmp_path / "run")
    with pytest.raises(ld.RunError, match=words):
        run.result()
    assert run.status()["state"] == "failed"
    with pytest.raises(ld.RunError, match="returned inf at the grid value 3"):
        ld.solve(Map(lambda m, x: np.where(m > 8, np.inf, m * x), 1.0), RING, [0.5, 3.0])


def test_a_job_that_is_too_large_is_refused_with_advice(monkeypatch):
    class Ones(Percolation):
        def update(self, batch, x):
            return ones(batch, x)

        def observe(self, batch, x):
            return {"one": ones(batch, x)}

    monkeypatch.setattr("loopy_dist.engine.workers.free_memory", lambda: 5e7)
    with pytest.raises(ld.InputError, match="use r=0, or keep r=1 with max_neighborhood"):
        ld.solve(Ones(), nx.wheel_graph(3000), [0.5], r=1)


def test_a_graph_without_edges():
    found = ld.solve(Percolation(), nx.empty_graph(3), [0.5], blocks=2)
    assert found.giant.tolist() == [0] and found.converged.all() and found.local_giant is None


def test_a_solution_is_saved_loaded_and_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = ld.solve(Percolation(), LOOPY, [0.4, 0.8], local=[7, 2], store="run.zarr")
    assert "Percolation, observing giant" in repr(found) and "not measured" in repr(found)
    found.save("saved.zarr")
    for other in (ld.load("run.zarr"), ld.load("saved.zarr"), ld.Run("run.zarr").result()):
        assert isinstance(other, ld.Solution) and repr(other) == repr(found)
        assert_array_equal(other.local_giant, found.local_giant)
        assert other.to_xarray().equals(found.to_xarray())
    dataset = xarray.open_zarr("saved.zarr")
    assert dataset.local_giant.sel(node=2, grid=0.8) == found.local_giant[1, 1]
    run = CliRunner().invoke(main, ["export", "run.zarr", "--plot", "giant.png"])
    header, first, _ = run.stdout.splitlines()
    assert header == "grid,giant,converged,sweeps" and float(first.split(",")[1]) == found.giant[0]
    assert (tmp_path / "giant.png").exists()


class TinyPercolation(ld.Model):
    """Messages are in units of 1e-8."""

    def start(self, p):
        return 0

    def update(self, neighborhoods, p):
        return 1e-8 * neighborhoods.reduce(np.multiply, 1 - p + p * 1e8 * neighborhoods.messages)

    def observe(self, neighborhoods, p):
        return {"giant": 1 - 1e8 * self.update(neighborhoods, p)}


def test_tiny_messages_do_not_pass_for_converged():
    found = ld.solve(TinyPercolation(), nx.random_regular_graph(3, 50, seed=0), [0.45, 0.55])
    np.testing.assert_allclose(found.giant, [0, 1 - (0.45 / 0.55) ** 3], atol=1e-5)


def test_submit_takes_keywords(processes, tmp_path):
    job = {"model": Percolation(), "graph": nx.cycle_graph(5), "grid": [0.5]}
    run = ld.submit(ld.solve, **job, client=processes, store=tmp_path)
    assert run.result().giant == ld.solve(**job).giant
