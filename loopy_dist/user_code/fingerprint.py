"""A digest of an object's data and code, and of all the code and constants that those refer to.

It is the same in every process with the same minor version of Python, wherever the source lies, and
whatever its comments. Anything from an installed library counts by its name and the library's
version. Some things cannot be inspected, such as a generator or the user's own C extension. A value
that holds one is *opaque*: equal digests then prove nothing, and none of its results may be reused.

Stored runs hold these digests. Any change to what goes into one keeps those runs from resuming.
"""

import copyreg
import dis
import gc
import io
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from inspect import getattr_static
from operator import attrgetter
from pathlib import PurePath
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import builtin_registry

# Libraries whose versions are left out of a digest, so that a run can resume after an upgrade.
_STABLE = {"loopy_dist", "numba", "numpy", "scipy", *sys.stdlib_module_names} - {"__main__"}
_PLAIN = type(None), type(...), bool, int, float, complex, str, bytes
_WITHOUT_EFFECT = "__repr__", "__annotate_func__", "_abc_impl"
# What counts of a code object. Its file, name and line numbers do not.
_CODE_FIELDS = "code exceptiontable consts names argcount kwonlyargcount varnames"
_LOCKS = type(threading.Lock()), type(threading.RLock())
_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"
_ATTRIBUTE_LOADS = "LOAD_ATTR", "LOAD_METHOD"
_REACH_ANY_GLOBAL = {"globals", "eval", "exec"}


def is_installed(path: str) -> bool:
    """Whether a file lies among the installed packages."""
    return not {"site-packages", "dist-packages"}.isdisjoint(PurePath(path).parts)


def function_behind(value: Any) -> Any:
    """The Python function inside a ufunc from ``np.frompyfunc``; None for any other value.

    numpy has no attribute for it, so the garbage collector is asked.
    """
    if isinstance(value, np.ufunc) and value.__name__.endswith(" (vectorized)"):
        return gc.get_referents(value)[0]
    return None


