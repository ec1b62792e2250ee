"""The spectral methods against each other, kwant.kpm and dense LAPACK.

python -m benchmarks.methods --data DIR [--kwant PYTHON] [--references DIR] [PART ...]

picture   error against time on cond-mat, and regions against KPM as eta falls
targets   regions against KPM at equal error on cond-mat, DBLP and a random graph of triangles
hubs      what capping the hubs' rows gains and costs KPM
defaults  method="auto" on every graph, and for the Laplacians of two, against the other methods
kinds     the error of regions and neighborhoods on networks and lattices, in total and per node

Times are wall times on all cores, with planning and without compilation or reading.
"""

import argparse
import json
import logging
import subprocess
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import platformdirs
import scipy.sparse as sp

import loopy_dist as ld
from benchmarks.harness import print_table, sized
from benchmarks.internals import peak_memory, triangle_graph
from benchmarks.methods_picture import draw
from benchmarks.spectral_trials import (
    CORES,
    Case,
    Trial,
    compile_kernels,
    describe,
    error_of,
    kwant_densities,
    lapack_seconds,
    long_reference,
    quickest_kpm,
    shared_vector_densities,
)

LAPLACIAN_X, ADJACENCY_X = np.linspace(0, 20, 101), np.linspace(-4, 8, sized(101, 4))
GRIDS = {  # x and η for each matrix
    "adjacency": (ADJACENCY_X, 0.05),
    "laplacian": (LAPLACIAN_X, 0.05),
    "normalized-laplacian": (np.linspace(0, 2, 101), 0.02),
}
ETAS = sized((0.1, 0.03, 0.01, 0.003, 0.001), (1, 0.3))
ORDERS = sized((0, 1, 2), (1,))
REGION_SIZES = ({"region_size": 30}, {"region_size": 150}, {})
KPM_TOL = 0.01  # shorter than the default series, and still well below these runs' noise
# KPM is never asked to come closer than twice a sampled reference's own noise.
CLOSEST, CLOSEST_ON_DBLP = 0.001, 0.002
DENSE_NODES = 4000  # LAPACK is timed on at most this many rows
SAMPLED_NODES = sized(64 * CORES, 4)


def picture(arguments: argparse.Namespace) -> None:
    case, eigenvalues = cond_mat(arguments.data)
    total, local = error_against_time(case, case.density_of(eigenvalues), arguments)
    for title, trials in (("total density", total), ("every node's density", local)):
        table(
            f"cond-mat Laplacian, {title}",
            ("method", "setting", "seconds", "error"),
            ((one.method, one.setting, seconds(one), percent(one.error)) for one in trials),
        )
    by_eta = {}
    for eta in ETAS:
        sharper = replace(case, eta=eta)
        by_eta[eta] = race(sharper, sharper.density_of(eigenvalues))
    race_table("cond-mat Laplacian, by eta", {f"η = {eta}": pair for eta, pair in by_eta.items()})
    title = f"Laplacian of cond-mat (13,861 nodes), 101 points, η = 0.05, {CORES} cores"
    draw(total, local, by_eta, title, arguments.out)


def error_against_time(
    case: Case, reference: np.ndarray, arguments: argparse.Namespace
) -> tuple[list[Trial], list[Trial]]:
    """For the total density and for every node's, whose reference is the exact method."""
    nodes, total, local = case.adjacency.shape[0], [], []
    for method, options in (
        ("exact", {}),
        *(("neighborhoods", {"r": r}) for r in ORDERS),
        *(("regions", options) for options in REGION_SIZES),
    ):
        result, time = case.solve(method=method, local=True, **options)
        if method == "exact":
            exact = result.local_density
        trial = Trial(method, describe(options), time, error_of(result.local_density, exact))
        local.append(trial)
        # A long run's time hardly depends on whether it keeps the nodes' results.
        reused = trial._replace(error=error_of(result.density, reference))
        total.append(reused if time > 5 else case.trial(reference, method, **options))

    for vectors in sized((16, 64, 256, 1024), (16,)):
        total.append(case.trial(reference, "kpm", vectors=vectors, tol=KPM_TOL))
    rows = np.random.default_rng(0).choice(nodes, SAMPLED_NODES, replace=False)
    for tol in (0.1, KPM_TOL):
        result, time = case.solve(vectors=1, tol=tol, local=rows)
        time -= case.solve(vectors=1, tol=tol)[1]
        error = error_of(result.local_density, exact[rows])
        local.append(Trial("kpm", describe({"tol": tol}), time * nodes / len(rows), error, True))
    for vectors in sized((64, 256, 1024), (16,)):
        densities, time = shared_vector_densities(case, vectors, 0.1)
        local.append(
            Trial("shared", describe({"vectors": vectors}), time, error_of(densities, exact))
        )

    if arguments.kwant:
        for vectors in (CORES, 4 * CORES, 16 * CORES):
            densities, _, time = kwant_densities(arguments.kwant, case, vectors, KPM_TOL)
            error = error_of(densities.mean(axis=0), reference)
            total.append(Trial("kwant", describe({"vectors": vectors}), time, error))
        for tol in (0.1, KPM_TOL):
            densities, rows, time = kwant_densities(arguments.kwant, case, 4 * CORES, tol, True)
            error, time = error_of(densities, exact[rows]), time * nodes / len(rows)
            local.append(Trial("kwant", describe({"tol": tol}), time, error, True))

    for trials, eigenvectors in ((total, False), (local, True)):
        time = lapack_seconds(case, DENSE_NODES, eigenvectors)
        setting = "eigenvectors" if eigenvectors else "eigenvalues"
        trials.append(Trial("lapack", setting, time, 0.0, nodes > DENSE_NODES))
    return total, local


