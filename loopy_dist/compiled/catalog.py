"""The kernels that the usual jobs need, with their signatures, so that they can be compiled early.

``python -m tests.compiled.rehearsals`` writes catalog.json. A stale one costs only time.
"""

import json
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from numba.core import types

FILE = Path(__file__).with_suffix(".json")


class Entry(NamedTuple):
    name: str  # module:function
    signature: str  # JSON

    @classmethod
    def of(cls, kernel: Any, signature: Any) -> "Entry":
        return cls(_name_of(kernel.py_func), json.dumps([*map(_written, signature)]))

    def resolve(self) -> tuple[Any, tuple[Any, ...]]:
        """The kernel and numba's signature."""
        return resolve_name(self.name), tuple(map(_read, json.loads(self.signature)))


@cache
def jobs_by_entry() -> dict[Entry, frozenset[str]]:
    """The jobs that need each kernel. Those that take longest to compile come first."""
    rows = json.loads(FILE.read_text(encoding="utf-8"))
    return {Entry(name, json.dumps(signature)): frozenset(jobs) for name, jobs, signature in rows}


def companions(entry: Entry) -> list[Entry]:
    """The kernels of most jobs that need this one."""
    jobs = jobs_by_entry().get(entry, frozenset())
    return [other for other, own in jobs_by_entry().items() if 2 * len(jobs & own) > len(jobs)]


def _name_of(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def _written(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " read-only" * (not kind.mutable)
    if issubclass(type(kind), types.BaseTuple):
        return [_name_of(getattr(kind, "instance_class", tuple)), *map(_written, kind)]
    return str(kind)


def _read(written: Any) -> Any:
    if isinstance(written, list):
        name, *members = written
        return types.BaseTuple.from_types([*map(_read, members)], resolve_name(name))
    name, *shape = written.split()
    kind = getattr(types, "boolean" if name == "bool" else name)
    return types.Array(kind, int(shape[0]), shape[1], readonly=len(shape) > 2) if shape else kind
