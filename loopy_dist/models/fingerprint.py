"""A digest of an object's data and code, and of all the code and constants that those refer to.

It is the same in every process with the same Python, wherever the source lies. What belongs to
an installed library counts by its name and the library's version.
"""

import copyreg
import dis
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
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

# Their versions are left out: an upgrade should not keep a run from being resumed.
_STABLE = {"loopy_dist", "numba", "numpy", "scipy", *sys.stdlib_module_names} - {"__main__"}
_PLAIN = type(None), type(...), bool, int, float, complex, str, bytes
_WITHOUT_EFFECT = "__repr__", "__annotate_func__", "_abc_impl"


def is_installed(path: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(PurePath(path).parts)


class Fingerprint:
    """A value's ``digest``, and lists of the user's code that it covers."""

    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        self.dispatchers: list[Any] = []  # numba's jitted functions, callees first
        self.functions: list[Any] = []  # plain ones
        self.vectorized: list[Any] = []  # the plain functions behind numba's ufuncs
        self._seen: dict[int, tuple[Any, str]] = {}  # holding an object keeps its id unique
        self._instances: dict[str, dict[int, str]] = {}  # the names in a library's module, by id
        # A model's or a kernel's own package is no library, even if it is installed.
        homes = [base.__module__ for base in type(value).__mro__]
        self._own = set(map(_package, [_home(value)] if isinstance(value, Dispatcher) else homes))
        self.digest = self._digest(value)

    def _digest(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            text = " ".join(map(self._digest, self._contents(value)))
            self._seen[id(value)] = value, xxhash.xxh3_128_hexdigest(text.encode())
        return self._seen[id(value)][1]

    def _contents(self, value: Any) -> list[Any]:
        """The simpler things that make up ``value``."""
        kind = type(value)
        if kind in (tuple, list):
            return [kind.__name__, *value]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self._digest, value))]
        if kind in (dict, MappingProxyType):  # a model may depend on the order
            return ["dict", *value.items()]
        if isinstance(value, Dispatcher):
            function = self._digest(tuple(self._function(value.py_func)))
            if not self._is_library(_package(_home(value))):
                self.dispatchers.append(value)
            return ["numba", function, _by_name(value.targetoptions), repr(value.locals)]
        if name := self._library_name(value):
            return [name]
        if isinstance(value, FunctionType):
            self._note(value.__module__)
            self.functions.append(value)
            return [*self._function(value), _by_name(vars(value))]
        if isinstance(value, CodeType):
            arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            return [
                value.co_code,
                value.co_exceptiontable,
                value.co_consts,
                value.co_names,
                *arguments,
            ]
        if isinstance(value, type):
            self._note(value.__module__)
            return [value.__name__, value.__bases__, _members(vars(value))]
        if isinstance(value, ModuleType):
            self._note(value.__name__)
            return [_members(vars(value))]
        return self._data(value)

    def _data(self, value: Any) -> list[Any]:
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return [str(value.dtype), value.shape, xxhash.xxh3_128_hexdigest(data.data)]
        if sp.issparse(value):  # it notes in itself what has been asked of it
            entries = value.tocoo()
            return [type(value), value.shape, entries.coords, entries.data]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [type(value), value.__func__]
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
            if _package(type(value).__module__) == "numba":
                self.vectorized.append(value.__wrapped__)
            return [type(value).__name__, value.__wrapped__]
        # Such as scipy's distributions, which hold numpy's global random state.
        if name := self._instances_in(type(value).__module__).get(id(value)):
            return [type(value), name]
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            parts = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # such as a lock or an open file
            return [type(value)]
        if isinstance(parts, str):
            return [parts]
        return [_as_data(part, type(value)) for part in parts]

    def _function(self, function: Any) -> list[Any]:
        codes = list(_nested(function.__code__))
        names = {name for code in codes for name in code.co_names}
        used = {}
        for code in codes:
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for position, step in enumerate(steps):
                if (
                    step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                    and step.argval in function.__globals__
                ):
                    used[step.argval] = function.__globals__[step.argval]
                elif step.opname == "IMPORT_NAME":
                    level, wanted = (one.argval for one in steps[position - 2 : position])
                    module = self._imported(step.argval, function.__globals__, wanted, level)
                    used[f"import {step.argval} {wanted} {level}"] = module
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):  # not yet assigned
                used[f"cell {name}"] = cell.cell_contents
        used = {name: self._narrowed(value, names) for name, value in used.items()}
        return [function.__code__, function.__defaults__, function.__kwdefaults__, used]

    def _narrowed(self, value: Any, names: set[str]) -> Any:
        """Of a module that is no library, only the attributes that a function names."""
        if not isinstance(value, ModuleType):
            return value
        found = {name: vars(value)[name] for name in sorted(names & vars(value).keys())}
        if self._library_name(value):
            return value, {k: v for k, v in found.items() if isinstance(v, Dispatcher)}
        self._note(value.__name__)
        return {name: self._narrowed(one, names - {name}) for name, one in found.items()}

    def _imported(self, name: str, namespace: dict[str, Any], wanted: Any, level: int) -> Any:
        """What an import inside a function gives, or None for a library or if it fails."""
        with suppress(Exception):
            if level or not self._is_library(_package(name)):
                return __import__(name, namespace, None, wanted, level)
        return None

    def _library_name(self, value: Any) -> str | None:
        """The name and version under which a library has ``value``, if one does."""
        if isinstance(value, np.ufunc):
            return value.__name__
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
        if module not in self._instances:
            # Not `builtins`, where an interactive session keeps its last result.
            is_library = module in sys.modules.keys() - {"builtins"} and self._is_library(
                _package(module)
            )
            names = vars(sys.modules[module]) if is_library else {}
            self._instances[module] = {id(value): name for name, value in names.items()}
        return self._instances[module]

    def _note(self, module: str | None) -> None:
        if module and not self._is_library(_package(module)):
            self.modules.add(module)

    def _is_library(self, package: str) -> bool:
        if package in _STABLE or package in self._own or package == "__main__":
            return package in _STABLE
        module = sys.modules.get(package)
        spec = getattr(module, "__spec__", None) if module else find_spec(package)
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
        return any(is_installed(place) for place in places if place)


def _package(module: str) -> str:
    return module.partition(".")[0]


def _home(dispatcher: Any) -> str:
    """The module that defined a numba function."""
    return dispatcher.py_func.__globals__.get("__name__") or "__main__"


def _nested(code: CodeType) -> Iterator[CodeType]:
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
