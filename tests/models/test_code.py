"""A model's code: its fingerprint, its trip to the workers, and the cache of its kernels."""

import importlib
import os
import sys
import threading

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.models.fingerprint import Fingerprint
from tests.models.support import Percolation, python

RING = nx.cycle_graph(12)

# It observes 2 × 3 × 5 × 7 × 11 × x.
SOURCE = """
import dataclasses, enum, functools
import numba, numpy as np
import loopy_dist as ld
from scipy.stats import bernoulli

FACTOR = 2.0
TABLE = {"a": np.array([3.0]), "names": {"some", "words", "in", "any", "order"}}

class Kind(enum.Enum):
    ONE = 1

@numba.njit
def inner(x):
    return FACTOR * x

@ld.kernel
def outer(x):
    return 5.0 * inner(x)

@functools.cache
def seven():
    return 7.0 * bernoulli.pmf(1, 1)

@dataclasses.dataclass(frozen=True)
class Scaled(ld.Model):
    scale: float = 11.0
    kind: Kind = Kind.ONE

    @functools.cached_property
    def total(self):
        return self.scale * TABLE["a"][0] * seven() * ("any" in TABLE["names"])

    def start(self, x):
        return np.zeros(len(x))

    def update(self, batch, x):
        return np.zeros((len(batch), len(x)))

    def observe(self, batch, x):
        return {"value": self.update(batch, x) + self.total * np.array([outer(v) for v in x])}
"""


def notebook(source=SOURCE):
    namespace = {"__name__": "__main__"}
    exec(compile(source, "<cell>", "exec"), namespace)
    return namespace


def value_of(model, **options):
    return ld.solve(model, RING, [1.0], **options).value[0]


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Modules in a folder that the workers do not search."""
    names = []

    def write(name, source, folder="own"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path / folder)
        names.append(name)
        return importlib.import_module(name)

    yield write
    for name in names:
        del sys.modules[name]


@pytest.mark.parametrize(
    "edit",
    [
        ("2.0", "2.5"),
        ("3.0", "3.5"),
        ("5.0", "5.5"),
        ("7.0", "7.5"),
        ("11.0", "11.5"),
        ('"words"', '"word"'),
        ("FACTOR * x", "FACTOR + x"),
        ("np.zeros(len(x))", "np.ones(len(x))"),
        ("ONE = 1", "ONE = 2"),
    ],
)
def test_any_edit_changes_the_fingerprint_but_a_comment_does_not(edit):
    plain, commented, edited = (
        Fingerprint(notebook(source)["Scaled"]()).digest
        for source in (SOURCE, "# moved down\n" + SOURCE, SOURCE.replace(*edit))
    )
    assert plain == commented != edited


def test_a_changed_global_is_never_stale_here_or_on_workers(processes, tmp_path):
    cell = notebook()
    for factor in (2.0, 4.0, 2.0):
        cell["FACTOR"], cell["TABLE"]["a"][0] = factor, 1.5 * factor
        for client in (None, processes):
            assert value_of(cell["Scaled"](), client=client) == 2310 * (factor / 2) ** 2
    model = cell["Scaled"]()
    assert value_of(model, store=tmp_path / "run") == value_of(model, store=tmp_path / "run")
    cell["FACTOR"] = 3.0
    with pytest.raises(ld.InputError, match="differs in model_fingerprint"):
        value_of(model, store=tmp_path / "run")


def test_a_module_travels_even_if_workers_have_another_version(write_module, processes, tmp_path):
    write_module("own_helper", "def factor():\n    return 2.0\n")
    source = "import own_helper\n" + SOURCE.replace("return 7.0", "return own_helper.factor()")
    model = write_module("own_model", source).Scaled()
    plant = "import sys, types; sys.modules['own_helper'] = m = types.ModuleType('own_helper'); "
    processes.run(exec, plant + "m.factor = lambda: 100.0", {})
    assert value_of(model, client=processes, store=tmp_path / "run") == 660

    class Late(Percolation):
        def observe(self, batch, x):
            import own_helper

            return {"value": np.full((len(batch), len(x)), own_helper.factor())}

    assert value_of(Late()) == 2
    with pytest.raises(ld.InputError, match=r"Late cannot run on a worker.*another version.*top"):
        value_of(Late(), client=processes, store=tmp_path / "refused")
    assert not (tmp_path / "refused").exists()
    processes.run(exec, "import sys; del sys.modules['own_helper']", {})

    (tmp_path / "elsewhere").mkdir()
    code = "import loopy_dist as ld; print(ld.load('../run').value, ld.Run('../run').status())"
    assert python("-c", code, cwd=tmp_path / "elsewhere").stdout.startswith("[660.]")


def test_what_cannot_travel_runs_here_but_is_refused_on_a_cluster(processes):
    model = Percolation()
    model.lock = threading.Lock()
    assert ld.solve(model, RING, [0.5]).converged.all()
    with pytest.raises(ld.InputError, match=r"Percolation cannot be sent.*lock.*without a client"):
        ld.solve(model, RING, [0.5], client=processes)


def test_a_model_that_fails_only_on_workers_is_refused_at_the_start(processes, monkeypatch):
    class Homebound(Percolation):
        def start(self, x):
            return np.full(len(x), float(os.getenv("FIRST_MESSAGE")))

    monkeypatch.setenv("FIRST_MESSAGE", "0")
    with pytest.raises(ld.InputError, match=r"(?s)on a worker Homebound.start.*test_code.py"):
        ld.solve(Homebound(), RING, [0.5], client=processes)


def test_an_installed_model_counts_by_code_and_a_library_by_version(write_module):
    library = write_module("own_library", "__version__ = '1'\ndef f(): return 7.0", "site-packages")
    source = "from own_library import f\n" + SOURCE.replace("return 7.0", "return f()")
    module = write_module("own_installed", source, "site-packages")
    first = Fingerprint(module.Scaled())
    assert first.modules == {"own_installed"}
    library.__version__ = "2"
    second = Fingerprint(module.Scaled())
    module.FACTOR = 4.0
    assert len({first.digest, second.digest, Fingerprint(module.Scaled()).digest}) == 3


def test_fingerprints_and_the_kernel_cache_hold_across_processes(tmp_path):
    """The second process gets the model as a worker would, and then a version with an edit."""
    head = "import pickle\nfrom loopy_dist.models import fingerprint, shipping\n"
    report = "print(fingerprint.Fingerprint(Scaled()).digest)\n"
    first = "open('sent', 'wb').write(pickle.dumps(shipping.ship(Scaled())))\nprint(outer(1.0))"
    second = """