def targets(arguments: argparse.Namespace) -> None:
    data = arguments.data
    pgp = Case(read(data, "PGPgiantcompo.graph").matrix, "adjacency", ADJACENCY_X, 0.01)
    eigenvalues = np.loadtxt(data / "reference/pgp-adjacency-eigenvalues.txt")
    default = pgp.trial(pgp.density_of(eigenvalues), "auto")
    row = default.method, seconds(default), f"{default.error:.1e}"
    table("PGP adjacency, η = 0.01, the default", ("method", "seconds", "error"), [row])

    races = {}

    def enter(
        name: str, case: Case, reference: np.ndarray, looser: float, closest: float = CLOSEST
    ) -> None:
        regions, _ = races[name] = race(case, reference, closest)
        races[f"the same, KPM within {looser:.2%}"] = regions, quickest_kpm(case, reference, looser)

    case, eigenvalues = cond_mat(data)
    enter("cond-mat Laplacian", case, case.density_of(eigenvalues), 0.006)
    case = Case(read(data, "dblp.csv.gz").matrix, "laplacian", LAPLACIAN_X)
    reference = np.genfromtxt(data / "reference/dblp-laplacian-kpm.csv", delimiter=",", names=True)
    enter("DBLP Laplacian", case, reference["density"], 0.005, CLOSEST_ON_DBLP)
    peak = peak_memory()
    case = Case(triangle_graph(sized(100_000, 60)).matrix, "adjacency", ADJACENCY_X)
    reference, _ = long_reference(case, arguments.references / "triangles.npz", 1e8)
    enter("100,000 nodes in triangles", case, reference, 0.004)
    race_table("Regions against KPM, η = 0.05", races)
    print(f"\nPeak memory up to DBLP: {peak / 1e9:.2f} GB")


def hubs(arguments: argparse.Namespace) -> None:
    rows = []
    for name in "dblp.csv.gz", "gowalla.txt.gz":
        case = Case(read(arguments.data, name).matrix, "laplacian", LAPLACIAN_X, 0.2)
        capped, time = case.solve(vectors=8)
        # The cap is at least twice the grid's width, so with a point beyond the spectrum it touches
        # no row. That point needs no further terms.
        beyond = 4 * case.adjacency.sum(axis=1).max()
        plain, plain_time = replace(case, x=np.r_[case.x, beyond]).solve(vectors=8)
        moved = percent(error_of(capped.density, plain.density[:-1]))
        times = time, plain_time, case.solve(check=True)[1]
        rows.append((name, *(f"{one:.1f}" for one in times), moved))
    header = "", "KPM, 8 vectors, s", "without the cap, s", "the default with a check, s"
    table("The cap on the hubs: Laplacians, η = 0.2", (*header, "the cap moves ρ by"), rows)


def defaults(arguments: argparse.Namespace) -> None:
    folder = arguments.data / "graphs"
    jobs = [(path, "adjacency") for path in sorted(folder.iterdir())[: sized(None, 1)]]
    for name in sized(("dblp.csv.gz", "gowalla.txt.gz"), ()):
        jobs += [(folder / name, kind) for kind in ("laplacian", "normalized-laplacian")]
    header = "graph", "matrix", "default", "seconds", "error", "`.error`", "reference's noise"
    table(
        "The default, at 101 points",
        (*header, "exact", "regions", "KPM", "time over the fastest within 1%"),
        (default_row(path, kind, arguments.references) for path, kind in jobs),
    )


def default_row(path: Path, kind: str, references: Path) -> tuple[str, ...]:
    """A method whose forecast is far slower than the default is not run."""
    case = Case(ld.read_graph(path).matrix, kind, *GRIDS[kind])
    reference, noise = long_reference(case, references / f"{path.name}-{kind}.npz", 2e7)
    result, time = case.solve()
    default = Trial(result.method, "", time, error_of(result.density, reference))
    cells, fastest = [], np.inf
    for method, forecast in forecasts(path, case).items():
        if forecast is None or forecast / CORES > max(1, 2 * default.seconds):
            cells.append(f"forecast {forecast / CORES:,.1f} s" if forecast else "hopeless")
            continue
        trial = case.trial(reference, method)
        cells.append(f"{seconds(trial)} s, {percent(trial.error)}")
        fastest = min(fastest, trial.seconds if trial.error <= 0.01 else np.inf)
    errors = map(percent, (default.error, result.error or 0, noise))
    ratio = f"{default.seconds / fastest:.2f}"
    return path.name, kind, default.method, seconds(default), *errors, *cells, ratio


