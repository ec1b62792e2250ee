"""The flags, in groups. One that is left out is None, so that the library's default holds."""

import json
import math
from collections.abc import Mapping
from typing import Any

import click

Flags = dict[str, Any]


class Group:
    """Flags that go to one place."""

    def __init__(self, *options: click.Option) -> None:
        self.options = options

    def given(self, flags: Mapping[str, Any]) -> Flags:
        """Those of this group that the user gave, as keyword arguments."""
        values = {str(option.name): flags.get(str(option.name)) for option in self.options}
        return {name: value for name, value in values.items() if value not in (None, ())}


def _option(names: str, kind: Any, metavar: str | None, text: str, **more: Any) -> click.Option:
    return click.Option(names.split(), type=kind, metavar=metavar, help=text, **more)


def _choice(name: str, choices: str, text: str) -> click.Option:
    listed = ", ".join(choices.split())
    return _option(name, click.Choice(choices.split()), "NAME", f"{text} One of: {listed}.")


def _switch(names: str, text: str) -> click.Option:
    return click.Option(names.split(), is_flag=True, default=None, help=text)


def _finite(_: click.Context, __: click.Parameter, ends: tuple[float, float] | None) -> Any:
    if ends is not None and not math.isfinite(ends[1] - ends[0]):
        raise click.BadParameter("the ends must be finite")
    return ends


def _storage_options(_: click.Context, __: click.Parameter, items: tuple[str, ...]) -> Flags | None:
    # No message repeats an item: it may hold a secret.
    options: Flags = {}
    for item in items:
        key, equals, value = item.partition("=")
        if item.lstrip().startswith("{"):
            try:
                options |= json.loads(item)
            except ValueError as error:
                raise click.BadParameter(f"not valid JSON: {error}") from None
        elif key and equals:
            options[key] = {"true": True, "false": False}.get(value.lower(), value)
        else:
            raise click.BadParameter("give KEY=VALUE or a JSON object")
    return options or None


_COUNT = click.IntRange(min=1)
_ORDER = (
    _option("-r --r", int, "R", "Neighborhoods' order: loops of up to R + 2 edges count."),
    _option("--max-neighborhood", int, "K", "Lower a node's order until it has at most K others."),
)
_PROGRESS = _switch("--progress/--no-progress", "Show a progress bar. Default: in a terminal.")
_OVERWRITE = _switch("--overwrite", "Replace output that exists.")

