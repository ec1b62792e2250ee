"""Timed runs of the spectral methods and their rivals, for `benchmarks.methods`."""

import math
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from dask.system import cpu_count
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

import loopy_dist as ld
from benchmarks.harness import sized
from benchmarks.internals import chebyshev_moments, sum_series, terms_needed

CORES = cpu_count()
# A run is repeated until its times add up to so many seconds, and the least time counts.
_REPEAT_SECONDS, _MOST_REPEATS = 1.0, sized(3, 1)


class Trial(NamedTuple):
    method: str
    setting: str
    seconds: float
    error: float  # Σ|ρ − ρ_reference| / Σρ_reference
    extrapolated: bool = False  # the time is scaled up from a part of the job


@dataclass(frozen=True)
class Case:
    adjacency: sp.csr_array
    kind: str
    x: np.ndarray
    eta: float = 0.05

    @property
    def z(self) -> np.ndarray:
        return self.x + 1j * self.eta

    def sparse(self) -> sp.csr_array:
        if self.kind == "laplacian":
            return sp.csr_array(laplacian(self.adjacency.copy()))
        return self.adjacency

    def bounds(self) -> tuple[float, float]:
        """An interval that holds the spectrum and is 1% wider, as the one that our KPM takes."""
        matrix = self.sparse()
        shift = 2 * abs(matrix).sum(axis=1).max()  # eigsh's tolerance is relative, and fails at 0
        shifted = matrix + shift * sp.eye_array(matrix.shape[0])
        low, high = np.sort(eigsh(shifted, 2, which="BE", tol=1e-5)[0]) - shift
        margin = 0.005 * (high - low)
        return low - margin, high + margin

    def scaled_z(self, low: float, high: float) -> np.ndarray:
        """The grid, in the units in which the interval from ``low`` to ``high`` is [−1, 1]."""
        return (2 * self.z - high - low) / (high - low)

    def solve(self, **options: Any) -> tuple[ld.Spectrum, float]:
        """The result and its wall time, with planning: a fresh graph remembers no cut."""
        times: list[float] = []
        while sum(times) < _REPEAT_SECONDS and len(times) < _MOST_REPEATS:
            graph, start = ld.read_graph(self.adjacency), time.perf_counter()
            result = ld.spectral_density(
                graph, self.x, eta=self.eta, matrix=self.kind, progress=False, **options
            )
            times.append(time.perf_counter() - start)
        return result, min(times)

    def trial(self, reference: np.ndarray, method: str, **options: Any) -> Trial:
        result, seconds = self.solve(method=method, **options)
        return Trial(result.method, describe(options), seconds, error_of(result.density, reference))

    def density_of(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.array([-(1 / (z - eigenvalues)).mean().imag / np.pi for z in self.z])


def describe(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in options.items()) or "default"


def error_of(density: np.ndarray, reference: np.ndarray) -> float:
    return float(abs(density - reference).sum() / reference.sum())


def compile_kernels() -> None:
    graph = nx.to_scipy_sparse_array(nx.powerlaw_cluster_graph(sized(3000, 60), 3, 0.5, seed=0))
    for options in (
        *({"r": r} for r in (0, 1, 2)),
        *({"method": method} for method in ("auto", "exact", "regions")),
        {"region_size": 50},
        *({"vectors": vectors, "tol": tol} for vectors in (8, 64 * CORES) for tol in (1e-2, 1e-9)),
    ):
        ld.spectral_density(graph, [0.5], eta=2.0, progress=False, **options)


def quickest_kpm(case: Case, reference: np.ndarray, error: float) -> Trial:
    """KPM within ``error``, with the series' length and the number of vectors tuned for it.

    A short series is fast but biased, so tolerances are tried from loose to tight. Of a search,
    only the winning run's time counts.
    """
    best, fewest, factors = None, 8 * CORES, sized((64, 32, 16, 4), (4,))
    for tol in sorted({min(0.4, factor * error) for factor in factors}, reverse=True):
        vectors, before = fewest, math.inf
        while True:
            result, seconds = case.solve(vectors=vectors, tol=tol)
            found = error_of(result.density, reference)
            trial = Trial("kpm", describe({"vectors": vectors, "tol": tol}), seconds, found)
            is_biased = found > max(1.3 * error, 0.85 * before)  # more vectors hardly helped
            if found <= error or vectors >= 64 * fewest or is_biased:
                break
            more = fewest * math.ceil(vectors / fewest * min(4, (found / error) ** 2))
            if best and best.error <= error and seconds * more / vectors > best.seconds:
                break
            vectors, before = more, found
        if best is None or (found > error, seconds) < (best.error > error, best.seconds):
            best = trial
        if best.error <= error and vectors == fewest:  # a longer series can only be slower
            break
    return best


def shared_vector_densities(case: Case, vectors: int, tol: float) -> tuple[np.ndarray, float]:
    """Every node's density by KPM with random vectors that all nodes share, and the wall time.

    The mean of ``v_i (T_n v)_i`` is node i's moment. The spectrum's bounds are not timed.
    """
    low, high = case.bounds()
    z = case.scaled_z(low, high)
    terms = int(terms_needed(z, tol))
    weights = np.float32(sum_series(np.eye(terms), z).imag * -2 / np.pi / (high - low))
    moments = chebyshev_moments(case.adjacency, case.kind, (low, high), terms)
    next(islice(moments(0), 1, None))  # to compile

    def summed(seeds: np.ndarray) -> np.ndarray:
        """The moments of some bundles of vectors, added up and then turned into densities."""
        total = np.zeros((terms, case.adjacency.shape[0]), np.float32)
        for seed in seeds:
            for row, moment in zip(total, moments(seed), strict=True):
                row += moment
        return total.T @ weights

    start, bundles = time.perf_counter(), vectors // 16
    with ThreadPoolExecutor(CORES) as pool:
        densities = sum(pool.map(summed, np.array_split(np.arange(bundles), CORES))) / bundles
    return densities, time.perf_counter() - start


def kwant_densities(
    python: Path, case: Case, vectors: int, tol: float, local: bool = False
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each vector's density, its row if ``local``, and the wall time with a process per core.

    kwant is given our bounds and our number of moments, and is timed on the moments alone.
    """
    low, high = case.bounds()
    terms = int(terms_needed(case.scaled_z(low, high), tol))
    script, kind = Path(__file__).with_name("kwant_moments.py"), "local" if local else "total"
    single = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sp.save_npz(folder / "matrix.npz", sp.csr_matrix(case.sparse()))
        common = [python, script, folder / "matrix.npz", low, high, terms, -(-vectors // CORES)]
        commands = [[*common, core, kind, folder / f"{core}.npz"] for core in range(CORES)]
        processes = [subprocess.Popen(list(map(str, one)), env=single) for one in commands]
        if any(codes := [process.wait() for process in processes]):
            raise RuntimeError(f"kwant failed with exit codes {codes}")
        parts = [dict(np.load(folder / f"{core}.npz")) for core in range(CORES)]
    low, high = parts[0]["bounds"]
    moments = np.ascontiguousarray(np.hstack([part["moments"] for part in parts]))
    scaled = sum_series(moments / moments[0], case.scaled_z(low, high))
    rows = np.concatenate([part["rows"] for part in parts])
    return -scaled.imag * 2 / (high - low) / np.pi, rows, max(float(p["seconds"]) for p in parts)


def lapack_seconds(case: Case, nodes: int, eigenvectors: bool) -> float:
    """Time a dense eigensolver on the first ``nodes`` rows, and scale by the cube of the size."""
    dense = case.sparse()[:nodes, :nodes].toarray()
    start = time.perf_counter()
    scipy.linalg.eigh(dense, eigvals_only=not eigenvectors, driver="evd", overwrite_a=True)
    return (time.perf_counter() - start) * (case.adjacency.shape[0] / len(dense)) ** 3


def long_reference(case: Case, path: Path, samples: float) -> tuple[np.ndarray, float]:
    """The density and its own expected error, kept at ``path``.

    From dense eigenvalues, or from KPM with ``samples`` random numbers that no trial shares.
    """
    if not path.exists():
        nodes = case.adjacency.shape[0]
        if nodes <= 7000:
            density, noise = case.density_of(np.linalg.eigvalsh(case.sparse().toarray())), 0.0
        else:
            result, _ = case.solve(vectors=16 * math.ceil(samples / nodes / 16), seed=12345)
            density = result.density
            noise = math.sqrt(2 / np.pi) * result.stderr.sum() / density.sum()
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, density=density, noise=noise)
    with np.load(path) as kept:
        return kept["density"], float(kept["noise"])
