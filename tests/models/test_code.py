"""A model's code: its fingerprint, its trip to the workers, and the cache of its kernels."""

import importlib
import os
import sys
import threading

import networkx as nx
import numpy as np
import pytest
from scipy.special import expit

import loopy_dist as ld
from loopy_dist.user_code.fingerprint import Fingerprint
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
    head = "import pickle\nfrom loopy_dist.user_code import fingerprint, shipping\n"
    report = "print(fingerprint.Fingerprint(Scaled()).digest)\n"
    first = "open('sent', 'wb').write(pickle.dumps(shipping.UserCode(Scaled(), 'it')))\n"
    first += "print(outer(1.0))"
    second = """
sent = pickle.load(open('sent', 'rb')).value.observe.__globals__['outer']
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


def heat_trace(f, **options):
    return ld.matrix_function(RING, f, 1.0, matrix="laplacian", **options).trace[0]


RING_EIGENVALUES = 2 - 2 * np.cos(2 * np.pi * np.arange(12) / 12)


@pytest.mark.parametrize("options", [{}, {"method": "kpm", "vectors": 8, "local": True}], ids=str)
def test_a_callables_helper_module_travels(options, write_module, processes):
    helper = write_module("own_rates", "RATE = 1.0\ndef rate():\n    return RATE\n")
    source = "import numpy, own_rates\ndef f(x, t):\n    return numpy.exp(-own_rates.rate() * x)"
    f = write_module("own_callable", source).f
    plant = "import sys, types; sys.modules['own_rates'] = m = types.ModuleType('own_rates'); "
    processes.run(exec, plant + "m.rate = lambda: 100.0", {})
    for helper.RATE in 1.0, 3.0:
        found = heat_trace(f, client=processes, **options)
        assert found == pytest.approx(heat_trace(f, **options))
        assert found == pytest.approx(np.exp(-helper.RATE * RING_EIGENVALUES).sum(), rel=0.3)
    processes.run(exec, "import sys; del sys.modules['own_rates']", {})


def test_a_store_tells_two_narrow_steps_apart(tmp_path):
    def step_at(place):
        return lambda x, t: expit((place - x) / 1e-4)

    for _ in range(2):
        assert heat_trace(step_at(2.99), store=tmp_path / "run") == pytest.approx(7)
    with pytest.raises(ld.InputError, match="differs in function_fingerprint"):
        heat_trace(step_at(3.01), store=tmp_path / "run")


def test_a_jitted_callable_follows_its_globals(processes):
    cell = notebook("import numba\n@numba.njit\ndef f(x, t):\n    return FACTOR * x")
    for cell["FACTOR"] in 1.0, 2.0:
        for client in None, processes:
            assert heat_trace(cell["f"], client=client) == pytest.approx(24 * cell["FACTOR"])


HIDDEN_CONSTANTS = {
    "frompyfunc": "f = np.frompyfunc(lambda x: 2.0 * x, 1, 1)",
    "otypes": "f = np.vectorize(abs, otypes=[int if 2.0 == 2 else float])",
    "getattr": "import types; m = types.ModuleType('m'); m.a = 2.0; f = lambda: getattr(m, 'a')",
    "wrapper": """
class Scaled:
    def __init__(self, function, factor):
        self.__wrapped__, self.factor = function, factor
    def __call__(self, x):
        return self.factor * self.__wrapped__(x)
f = Scaled(abs, 2.0)
""",
}


@pytest.mark.parametrize("name", HIDDEN_CONSTANTS)
def test_a_constant_behind_a_wrapper_is_in_the_fingerprint(name):
    source = "import numpy as np\n" + HIDDEN_CONSTANTS[name]
    first, again, edited = (
        Fingerprint([notebook(one)["f"]]) for one in (source, source, source.replace("2.0", "2.5"))
    )
    assert first.digest == again.digest != edited.digest and not first.opaque


def test_a_ufunc_from_a_python_function_travels(processes):
    double = np.frompyfunc(lambda x: 2 * x, 1, 1)
    found = heat_trace(lambda x, t: double(x).astype(float), client=processes)
    assert found == pytest.approx(48)


def test_what_cannot_be_fingerprinted_is_never_reused(tmp_path):
    model = Percolation()
    model.lock, model.output, model.ufunc = threading.Lock(), sys.__stderr__, expit
    assert not Fingerprint(model).opaque
    model.hidden = memoryview(b"data")
    jobs = {
        "model": lambda **options: ld.solve(model, RING, [0.5], **options),
        "callable": lambda **options: heat_trace(lambda x, t: model.hidden[0] * x, **options),
    }
    for name, job in jobs.items():
        job(store=tmp_path / name)
        with pytest.raises(ld.InputError, match=r"differs in \w+_fingerprint"):
            job(store=tmp_path / name)
        assert ld.load(tmp_path / name).converged.all()


OVERLOADED = """
import sys, networkx, numpy, loopy_dist
from numba import types
from numba.extending import overload, overload_method

def stub(x): ...

@loopy_dist.kernel
def outer(x):
    return {call}

class Scaled(loopy_dist.Model):
    def start(self, x):
        return 1
    def update(self, batch, x):
        return numpy.ones((len(batch), len(x)))
    def observe(self, batch, x):
        return dict(value=outer(x) * self.update(batch, x))

store = sys.argv[1] or None
for factor in sys.argv[2:]:
    exec("@{decorator}\\ndef scaled(x): return lambda x: x[0] * " + factor)
    try:
        print(loopy_dist.solve(Scaled(), networkx.path_graph(3), 1, store=store).value)
    except loopy_dist.InputError as error:
        print(error)
"""


@pytest.mark.parametrize(
    ("decorator", "call"),
    [
        ("overload(stub)", "stub(x)"),
        ("overload(numpy.fix)", "numpy.fix(x)"),
        ("overload_method(types.Array, 'scaled')", "x.scaled()"),
    ],
)
def test_an_edited_overload_is_never_stale(decorator, call, tmp_path):
    (tmp_path / "model.py").write_text(OVERLOADED.format(decorator=decorator, call=call))
    first, edited = python("model.py", "run", 1, 2, cwd=tmp_path).stdout.splitlines()
    assert first == "[1.]" and "two versions of the overload scaled" in edited
    assert "differs in model_fingerprint" in python("model.py", "run", 2, cwd=tmp_path).stdout
    assert python("model.py", "", 2, cwd=tmp_path).stdout == "[2.]\n"


PARALLEL = """
import numba, networkx, numpy, loopy_dist

def ones(count):
    values = numpy.zeros(count)
    for i in numba.prange(count):
        for _ in range(2**14):
            values[i] += 2.0**-14
    return values

class Ones(loopy_dist.Model):
    def start(self, x):
        return 0
    def update(self, batch, x):
        return numpy.outer(self.ones(len(batch)), x)
    def observe(self, batch, x):
        return dict(value=self.update(batch, x))

for decorator in loopy_dist.kernel, numba.njit:
    model = Ones()
    model.ones = decorator(parallel=True, nogil=True)(ones)
    print(loopy_dist.solve(model, networkx.cycle_graph(4000), 1, blocks=8).value)
"""


def test_parallel_code_survives_a_threading_layer_that_is_not_thread_safe(tmp_path):
    done = python("-c", PARALLEL, cwd=tmp_path, NUMBA_THREADING_LAYER="workqueue")
    assert done.stdout == "[1.]\n[1.]\n"