sent = pickle.load(open('sent', 'rb')).unpacked().observe.__globals__['outer']
FACTOR = 4.0
for one in (sent, outer):
    print(one(1.0), sum(one.stats.cache_hits.values()))
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    outputs = [
        python("-c", head + SOURCE + report + code, cwd=tmp_path, PYTHONHASHSEED=seed, **cache)
        for seed, code in [("1", first), ("2", second)]
    ]
    (digest, value), later = (done.stdout.splitlines() for done in outputs)
    assert value == "10.0" and later == [digest, "10.0 1", "20.0 0"]


def test_the_order_of_a_dict_counts():
    assert Fingerprint({"a": 1, "b": 2}).digest != Fingerprint({"b": 2, "a": 1}).digest


FROZEN = """
import sys, numba, numba.extending, networkx, numpy, loopy_dist

@{}
def scaled(x):
    return J * x

@loopy_dist.kernel
def outer(x):
    return scaled(x)

class Scaled(loopy_dist.Model):
    def start(self, x):
        return 1
    def update(self, batch, x):
        return numpy.ones((len(batch), len(x)))
    def observe(self, batch, x):
        return dict(value=outer(self.update(batch, x)))

for J in map(float, sys.argv[1:]):
    print(loopy_dist.solve(Scaled(), networkx.path_graph(3), 1).value)
"""


@pytest.mark.parametrize("decorator", ["numba.vectorize", "numba.extending.register_jitable"])
def test_what_numba_cannot_compile_again_is_refused_once_changed(decorator, tmp_path):
    (tmp_path / "model.py").write_text(FROZEN.format(decorator))
    changed = python("model.py", 1, 2, cwd=tmp_path, check=False)
    assert changed.stdout == "[1.]\n" and "compiled scaled with constants" in changed.stderr
    assert python("model.py", 2, cwd=tmp_path).stdout == "[2.]\n"
