"""Calling a user's model, and turning all that can go wrong into an error that names it."""

import sysconfig
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.errors import RunError
from loopy_dist.models.model import Model
from loopy_dist.models.neighborhoods import Neighborhoods
from loopy_dist.user_code.fingerprint import is_installed
from loopy_dist.user_code.kernels import thread_guard

_NOT_THE_USERS = str(Path(__file__).parent.parent), sysconfig.get_path("stdlib")


class Form(NamedTuple):
    """The shape and type of a message, or of an observable, at one grid point."""

    shape: tuple[int, ...]
    is_complex: bool

    @property
    def dtype(self) -> str:
        return "complex128" if self.is_complex else "float64"

    @property
    def depth(self) -> int:
        """The real numbers in it."""
        return int(np.prod(self.shape)) * (1 + self.is_complex)

    @classmethod
    def of(cls, values: np.ndarray, shape: tuple[int, ...] = ()) -> "Form":
        return cls(shape, values.dtype.kind == "c")


@dataclass(frozen=True)
class CheckedModel:
    """A model whose methods return finite arrays of the right form, or raise `RunError`.

    A form that is None is not known yet, as in the trial.
    """

    model: Model
    message: Form | None = None
    observables: Mapping[str, Form] | None = None
    is_parallel: bool = False

    def start(self, x: np.ndarray) -> np.ndarray:
        values = self._numbers("start", self._call("start", x))
        values = values if values.ndim else np.full(len(x), values)
        form = self.message or Form.of(values, values.shape[:-1])
        if not form.depth:
            self._fail("start", f"returned an empty message, of shape {values.shape}")
        return self._checked("start", values, (), form, x)

    def update(self, neighborhoods: Neighborhoods, x: np.ndarray) -> np.ndarray:
        assert self.message is not None
        values = self._numbers("update", self._call("update", x, neighborhoods))
        return self._checked("update", values, (len(neighborhoods),), self.message, x)

    def observe(self, neighborhoods: Neighborhoods, x: np.ndarray) -> dict[str, np.ndarray]:
        found = self._call("observe", x, neighborhoods)
        if not isinstance(found, Mapping) or not found:
            self._fail("observe", f"must return a dict of named arrays, not {_described(found)}")
        if self.observables is not None and found.keys() != self.observables.keys():
            names = f"{list(self.observables)} at first, and then {list(found)}"
            self._fail("observe", f"must always return the same names, but returned {names}")
        checked = {}
        for name, one in found.items():
            method = f"observe (for {name!r})"
            values = self._numbers(method, one)
            form = self.observables[name] if self.observables else Form.of(values)
            checked[name] = self._checked(method, values, (len(neighborhoods),), form, x)
        return checked

    def _call(self, method: str, x: np.ndarray, *arguments: Any) -> Any:
        try:
            with thread_guard(self.is_parallel):
                return getattr(self.model, method)(*arguments, read_only(x))
        except (Exception, SystemExit) as error:
            problem = f"raised {type(error).__name__}: {error}{_users_line(error)}"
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
        self, method: str, values: np.ndarray, rows: tuple[int, ...], form: Form, x: np.ndarray
    ) -> np.ndarray:
        shape = *rows, *form.shape, len(x)
        if values.shape != shape:
            axes = "a row for each neighborhood, and " * len(rows) + "the grid values last"
            self._fail(method, f"returned shape {values.shape}, and must return {shape}: {axes}")
        if values.dtype.kind == "c" and not form.is_complex:
            cure = (
                "start must return complex ones too" if method == "update" else "keep to one type"
            )
            self._fail(method, f"returned complex numbers in place of real ones: {cure}")
        values = np.ascontiguousarray(values, form.dtype)
        if not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(values))[0]
            self._fail(method, f"returned {values[*where]} at the grid value {x[where[-1]]:.10g}")
        return values

    def _fail(self, method: str, problem: str) -> NoReturn:
        raise RunError(f"{type(self.model).__name__}.{method} {problem}")


def _described(value: Any) -> str:
    kind = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    return repr(value) if value is None or (isinstance(value, dict) and not value) else kind


def _users_line(error: BaseException) -> str:
    """The frames of the traceback that are in the user's own code."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [
        frame
        for frame in frames
        if not is_installed(frame.filename) and not frame.filename.startswith(_NOT_THE_USERS)
    ]
    return "".join(["\n", *traceback.format_list(own[-3:] or frames[:1])]).rstrip()
