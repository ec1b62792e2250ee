"""Calling a user's model, and checking what it returns."""

import math
import sysconfig
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.errors import RunError
from loopy_dist.models.inputs import Neighborhoods
from loopy_dist.models.model import Model
from loopy_dist.user_code.fingerprint import is_installed
from loopy_dist.user_code.shipping import UserCode

_NOT_THE_USERS = str(Path(__file__).parent.parent), sysconfig.get_path("stdlib")


class Form(NamedTuple):
    """The shape and type of a message, a global sum or an observable, at one grid point."""

    shape: tuple[int, ...]
    is_complex: bool

    @property
    def dtype(self) -> str:
        return "complex128" if self.is_complex else "float64"

    @property
    def depth(self) -> int:
        """The number of real numbers in one value."""
        return math.prod(self.shape) * (1 + self.is_complex)

    def as_reals(self, values: np.ndarray) -> np.ndarray:
        """(rows, *shape, width) as (rows, depth, width), real parts before imaginary ones."""
        values = values.reshape(len(values), -1, values.shape[-1])
        return np.hstack([values.real, values.imag]) if self.is_complex else values

    def from_reals(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `as_reals`."""
        if self.is_complex:
            real, imaginary = np.split(values, 2, axis=1)
            values = real + 1j * imaginary
        return values.reshape(len(values), *self.shape, values.shape[-1])


class CheckedModel:
    """A user's model whose methods return finite arrays of the right form, or raise `RunError`.

    The error names the model, the method and the mistake. The form of a message is that of the
    start value on the whole ``grid``, and likewise for a global sum. The observables and their
    forms are those of the first call of each method, which the trial makes.
    """

    def __init__(self, code: UserCode, grid: np.ndarray) -> None:
        self.code, model = code, code.value
        self.starts_each = type(model).start_each is not Model.start_each
        self.observables: dict[str, dict[str, Form]] = {"observe": {}}  # by method, and by name
        if type(model).observe_edges is not Model.observe_edges:
            self.observables["observe_edges"] = {}
        first = self._start_values(grid)
        self.message = Form(first.shape[:-1], np.iscomplexobj(first))
        if not self.message.depth:
            self._fail("start", f"returned an empty message, of shape {first.shape}")
        self._checked("start", first, (), self.message, grid)
        if not isinstance(model.global_sums, Mapping):
            self._fail("global_sums", "must be a dict, with the start of each sum's terms")
        self.sums: dict[str, Form] = {}
        self.first_terms: dict[str, np.ndarray] = {}  # each (1, depth, 1)
        for name, one in model.global_sums.items():
            term = self._numbers(f"global_sums[{name!r}]", one)
            self.sums[name] = form = Form(term.shape, np.iscomplexobj(term))
            self.first_terms[name] = form.as_reals(term[None, ..., None])

    def start(self, x: np.ndarray) -> np.ndarray:
        return self._checked("start", self._start_values(x), (), self.message, x)

    def start_each(self, ends: np.ndarray, random: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = self._call("start_each", x, *ends.T, random)
        return self._checked("start_each", found, (len(ends),), self.message, x)

    def update(self, neighborhoods: Neighborhoods, x: np.ndarray) -> np.ndarray:
        found = self._call("update", x, neighborhoods)
        return self._checked("update", found, (len(neighborhoods),), self.message, x)

    def named_values(
        self, method: str, neighborhoods: Neighborhoods, x: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Call "summands", "observe" or "observe_edges"."""
        found, forms = self._call(method, x, neighborhoods), self.observables.get(method, self.sums)
        if not isinstance(found, Mapping) or not found:
            self._fail(method, f"must return a dict of named arrays, not {_described(found)}")
        if not forms:
            for name, one in found.items():
                values = self._numbers(f"{method} (for {name!r})", one)
                forms[name] = Form(values.shape[1:-1], np.iscomplexobj(values))
        if method == "summands":
            if missing := forms.keys() - found.keys():
                self._fail(method, f"must return the terms of the global sum {missing.pop()!r}")
        elif found.keys() != forms.keys():
            names = f"{list(forms)} at first, and then {list(found)}"
            self._fail(method, f"must always return the same names, but returned {names}")
        rows = len(neighborhoods.edges if method == "observe_edges" else neighborhoods)
        return {
            name: self._checked(f"{method} (for {name!r})", found[name], (rows,), form, x)
            for name, form in forms.items()
        }

    def _start_values(self, x: np.ndarray) -> np.ndarray:
        values = self._numbers("start", self._call("start", x))
        return values if values.ndim else np.full(len(x), values)

    def _call(self, method: str, x: np.ndarray, *arguments: Any) -> Any:
        model = self.code.value
        try:
            with self.code.guard():
                return getattr(model, method)(*arguments, read_only(x))
        except (Exception, SystemExit) as error:
            problem = f"raised {type(error).__name__}: {error}{_users_frames(error)}"
        # Not chained: the user's exception may be one that cannot be sent back from a worker.
        self._fail(method, problem)

    def _numbers(self, method: str, found: Any) -> np.ndarray:
        try:
            values = np.asarray(found)
        except Exception:
            values = np.array(None)
        if values.dtype.kind not in "biufc":
            self._fail(method, f"must return an array of numbers, not {_described(found)}")
        return values

    def _checked(
        self, method: str, found: Any, rows: tuple[int, ...], form: Form, x: np.ndarray
    ) -> np.ndarray:
        """Check that the values are finite and of shape ``(*rows, *form.shape, len(x))``."""
        values, shape = self._numbers(method, found), (*rows, *form.shape, len(x))
        if values.shape != shape:
            problem = f"returned shape {values.shape}, and must return {shape}"
            self._fail(method, f"{problem}: any rows come first, and the grid values last")
        if np.iscomplexobj(values) and not form.is_complex:
            cure = "its start must be complex too, or for an observable its first value"
            self._fail(method, f"returned complex numbers in place of real ones: {cure}")
        values = np.ascontiguousarray(values, form.dtype)
        if not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(values))[0]
            self._fail(method, f"returned {values[*where]} at the grid value {x[where[-1]]:.10g}")
        return values

    def _fail(self, method: str, problem: str) -> NoReturn:
        raise RunError(f"{type(self.code.value).__name__}.{method} {problem}")


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    if value is None or (isinstance(value, dict) and not value):
        return repr(value)
    return type(value).__name__


def _users_frames(error: BaseException) -> str:
    """The last frames of an error's traceback that are in the user's own code, as text."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [
        frame
        for frame in frames
        if not is_installed(frame.filename) and not frame.filename.startswith(_NOT_THE_USERS)
    ]
    return "".join(["\n", *traceback.format_list(own[-3:] or frames[:1])]).rstrip()
