"""The names, arguments, attributes and flags that release 0.2.0 added."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from matplotlib.image import imread
from pytest import approx
from scipy.linalg import expm

import loopy_dist as ld
from tests.compatibility import support as true
from tests.compatibility.stored_calls import CLUBS, CONTACTS, PRESENT, TRIANGLES, Reach, T
from tests.compatibility.support import BOW_TIE, CHOSEN, ETA, KARATE, REQUIRED, P, X, table

pytestmark = pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")

PLACE = {"progress": None, "client": None, "storage_options": None}
RUN = {"max_sweeps": None, "blocks": None, "store": None, **PLACE}
CHANCES = {"kind": "bond", "weights_as": None, "present": None}
SAVE = {"self": REQUIRED, "path": REQUIRED}, {"overwrite": False, "storage_options": None}
PLOT = {"self": REQUIRED, "ax": None}, {"label": None}
BARE = {"self": REQUIRED}, {}

# The positional arguments in order, then the keywords, each with its default.
SIGNATURES = {
    "import_graph": (
        {"source": REQUIRED, "path": REQUIRED},
        {"largest_component": False, "format": None, "weight": "auto", "symmetrize": None}
        | {"duplicates": "error", "header": None, "columns": None, "overwrite": False, **PLACE},
    ),
    "spectral_density": ({"graph": REQUIRED, "x": None}, {"accuracy": None, "groups": None}),
    "matrix_function": (
        {"graph": REQUIRED, "f": REQUIRED, "t": None},
        {"matrix": "adjacency", "method": "auto", "accuracy": None, "eta": None}
        | {"region_size": None, "vectors": None, "local": False, "seed": 0, **RUN},
    ),
    "percolation": ({"graph": REQUIRED, "p": None}, {"seeds": None, "influence": False, **CHANCES}),
    "percolation_threshold": (
        {"graph": REQUIRED},
        {"r": CHOSEN, "tol": CHOSEN, "max_neighborhood": None, "samples": None, "seed": 0}
        | CHANCES
        | RUN,
    ),
    "solve": (
        {"model": REQUIRED, "graph": REQUIRED, "grid": REQUIRED},
        {"r": 0, "max_neighborhood": None, "tol": 1e-6, "damping": 0, "local": False, **RUN},
    ),
    "Run.status": ({"self": REQUIRED}, {"stages": False}),
    "MatrixFunction.save": SAVE,
    "MatrixFunction.plot": PLOT,
    "MatrixFunction.to_xarray": BARE,
    "Solution.save": SAVE,
    "Solution.plot": PLOT,
    "Solution.to_xarray": BARE,
}

READER = """--largest-component --format --weight --symmetrize --duplicates --header --no-header
    --columns --storage-options"""
WORKERS = "--workers --memory-limit --scheduler --progress --no-progress"
OUTPUT = "--out --local-out --plot --overwrite --log-x --log-y"
JOB = f"{READER} --variable --limit-factor {WORKERS} --detach --max-sweeps --seed --blocks --store"
FLAGS = {
    "spectrum": f"{OUTPUT} --bulk --accuracy --groups",
    "function": f"""{JOB} {OUTPUT} --t --eta --matrix --accuracy --method --region-size --vectors
        --local --node""",
    "percolation": f"{OUTPUT} --kind --weights-as --present --seeds --influence",
    "threshold": f"{JOB} --kind --weights-as --present -r --r --max-neighborhood --samples --tol",
    "import": f"{READER} {WORKERS} --out --overwrite",
    "info": "--bulk --accuracy",
    "status": "--stages",
    "resume": f"{OUTPUT} {WORKERS} --detach --storage-options",
    "export": f"{OUTPUT} --partial",
    "compile": "",
}
HEAT = np.transpose([expm(-t * nx.laplacian_matrix(KARATE).toarray()).diagonal() for t in T])


def contacts(weight):
    return 1 - (1 - P) ** weight


def test_the_names():
    names = {name.partition(".")[0] for name in SIGNATURES}
    assert names | {"AccuracyWarning", "Model", "kernel"} <= set(ld.__all__)
    assert issubclass(ld.AccuracyWarning, UserWarning)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    true.assert_signature(name, *SIGNATURES[name])


@pytest.mark.parametrize("name", FLAGS)
def test_help_lists_every_flag(command, name):
    true.assert_help_lists(command, name, FLAGS[name])


def test_importing_shards(command):
    Path("shards").mkdir()
    Path("shards/0.csv").write_text("source,target,weight\n1,2,0.5\n2,3,2\n")
    Path("shards/1.csv").write_text("source,target,weight\n3,1,4\n8,9,1\n")
    graph = ld.import_graph("shards", "graph.zarr")
    assert isinstance(graph, ld.Graph) and graph.nodes.tolist() == [1, 2, 3, 8, 9]
    assert (graph.matrix != ld.read_graph("shards/*.csv").matrix).nnz == 0
    command("import shards/0.csv shards/1.csv --out graph.zarr --largest-component --overwrite")
    triangle = [[0, 0.5, 4], [0.5, 0, 2], [4, 2, 0]]
    assert ld.read_graph("graph.zarr").matrix.toarray().tolist() == triangle


def test_groups_accuracy_and_the_bulk_grid(command):
    local, low = true.local_resolvent(KARATE), np.array(KARATE) < 17
    wanted = np.array([local[~low].mean(axis=0), local[low].mean(axis=0)])
    for groups in CLUBS, np.where(low, "low", "high"):
        result = ld.spectral_density(KARATE, X, eta=ETA, groups=groups, accuracy=1e-3)
        assert result.groups.tolist() == ["high", "low"] and result.group_resolvent == approx(
            wanted
        )
        assert result.group_density == approx(-wanted.imag / np.pi)
        assert result.group_stderr is None and result.error == 0
    assert ld.spectral_density(KARATE, X, eta=ETA, groups=CLUBS, vectors=8).group_stderr.shape == (
        2,
        6,
    )

    Path("clubs.csv").write_text("".join(f"{node},{club}\n" for node, club in CLUBS.items()))
    line = f"spectrum karate.txt --range -2 3 --points 6 --eta {ETA} --groups clubs.csv"
    assert table(command(f"{line} --accuracy 0.001").out)["density_low"] == approx(
        -wanted[1].imag / np.pi
    )
    bulk = ld.spectral_density(KARATE, "bulk")
    assert bulk.density == approx(true.density(KARATE, bulk.x, bulk.eta))
    assert table(command("spectrum karate.txt --bulk").out)["x"] == approx(bulk.x)


def test_an_inaccurate_result_is_warned_of():
    with pytest.warns(ld.AccuracyWarning):
        result = ld.spectral_density(KARATE, X, eta=ETA, r=0, accuracy=1e-3, check=True)
    assert result.error > 1e-3


@pytest.mark.parametrize("method", ["auto", "exact", "regions", "kpm"])
def test_a_matrix_functions_attributes(method):
    result = ld.matrix_function(KARATE, "heat", T, matrix="laplacian", method=method, local=True)
    assert isinstance(result, ld.MatrixFunction) and result.t.tolist() == T
    assert result.method == method.replace("auto", "exact") and result.nodes.tolist() == list(
        KARATE
    )
    assert result.diagonal == approx(HEAT, rel=0.02)
    assert result.trace == approx(HEAT.sum(axis=0), rel=0.02)
    assert result.error.shape == result.diagonal_error.shape == result.sweeps.shape == (3,)
    assert (
        result.converged.all() and result.check is None and result.parameters["graph_nodes"] == 34
    )
    assert result.plot().lines and result.to_xarray().trace.dims == ("t",)


def test_every_function_and_its_default_t():
    def trace(f, t=None, **options):
        return ld.matrix_function(KARATE, f, t, matrix="laplacian", **options).trace

    values = np.linalg.eigvalsh(nx.laplacian_matrix(KARATE).toarray())
    assert trace("heat") == approx([np.exp(-values).sum()])
    assert trace("exp") == approx([np.exp(values).sum()])
    assert trace("log") == approx([np.log(values[1:]).sum()])
    assert trace("inverse") == approx([(1 / values[1:]).sum()])
    assert trace("count", 2.5) == approx([(values < 2.5).sum()])
    step = 0.5 + np.arctan((2.5 - values) / 0.1) / np.pi
    assert trace("count", 2.5, eta=0.1) == approx([step.sum()])
    assert trace(lambda values, t: values**t) == approx([2 * 78])


def test_the_function_command(command):
    line = "function karate.txt heat --matrix laplacian --t 0.1 --t 0.5 --t 1"
    columns = table(
        command(f"{line} --node 33 --local-out nodes.csv --plot heat.png --log-x --log-y").out
    )
    assert list(columns)[:4] == ["t", "trace", "error", "converged"]
    assert columns["trace"] == approx(HEAT.sum(axis=0)) and imread("heat.png").std() > 0
    nodes = table(Path("nodes.csv").read_text())
    assert nodes["node"].tolist() == [33] * 3 and nodes["t"].tolist() == T
    assert nodes["diagonal"] == approx(HEAT[list(KARATE).index(33)])


def test_an_outbreak_and_its_influence():
    options = {"seeds": ["a"], "present": PRESENT, "weights_as": "contacts"}
    risks = true.risks(CONTACTS, "a", contacts, PRESENT)
    result = ld.percolation(CONTACTS, P, r=1, influence=True, tol=1e-9, **options)
    assert result.local_infection_probability == approx(risks)
    assert result.outbreak_size == approx(risks.sum(axis=0)) and result.outbreak_size_stderr is None
    assert result.exact is True and result.error == 0
    # The outbreak is linear in each node's chance.
    without_c = true.risks(CONTACTS, "a", contacts, PRESENT | {"c": 0})
    assert result.local_influence[2] == approx((risks - without_c).sum(axis=0) / PRESENT["c"])

    simulated = ld.percolation(CONTACTS, P, realizations=2000, **options)
    assert simulated.method == "simulation" and simulated.local_influence is None
    assert (
        abs(simulated.outbreak_size - risks.sum(axis=0)) < 6 * simulated.outbreak_size_stderr
    ).all()


def test_the_flags_of_an_outbreak(command):
    nx.write_weighted_edgelist(CONTACTS, "contacts.txt")
    Path("present.csv").write_text("node,chance\nb,0.5\nc,0.75\n")
    line = "percolation contacts.txt -r 1 --range 0.25 0.75 --points 3 --seeds a"
    flags = "--kind site --weights-as probabilities --present present.csv --influence"
    command(f"{line} {flags} --out outbreak.zarr")
    present = {node: P * PRESENT.get(node, 1) for node in CONTACTS}
    risks, result = true.risks(CONTACTS, "a", lambda w: P * w, present), ld.load("outbreak.zarr")
    assert result.local_infection_probability == approx(risks, abs=1e-4)
    assert result.local_influence.shape == (5, 3)


def test_the_message_passing_threshold(command):
    p = ld.percolation_threshold(TRIANGLES, r=1, store="run.zarr")
    assert type(p) is float and 2 * (p + p**2 - p**3) == approx(1, rel=1e-5)
    assert ld.load("run.zarr") == ld.Run("run.zarr").result() == p
    assert ld.percolation_threshold(TRIANGLES, samples=8) == approx(p, rel=1e-5)  # r is 1
    assert ld.percolation_threshold(TRIANGLES, r=0) == approx(1 / 3, rel=1e-5)
    assert ld.percolation_threshold(BOW_TIE, r=1) == np.inf
    nx.write_edgelist(TRIANGLES, "triangles.txt", data=False)
    assert float(command("threshold triangles.txt -r 1 --kind site").out) == approx(0.5, rel=1e-5)
    assert command("threshold bow-tie.txt -r 1").out.strip() == "inf"


@ld.kernel
def total_per_piece(values, starts):
    return np.array([values[starts[k] : starts[k + 1]].sum() for k in range(len(starts) - 1)])


class Census(ld.Model):
    """It observes every documented attribute of the neighborhoods."""

    def start(self, x):
        return 1.0

    def update(self, neighborhoods, x):
        return np.ones((len(neighborhoods), len(x)))

    def observe(self, neighborhoods, x):
        def total(terms):
            return neighborhoods.reduce(np.add, terms[:, None] * x, 0)

        at_centre = neighborhoods.weights * (neighborhoods.edges[:, 0] == -1)
        return {
            "strength": total(total_per_piece(at_centre, neighborhoods.edge_start)),
            "members": total(np.diff(neighborhoods.member_start)),
            "place": neighborhoods.rows[:, None] * x,
        }


def test_a_users_model():
    result = ld.solve(Reach(), nx.complete_graph(4), [0.75], damping=0.25)
    assert isinstance(result, ld.Solution) and result.grid.tolist() == [0.75]
    assert list(result.observables) == ["giant", "small"] and result.local_giant is None
    assert result.small == approx([1 / 27], rel=1e-4) and result.giant == approx(1 - result.small)
    assert result.exact is False and result.error is None and result.converged.all()

    result = ld.solve(Census(), CONTACTS, [1, 2], r=1, local=True)
    assert result.local_strength[:, 0] == approx([w for _, w in CONTACTS.degree(weight="weight")])
    assert result.local_members[:, 1].tolist() == [4, 4, 8, 4, 4]
    assert result.local_place[:, 0].tolist() == [0, 1, 2, 3, 4] and result.exact is True
    assert result.plot().lines and result.to_xarray().local_place.shape == (5, 2)


def test_submitting_the_new_jobs(processes, command):
    heat = ld.submit(
        ld.matrix_function, KARATE, "heat", T, matrix="laplacian", client=processes, store="f.zarr"
    )
    threshold = ld.submit(
        ld.percolation_threshold, TRIANGLES, r=0, client=processes, store="t.zarr"
    )
    model = ld.submit(
        ld.solve, Reach(), nx.complete_graph(4), [0.75], client=processes, store="m.zarr"
    )
    assert heat.result().trace == approx(HEAT.sum(axis=0))
    assert threshold.result() == approx(1 / 3, rel=1e-5)
    assert model.result().small == approx([1 / 27], rel=1e-4)
    stages = model.status(stages=True)["stages"]
    names = {"tasks", "seconds", "peak_bytes", "forecast_seconds", "forecast_bytes"}
    assert stages["points"].keys() >= names
    assert json.loads(command("status m.zarr --stages --json").out)["stages"] == stages