def forecasts(path: Path, case: Case) -> dict[str, float | None]:
    """The seconds on one core that `loopy-dist info` expects of each method; None if hopeless."""
    flags = ["--range", case.x[0], case.x[-1], "--points", len(case.x), "--eta", case.eta, "--json"]
    command = [sys.executable, "-m", "loopy_dist", "info", path, "--matrix", case.kind, *flags]
    output = subprocess.check_output(list(map(str, command)))
    found = {one["method"]: one["seconds"] for one in json.loads(output)["spectrum"]["methods"]}
    return {method: found[method] for method in ("exact", "regions", "kpm")}


def kinds(arguments: argparse.Namespace) -> None:
    def lattice(*sides: int) -> sp.csr_array:
        return ld.read_graph(nx.grid_graph(sides)).matrix

    square, cube = sized((200, 24), (4, 3))
    disorder = sp.diags_array(np.random.default_rng(0).uniform(-2, 2, square**2))
    matrices = {
        "cond-mat": read(arguments.data, "cond-mat.net").largest_component().matrix,
        "random triangles, 6,000 nodes": triangle_graph(sized(6000, 60)).matrix,
        f"square lattice, {square}²": lattice(square, square),
        "the same, diagonal uniform in ±2": lattice(square, square) + disorder,
        f"cubic lattice, {cube}³": lattice(cube, cube, cube),
    }
    header = "matrix", "r = 1", "per node", "regions of 500", "per node", "seconds"
    table(
        "By kind of graph: the matrix as given, η = 0.05, 101 points on [−4, 8]",
        (*header, "KPM", "seconds", "the default"),
        ((name, *kind_row(Case(one, "adjacency", ADJACENCY_X))) for name, one in matrices.items()),
    )


def kind_row(case: Case) -> list[str]:
    exact, cells = case.solve(method="exact", local=True)[0], []
    for options in ({"r": 1}, {"region_size": 500}):
        found = case.solve(local=True, **options)[0]
        cells.append(percent(error_of(found.density, exact.density)))
        cells.append(f"{error_of(found.local_density, exact.local_density):.0%}")
    kpm, default = (case.trial(exact.density, method) for method in ("kpm", "auto"))
    cells += [f"{case.solve(region_size=500)[1]:.2f}", percent(kpm.error), seconds(kpm)]
    return [*cells, f"{default.method}: {percent(default.error)} in {seconds(default)} s"]


def race(case: Case, reference: np.ndarray, closest: float = CLOSEST) -> tuple[Trial, Trial]:
    regions = case.trial(reference, "regions")
    return regions, quickest_kpm(case, reference, max(regions.error, closest))


def race_table(title: str, races: dict[str, tuple[Trial, Trial]]) -> None:
    header = "", "regions, s", "error", "KPM, s", "error", "KPM's best setting", "KPM / regions"
    rows = [
        (
            name,
            *(cell for one in (regions, kpm) for cell in (seconds(one), percent(one.error))),
            kpm.setting,
            f"{kpm.seconds / regions.seconds:.2f}",
        )
        for name, (regions, kpm) in races.items()
    ]
    table(title, header, rows)


def read(data: Path, name: str) -> ld.Graph:
    return ld.read_graph(data / "graphs" / name)


def cond_mat(data: Path) -> tuple[Case, np.ndarray]:
    case = Case(read(data, "cond-mat.net").largest_component().matrix, "laplacian", LAPLACIAN_X)
    return case, np.loadtxt(data / "reference/cond-mat-laplacian-eigenvalues.txt")


def seconds(trial: Trial) -> str:
    return f"{trial.seconds:,.0f} (extrapolated)" if trial.extrapolated else f"{trial.seconds:.2f}"


def percent(error: float) -> str:
    return f"{error:.1e}" if 0 < error < 1e-4 else f"{error:.2%}"


def table(title: str, header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> None:
    print(f"\n### {title}")
    print_table(header, rows)


def main() -> None:
    parts = {part.__name__: part for part in (targets, hubs, defaults, kinds, picture)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--data", type=Path, required=True, help="holds graphs/ and reference/")
    parser.add_argument("--kwant", type=Path, help="a Python that has kwant; default: leave it out")
    parser.add_argument(
        "--references",
        type=Path,
        default=platformdirs.user_cache_path("loopy-dist") / "references",
        help="a folder that keeps the references from long runs",
    )
    parser.add_argument("--out", type=Path, default=Path("docs/images/methods.png"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    logging.getLogger("loopy_dist").setLevel(logging.WARNING)
    warnings.simplefilter("ignore", ld.AccuracyWarning)  # the tables give the errors
    compile_kernels()
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
