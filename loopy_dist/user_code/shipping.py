"""Getting a user's model or callable to workers that may lack its code, or have another version.

It travels by value, over Dask's own channel and never through a store.
"""

import io
import marshal
import pickle
import sys
import threading
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import _lru_cache_wrapper, cached_property, lru_cache, partial
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
from numba.core.dispatcher import Dispatcher

from loopy_dist.errors import InputError, RunError
from loopy_dist.user_code.fingerprint import Fingerprint, function_behind
from loopy_dist.user_code.kernels import refresh

_lock = threading.RLock()  # cloudpickle's list of modules that travel by value is global


@dataclass(frozen=True)
class Shipment:
    """A value with its code as bytes, which only the processes that call it unpack."""

    name: str  # for messages, such as "the model Ising"
    digest: str  # the fingerprint that the unpacked value must have
    payload: bytes = field(repr=False)

    def unpacked(self) -> Any:
        """The value, unpacked once in each process."""
        with _lock:
            value, objection = _unpack(self)
        if value is None:
            _unpack.cache_clear()  # the user may yet mend this worker
            raise RunError(
                f"{self.name} cannot run on a worker: {objection}. Install what it "
                "needs on all workers in the same version, or import that at the top of "
                "your file, so that it travels too"
            )
        return value


def ship(value: Any, name: str) -> Shipment:
    """Pack a value with all of the user's code that it refers to."""
    fingerprint, stream = Fingerprint(value), io.BytesIO()
    try:
        with _lock, ExitStack() as registered:
            modules = fingerprint.modules - cloudpickle.list_registry_pickle_by_value()
            for module in filter(None, map(sys.modules.get, modules)):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            _Pickler(stream).dump(value)
        # Of a copy, because pickling may drop or rebuild some of an object's attributes.
        digest = Fingerprint(pickle.loads(stream.getvalue())).digest
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to workers ({type(error).__name__}: {error}). Keep "
            "open files, locks and clients out of its attributes and of the globals that it uses, "
            "or run it without a client"
        ) from error
    return Shipment(name, digest, stream.getvalue())


@lru_cache(maxsize=8)
def _unpack(shipment: Shipment) -> tuple[Any, str]:
    try:
        value = pickle.loads(shipment.payload)
        fingerprint = Fingerprint(value)
        if fingerprint.digest != shipment.digest:
            return None, "a module that it imports is missing there, or is another version"
        refresh(fingerprint)
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"
    return value, ""


class _Pickler(cloudpickle.Pickler):
    """cloudpickle and numba merge what a worker unpacks with its earlier copy of the same class or
    function, which may have other constants. This makes new ones.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Dispatcher):
            kind: Any = type(value)
            states = kind._reduce_states(value) | {"uuid": uuid.uuid4().hex}
            return partial(kind._rebuild, **states), ()
        if isinstance(value, _lru_cache_wrapper) and self._travels(value):  # else pickled by name
            return _cached, (value.__wrapped__, value.cache_parameters())
        if function := function_behind(value):
            identity = {} if value.identity is None else {"identity": value.identity}
            return partial(np.frompyfunc, **identity), (function, value.nin, value.nout)
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, which errors quote
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, cached_property):  # it holds a lock in Python 3.11
            return cached_property, (value.func,), {"attrname": value.attrname}
        reduced = super().reducer_override(value)
        if isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) > 2:
            make, (*arguments, _tracking_id, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced

    @staticmethod
    def _travels(function: Any) -> bool:
        return function.__module__ in cloudpickle.list_registry_pickle_by_value()


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