GRID = Group(
    _option(
        "--range ends",
        float,
        "LO HI",
        "The grid's ends. Default: the whole spectrum, or 0 1.",
        nargs=2,
        callback=_finite,
    ),
    _option(
        "--points",
        click.IntRange(1, 10**7),
        "N",
        "Evenly spaced grid points. Default: 200 of x, or 51 of p.",
    ),
)
BULK = Group(_switch("--bulk", "A grid that resolves all but the furthest 2% of the eigenvalues."))
GROUPS = Group(
    _option("--groups", str, "FILE", "A table of labels and groups. Adds each group's density.")
)
PROBLEM = Group(
    _option(
        "--eta", float, "ETA", "Half-width of each eigenvalue's Lorentzian. Default: x's spacing."
    ),
    _choice("--matrix", "adjacency laplacian normalized-laplacian", "Default: adjacency."),
    _option("--accuracy", float, "E", "The relative error to aim at. Default: 0.01."),
)
SPECTRUM = Group(
    _choice("--method", "auto neighborhoods regions exact kpm", "Default: auto."),
    *_ORDER,
    _option("--region-size", int, "N", "Regions: the most nodes in one."),
    _option("--vectors", int, "N", "KPM: the number of random vectors."),
)
FUNCTION = Group(
    _option("--t", float, "T", "The function's parameter. Repeatable.", multiple=True),
    _option("--eta", float, "ETA", "The width of count's step. Default: too narrow to matter."),
    *(option for option in PROBLEM.options if option.name != "eta"),
    _choice("--method", "auto regions exact kpm", "Default: auto."),
    *(option for option in SPECTRUM.options if option.name in ("region_size", "vectors")),
)
CHANCES = Group(
    _choice("--kind", "bond site", "Whether p keeps edges or nodes. Default: bond."),
    _choice("--weights-as", "contacts probabilities", "Keep an edge with 1 - (1 - p)^w, or p w."),
    _option("--present", str, "FILE", "A table of labels and their chances to be present."),
)
_PERCOLATION_METHOD = (
    _choice("--method", "auto neighborhoods simulation", "Default: auto, mostly a simulation."),
    _option("--accuracy", float, "E", "The noise that a simulation aims at. Default: 0.01."),
    _option("--realizations", int, "N", "Realizations of the simulation. Default: by accuracy."),
    *_ORDER,
    _option("--samples", int, "N", "Samples per large piece of a neighborhood. Default: 8."),
)
TRANSITION = Group(_switch("--transition", "A grid that resolves the rise of the giant cluster."))
PERCOLATION = Group(
    *CHANCES.options,
    _option(
        "--seeds", str, "LABEL[,...]", "Also the outbreak from these. Repeatable.", multiple=True
    ),
    _switch("--influence", "Also each node's influence on the giant cluster or the outbreak."),
    *_PERCOLATION_METHOD,
    _option("--max-size", int, "S", "Also the distribution of cluster sizes up to S."),
)
RUN = Group(
    _switch("--check", "Also run the independent estimate: KPM, or simulation."),
    _switch("--local", "Also results for every node."),
    _option("--node nodes", str, "LABEL", "Also results for this node. Repeatable.", multiple=True),
    _option(
        "--tol",
        float,
        "TOL",
        "How far a converged point may lie from the fixed point. "
        "Default: 1e-3 for spectra, 1e-4 for percolation.",
    ),
    _option("--max-sweeps", int, "N", "Flag the points that need more sweeps. Default: 1000."),
    _option("--seed", int, "N", "Seed of all random choices. Default: 0."),
    _option("--blocks", int, "N", "Number of node blocks."),
    _option(
        "--store",
        str,
        "PATH_OR_URL",
        "Keep the run here. The same command resumes it, and so does resume.",
    ),
    _PROGRESS,
)
UNCHECKED_RUN = Group(*(option for option in RUN.options if option.name not in ("check", "tol")))
THRESHOLD = Group(*CHANCES.options, *_PERCOLATION_METHOD)
THRESHOLD_RUN = Group(
    _option("--tol", float, "TOL", "The relative error allowed. Default: 1e-6."),
    *(option for option in UNCHECKED_RUN.options if option.name not in ("local", "nodes")),
)
PLOT = Group(
    _option("--plot", str, "FILE.png", "Draw a picture; also .pdf or .svg."),
    _OVERWRITE,
)
OUTPUT = Group(
    _option("--out", str, "FILE.csv|FILE.zarr", "Default: CSV on standard output."),
    _option("--local-out", str, "FILE.csv", "Per-node results, a row for each node and point."),
    *PLOT.options,
    _switch("--log-x", "Make the picture's horizontal axis logarithmic."),
    _switch("--log-y", "Make its vertical axis logarithmic."),
)
WORKERS = Group(
    _option("--workers", _COUNT, "N", "Start N worker processes. Default: threads on all cores."),
    _option("--memory-limit", str, "M", "For each of those workers, such as 4GB."),
    _option("--scheduler", str, "ADDRESS_OR_FILE", "Use this Dask scheduler."),
)
CLUSTER = Group(
    *WORKERS.options, _switch("--detach", "Leave the run to the scheduler, and return at once.")
)
READER = Group(
    _switch("--largest-component", "Keep only the largest connected component."),
    _choice(
        "--format",
        "edgelist matrix-market metis pajek gml graphml gexf npz mat dense adjacency-list",
        "Default: detected.",
    ),
    _option("--weight", str, "NAME", "Column or attribute of the weights, or auto, or none."),
    _choice("--symmetrize", "max mean sum", "Accept directed input."),
    _choice("--duplicates", "error sum max first", "For a pair that is listed more than once."),
    _option("--variable", str, "NAME", "Which matrix, where a file holds several."),
    _switch("--header/--no-header", "Whether the first row names the columns."),
    _option("--columns", str, "A B", "The end nodes' columns: names, or numbers from 1.", nargs=2),
    _option("--limit-factor", float, "F", "Multiply the reader's limits on size by F."),
)
IMPORT = Group(
    _option("--out path", str, "PATH_OR_URL", "The saved graph to make.", required=True),
    _OVERWRITE,
    _PROGRESS,
    *(option for option in READER.options if option.name not in ("variable", "limit_factor")),
)
STORAGE = Group(
    _option(
        "--storage-options",
        str,
        "JSON|KEY=VALUE",
        "For files and stores at a URL, such as endpoint_url=... Repeatable.",
        multiple=True,
        callback=_storage_options,
    )
)
PARTIAL = Group(_switch("--partial", "Take the finished points of an unfinished run."))
PROGRESS = Group(_PROGRESS)
STAGES = Group(_switch("--stages", "Add each stage's time and peak memory."))
JSON = Group(_switch("--json as_json", "Print JSON."))
