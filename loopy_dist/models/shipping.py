"""Getting a user's model to workers that may not have its code, or may have another version.

The model travels by value, over Dask's own channel and never through a store.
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
from numba.core.dispatcher import Dispatcher

from loopy_dist.errors import InputError, RunError
from loopy_dist.models.fingerprint import Fingerprint
from loopy_dist.models.kernels import refresh
from loopy_dist.models.model import Model

_lock = threading.RLock()  # cloudpickle's list of modules that travel by value is global


@dataclass(frozen=True)
class Shipment:
    """A model as bytes, which only workers unpack."""

    name: str
    digest: str  # the fingerprint that the unpacked model must have
    payload: bytes = field(repr=False)

    def unpacked(self) -> Model:
        """The model, unpacked once in each process."""
        with _lock:
            model, objection = _unpack(self)
        if model is None:
            _unpack.cache_clear()  # the user may yet mend this worker
            raise RunError(
                f"the model {self.name} cannot run on a worker: {objection}. Install what it "
                "needs on all workers in the same version, or import that at the top of the "
                "model's file, so that it travels with the model"
            )
        return model


def ship(model: Model) -> Shipment:
    name, fingerprint, stream = type(model).__name__, Fingerprint(model), io.BytesIO()
    try:
        with _lock, ExitStack() as registered:
            modules = fingerprint.modules - cloudpickle.list_registry_pickle_by_value()
            for module in filter(None, map(sys.modules.get, modules)):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            _Pickler(stream).dump(model)
        # Of a copy, because pickling may drop or rebuild some of an object's attributes.
        digest = Fingerprint(pickle.loads(stream.getvalue())).digest
    except Exception as error:
        raise InputError(
            f"the model {name} cannot be sent to workers ({type(error).__name__}: {error}). Keep "
            "open files, locks and clients out of its attributes and of the globals that it uses, "
            "or run it without a client"
        ) from error
    return Shipment(name, digest, stream.getvalue())


@lru_cache(maxsize=8)
def _unpack(shipment: Shipment) -> tuple[Model | None, str]:
    try:
        model = pickle.loads(shipment.payload)
        fingerprint = Fingerprint(model)
        if fingerprint.digest != shipment.digest:
            return None, "a module that it imports is missing there, or is another version"
        refresh(fingerprint)
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"
    return model, ""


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