class Fingerprint:
    """Walks all that a value refers to. It yields the ``digest``, and lists of the code it met."""

    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()  # the user's own, which must be pickled by value
        self.dispatchers: list[Any] = []  # numba's jitted functions, callees first
        self.functions: list[Any] = []  # plain Python functions
        self.vectorized: list[Any] = []  # the plain functions behind numba's ufuncs
        self.overloads: list[tuple[Any, Any]] = []  # numba's, as (target, implementation)
        self.opaque: list[str] = []  # descriptions of what the digest cannot cover
        self.is_parallel = False  # whether it may start numba's own threads
        self._names: set[str] = set()  # of all globals and attributes that the code uses
        self._library_globals: set[int] = set()  # ids of globals in a library's decorators
        self._seen: dict[int, tuple[Any, str]] = {}  # holding an object keeps its id unique
        self._instances: dict[str, dict[int, str]] = {}  # the names in a library's module, by id
        # A model's or a kernel's own package is no library, even if it is installed.
        homes = [base.__module__ for base in type(value).__mro__]
        if isinstance(value, Dispatcher):
            homes = [_home(value.py_func)]
        self._own = set(map(_package, homes))
        self.digest = self._digest(value)
        if (self.dispatchers or self.vectorized) and (overloads := self._overload_digests()):
            self.digest = self._digest((self.digest, overloads))

    def _overload_digests(self) -> set[str]:
        """The digests of the user's numba overloads that the code may call, even indirectly.

        numba finds overloads in a global registry, so no reference leads from the code to them.
        """
        waiting = [
            (getattr(template, "_attr", template.key), function)
            for template in (*builtin_registry.functions, *builtin_registry.attributes)
            if (function := getattr(template, "_overload_func", None))
            and (module := getattr(function, "__module__", None))  # some of numba's have none
            and not self._is_library(module)
        ]
        while found := [one for one in waiting if self._may_call(one[0])]:
            waiting = [one for one in waiting if one not in found]
            self.overloads += found
            for _, function in found:
                self._digest(function)
        return {self._digest(function) for _, function in self.overloads}

    def _may_call(self, target: Any) -> bool:
        """Whether the code may use a function, an operator, or an attribute of this name."""
        if isinstance(target, str):
            return target in self._names
        if id(target) in self._seen or getattr(target, "__module__", None) == "_operator":
            return True
        return bool(self._library_name(target)) and target.__name__ in self._names

    def _digest(self, value: Any) -> str:
        """Hash a value recursively, through `_contents`. Each object is visited once."""
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            text = " ".join(map(self._digest, self._contents(value)))
            self._seen[id(value)] = value, xxhash.xxh3_128_hexdigest(text.encode())
        return self._seen[id(value)][1]

    def _contents(self, value: Any) -> list[Any]:
        """The list of simpler values that stands for ``value`` in its digest."""
        kind = type(value)
        if kind in (tuple, list):
            return [kind.__name__, *value]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self._digest, value))]
        if kind in (dict, MappingProxyType):  # a model may depend on the order
            return ["dict", *value.items()]
        if isinstance(value, Dispatcher):
            function = self._digest(tuple(self._contents_of_function(value.py_func)))
            if not self._is_library(_home(value.py_func)):
                self.dispatchers.append(value)
            self.is_parallel |= bool(value.targetoptions.get("parallel"))
            return ["numba", function, _by_name(value.targetoptions), repr(value.locals)]
        if name := self._library_name(value):
            return [name]
        if isinstance(value, FunctionType):
            self._record_module(value.__module__)
            self.functions.append(value)
            return [*self._contents_of_function(value), _by_name(vars(value))]
        if isinstance(value, CodeType):
            return [getattr(value, f"co_{field}") for field in _CODE_FIELDS.split()]
        if isinstance(value, type):
            self._record_module(value.__module__)
            return [value.__name__, value.__bases__, _members(vars(value))]
        if isinstance(value, ModuleType):
            self._record_module(value.__name__)
            return [_members(vars(value))]
        return self._contents_of_data(value)

    def _contents_of_data(self, value: Any) -> list[Any]:
        """`_contents` for what is not code. Most objects count as pickle would see them."""
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return [str(value.dtype), value.shape, xxhash.xxh3_128_hexdigest(data.data)]
        if sp.issparse(value):  # by its entries, since it also caches flags such as sortedness
            entries = value.tocoo()
            return [type(value), value.shape, entries.coords, entries.data]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [type(value), value.__func__]
        if function := function_behind(value):
            return [function, value.nin, value.nout, value.identity]
        if isinstance(value, np.ufunc):  # not a library's: made by numba's target="parallel", say
            self.is_parallel = True
            self.opaque.append(f"the compiled ufunc {value.__name__}")
            return [value.__name__]
        if isinstance(value, np.vectorize) and value.otypes:
            return [type(value).__name__, value.pyfunc, value.otypes]
        package = _package(type(value).__module__)
        is_wrapper = callable(value) and "__wrapped__" in getattr(value, "__dict__", ())
        if is_wrapper and self._is_library(package):  # as lru_cache, whose other state is a cache
            if package == "numba":
                self.vectorized.append(value.__wrapped__)
            return [type(value).__name__, value.__wrapped__]
        # A library's own instances count by name: scipy's distributions hold a random state.
        if name := self._instances_in(type(value).__module__).get(id(value)):
            return [type(value), name]
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            parts = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            is_output = isinstance(value, io.IOBase) and not value.closed and not value.readable()
            if not (is_output or isinstance(value, _LOCKS) or id(value) in self._library_globals):
                self.opaque.append(f"an object of the type {type(value).__name__}")
            return [type(value)]
        if isinstance(parts, str):
            self._record_module(getattr(value, "__module__", None))
            return [parts]
        return [_as_data(part, type(value)) for part in parts]

    def _contents_of_function(self, function: Any) -> list[Any]:
        """A function's code and defaults, and the globals, imports and closure cells that it uses.

        Of a module that it only takes attributes from, only those attributes count.
        """
        codes = list(_nested(function.__code__))
        names = {name for code in codes for name in code.co_names}
        self._names |= names
        used, passed_whole = {}, set()
        for code in codes:
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for position, step in enumerate(steps):
                if step.opname in _LOADS and steps[position + 1].opname not in _ATTRIBUTE_LOADS:
                    passed_whole |= {step.argval, f"cell {step.argval}"}
                if (
                    step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                    and step.argval in function.__globals__
                ):
                    used[step.argval] = function.__globals__[step.argval]
                elif step.opname == "IMPORT_NAME":
                    level, wanted = (one.argval for one in steps[position - 2 : position])
                    module = self._imported(step.argval, function.__globals__, wanted, level)
                    used[f"import {step.argval} {wanted} {level}"] = module
        if self._is_library(_home(function)):
            self._library_globals.update(map(id, used.values()))
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # not yet assigned
                used[f"cell {name}"] = cell.cell_contents
        self.opaque += [f"{name}()" for name in _REACH_ANY_GLOBAL & passed_whole - used.keys()]
        for name, value in used.items():
            if name not in passed_whole or self._library_name(value):
                used[name] = self._narrowed(value, names)
        return [function.__code__, function.__defaults__, function.__kwdefaults__, used]

    def _narrowed(self, value: Any, names: set[str]) -> Any:
        """Reduce a module to its attributes that are in ``names``. Other values are unchanged.

        A library's module counts by its name, and by those of the attributes that are numba
        functions.
        """
        if not isinstance(value, ModuleType):
            return value
        found = {name: vars(value)[name] for name in sorted(names & vars(value).keys())}
        if self._library_name(value):
            return value, {k: v for k, v in found.items() if isinstance(v, Dispatcher)}
        self._record_module(value.__name__)
        return {name: self._narrowed(one, names - {name}) for name, one in found.items()}

    def _imported(self, name: str, namespace: dict[str, Any], wanted: Any, level: int) -> Any:
        """What an import inside a function gives, or None for a library or if it fails."""
        with suppress(Exception):
            if level or not self._is_library(name):
                return __import__(name, namespace, None, wanted, level)
        return None

    def _library_name(self, value: Any) -> str | None:
        """The name and version under which a library has ``value``, if one does."""
        if isinstance(value, np.ufunc):
            name = value.__name__
            homes = (
                module
                for module, loaded in list(sys.modules.items())
                if isinstance(loaded, ModuleType) and _namespace(loaded).get(name) is value
            )
            return name if any(self._is_library(home) for home in homes) else None
        if isinstance(value, ModuleType):
            module, name = value.__name__, ""
        elif callable(value):
            module, name = (getattr(value, key, None) for key in ("__module__", "__qualname__"))  # type: ignore
        else:
            return None
        if not isinstance(name, str) or module not in sys.modules:
            return None
        package = _package(module)
        if not self._is_library(package):
            return None
        found = None
        with suppress(AttributeError):
            found = attrgetter(name)(sys.modules[module]) if name else sys.modules[module]
        # A closure has data of its own, and a copy that was shipped here may be another version.
        if found is not value and not (isinstance(value, type) and module == "builtins"):
            return None
        version = "" if package in _STABLE else getattr(sys.modules[package], "__version__", "")
        return f"{package} {version} {name or module}"

    def _instances_in(self, module: str) -> dict[int, str]:
        """The names of a library module's globals, by their ids. Empty for the user's modules."""
        if module not in self._instances:
            # Not `builtins`, where an interactive session keeps its last result.
            is_library = module in sys.modules.keys() - {"builtins"} and self._is_library(module)
            names = vars(sys.modules[module]) if is_library else {}
            self._instances[module] = {id(value): name for name, value in names.items()}
        return self._instances[module]

    def _record_module(self, module: str | None) -> None:
        """Record that the value uses a module, if that is the user's own."""
        if not module or self._is_library(module):
            return
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        if not file.endswith(tuple(EXTENSION_SUFFIXES)):
            self.modules.add(module)
        elif not is_installed(file):
            self.opaque.append(f"the compiled module {module}")

    def _is_library(self, name: str) -> bool:
        """Whether a module belongs to an installed library, and not to the user's own code."""
        package = _package(name)
        if package in _STABLE or package in self._own or package == "__main__":
            return package in _STABLE
        module = sys.modules.get(package)
        spec = getattr(module, "__spec__", None) if module else find_spec(package)
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
        return any(is_installed(place) for place in places if place)


def _package(module: str) -> str:
    return module.partition(".")[0]


def _namespace(module: ModuleType) -> dict[str, Any]:
    """A module's attributes, without making a lazy module load itself."""
    return object.__getattribute__(module, "__dict__")


def _home(function: Any) -> str:
    """The module that defined a function. Its ``__module__`` may have been changed."""
    return function.__globals__.get("__name__") or "__main__"


def _nested(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of all functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _by_name(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """A namespace in an order that does not depend on how it was built or shipped."""
    return dict(sorted(namespace.items(), key=lambda item: item[0]))


def _members(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """A class's or module's attributes, without Python's own bookkeeping."""
    return {
        name: value
        for name, value in _by_name(namespace).items()
        if name not in _WITHOUT_EFFECT
        and (not name.startswith("__") or isinstance(value, FunctionType))
    }


def _as_data(part: Any, kind: type) -> Any:
    """A part of what ``__reduce__`` returns, without values that an instance has only cached."""
    if isinstance(part, Iterator):
        return list(part)
    if type(part) is not dict:
        return part
    return {
        name: value
        for name, value in part.items()
        if not isinstance(getattr_static(kind, str(name), None), cached_property)
    } or None
