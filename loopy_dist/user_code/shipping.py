"""`UserCode`: identifying a user's model or callable, and sending it to workers.

A worker may lack the user's modules, or have another version of them. So the code is pickled by
value. It travels over Dask's own connections, and never through a store.
"""

import copy
import io
import marshal
import pickle
import sys
import threading
import uuid
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import _lru_cache_wrapper, cached_property, lru_cache, partial
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
from numba.core.dispatcher import Dispatcher

from loopy_dist.errors import InputError, RunError
from loopy_dist.reporting import log
from loopy_dist.user_code.fingerprint import Fingerprint, function_behind
from loopy_dist.user_code.kernels import refresh

_pickling_lock = threading.RLock()  # cloudpickle's list of modules to pickle by value is global
_parallel_lock = threading.RLock()


class UserCode:
    """A user's model or callable, as one job uses it. It can be pickled for workers.

    Making one recompiles the numba functions in ``value`` whose constants or callees have changed.
    ``name`` is for messages, such as "the model Ising".

    It is pickled with all of the user's own code that it refers to. Only a process that reads
    `value` unpacks that, so a scheduler or a driver never needs the user's libraries.
    """

    def __init__(self, value: Any, name: str) -> None:
        refresh(found := Fingerprint(value))
        self._digest, self._opaque = found.digest, found.opaque
        self._is_parallel = found.is_parallel
        # A copy, since attributes that it sets as it runs would change the next call's digest.
        self.value, self.name = copy.copy(value), name

    def digest_for(self, store: Any) -> str:
        """The digest that a run records, so that only the same code resumes it.

        If a change to the code could go unnoticed, this is a random one that no later call matches.
        """
        if not self._opaque or store is None:
            return self._digest
        log.warning(
            f"This run cannot be resumed or reused: your code uses {self._opaque[0]}, so a change "
            "to it could not be noticed. `load` will open the result."
        )
        return uuid.uuid4().hex

    def guard(self) -> AbstractContextManager[Any]:
        """The context in which to call `value`. It admits one thread at a time to parallel code.

        numba's fallback threading layer aborts Python if two threads enter it.
        """
        return _parallel_lock if self._is_parallel else nullcontext()

    @cached_property
    def value(self) -> Any:
        """The user's object. In a worker it is unpacked on first use, which may raise RunError."""
        try:
            with _pickling_lock:
                return _unpack(*self.packed)
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
        # Not chained: the user's exception may be one that cannot be sent back from a worker.
        raise RunError(
            f"{self.name} cannot run on a worker: {problem}. Install what it needs on all workers "
            "in the same version, or import that at the top of your file, so that it travels too"
        )

    @cached_property
    def packed(self) -> tuple[bytes, str]:
        """The pickled value, and the digest that it must have once unpacked. Raises InputError."""
        try:
            return _pack(self.value)
        except Exception as error:
            raise InputError(
                f"{self.name} cannot be sent to workers ({type(error).__name__}: {error}). Keep "
                "open files, locks and clients out of its attributes and of the globals that it "
                "uses, or run it without a client"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"packed": self.packed}
        state.pop("value", None)
        return state


def _pack(value: Any) -> tuple[bytes, str]:
    stream = io.BytesIO()
    with _pickling_lock, ExitStack() as registered:
        modules = Fingerprint(value).modules - cloudpickle.list_registry_pickle_by_value()
        for module in filter(None, map(sys.modules.get, modules)):
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(stream).dump(value)
    # The digest is that of a copy, because pickling may drop or rebuild some attributes.
    return stream.getvalue(), Fingerprint(pickle.loads(stream.getvalue())).digest


@lru_cache(maxsize=8)  # every task brings the payload again. A failure is not cached
def _unpack(payload: bytes, digest: str) -> Any:
    fingerprint = Fingerprint(value := pickle.loads(payload))
    if fingerprint.digest != digest:
        raise ImportError("a module that it imports is missing there, or is another version")
    refresh(fingerprint)
    return value


class _Pickler(cloudpickle.Pickler):
    """cloudpickle, extended so that each unpacked class and numba function is a new object.

    cloudpickle and numba would otherwise reuse a worker's earlier copy of the same class or
    function, which may have other constants. It also handles a few types that cloudpickle does not.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Dispatcher):
            kind: Any = type(value)
            states = kind._reduce_states(value) | {"uuid": uuid.uuid4().hex}
            return partial(kind._rebuild, **states), ()
        if (
            isinstance(value, _lru_cache_wrapper)  # which is otherwise pickled by name
            and value.__module__ in cloudpickle.list_registry_pickle_by_value()
        ):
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


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
