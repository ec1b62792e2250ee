"""`Model`, the `Neighborhoods` that its methods get, and the checks of what they return."""

import sysconfig
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.errors import RunError
from loopy_dist.models.chunks import Chunk, Reduction, reduce_terms
from loopy_dist.user_code.fingerprint import is_installed
from loopy_dist.user_code.shipping import UserCode

_NOT_THE_USERS = str(Path(__file__).parent.parent), sysconfig.get_path("stdlib")


class Neighborhoods:
    """Some neighborhoods, as flat arrays of their pieces. `Model` describes the attributes."""

    def __init__(self, chunk: Chunk, messages: np.ndarray) -> None:
        self.messages = read_only(messages)
        self.weights, self.edges = read_only(chunk.weights), read_only(chunk.edges)
        self.member_start = read_only(chunk.member_start)
        self.edge_start = read_only(chunk.edge_start)
        self.rows = read_only(chunk.nodes)
        self._reduction = Reduction(chunk.operands, chunk.level_start, chunk.results)

    def __len__(self) -> int:
        return len(self.rows)

    def reduce(self, function: Callable[..., Any], terms: Any, initial: Any = None) -> np.ndarray:
        """Combine the ``terms`` of each neighborhood's pieces: (pieces, ...) to (len(self), ...).

        ``function(a, b)`` must be associative and commutative, and work row by row, as ``np.add``
        does. ``initial`` is one more term of every neighborhood, and so the value of an empty
        one. It may be left out for a ufunc that has an identity.
        """
        terms, pieces = np.asarray(terms), len(self.member_start) - 1
        if terms.shape[:1] != (pieces,):
            per_member = terms.shape[:1] in (self.messages.shape[:1], self.weights.shape)
            hint = ". A piece is a single edge only at r=0" if per_member else ""
            raise ValueError(
                f"reduce needs a term for each of the {pieces} pieces, but the terms have shape "
                f"{terms.shape}{hint}"
            )
        if function is not np.add and function is not np.multiply:
            _check_combines(function, terms)
        if initial is None and getattr(function, "identity", None) is None:
            raise ValueError(
                "reduce needs `initial`, the value of a neighborhood with no pieces, because "
                f"{getattr(function, '__name__', 'the function')} has no known identity"
            )
        return reduce_terms(self._reduction, function, terms, initial)


def _check_combines(function: Callable[..., Any], terms: np.ndarray) -> None:
    """Refuse a function that visibly is not a commutative function of two terms."""
    if any(function is other for other in (np.sum, np.prod, np.max, np.min, sum, max, min)):
        raise ValueError(
            "reduce needs a function of two terms: np.add, np.multiply, np.maximum or the like"
        )
    if len(terms) > 1:
        first, last = terms[:1], terms[-1:]
        one, other = (
            np.asarray(function(a.copy(), b.copy()), complex)
            for a, b in ((first, last), (last, first))
        )
        if np.isfinite(one).all() and (abs(one - other) > 1e-4 * abs(one).max(initial=0)).any():
            raise ValueError("reduce needs a commutative function, but f(a, b) is not f(b, a)")


class Model(ABC):
    """A message-passing model for `solve`: three methods, and parameters as plain attributes.

    Each method works on many messages and on a batch ``x`` of grid values at once. The grid is
    always the last axis. A message is a number or a small array, real or complex. The methods
    run on any worker, in any order and side by side, so they must not change the model.

    ``neighborhoods`` is a batch of ``len(neighborhoods)`` neighborhoods. Without its centre, each
    falls into independent *pieces*; at ``r = 0`` a piece is one edge. Its arrays are read-only:

    ``messages`` : (members, ..., points)
        What each member of each piece sends to the centre.
    ``weights`` : (edges,)
        At ``r = 0`` they line up with ``messages``.
    ``edges`` : (edges, 2)
        Both ends, as positions among the piece's members. The centre is −1, and comes first.
    ``member_start``, ``edge_start`` : (pieces + 1,)
        Piece ``k`` has ``messages[member_start[k]:member_start[k + 1]]``, and likewise edges.
    ``rows`` : (len(neighborhoods),)
        Each centre's row in the graph: its position in ``graph.nodes``, not its label.

    Neighborhoods of one centre share pieces. So compute a term for each piece, and let
    ``neighborhoods.reduce(function, terms, initial)`` combine those of each neighborhood.
    """

    @abstractmethod
    def start(self, x: np.ndarray) -> np.ndarray:
        """The value that all messages start from, (..., points). It sets their shape and type."""

    @abstractmethod
    def update(self, neighborhoods: Neighborhoods, x: np.ndarray) -> np.ndarray:
        """The message that each centre sends, (len(neighborhoods), ..., points).

        For the message from ``j`` to ``i``, the neighborhood is that of ``j`` without the edges
        of that of ``i``.
        """

    @abstractmethod
    def observe(self, neighborhoods: Neighborhoods, x: np.ndarray) -> Mapping[str, np.ndarray]:
        """Named values at nodes, each (len(neighborhoods), points), from whole neighborhoods."""


class Form(NamedTuple):
    """The shape and type of a message, or of an observable, at one grid point."""

    shape: tuple[int, ...]
    is_complex: bool

    @property
    def dtype(self) -> str:
        return "complex128" if self.is_complex else "float64"

    @property
    def depth(self) -> int:
        """The number of real numbers in one value."""
        return int(np.prod(self.shape)) * (1 + self.is_complex)

    @classmethod
    def of(cls, values: np.ndarray, shape: tuple[int, ...] = ()) -> "Form":
        return cls(shape, values.dtype.kind == "c")


class CheckedModel:
    """A user's model whose methods return finite arrays of the right form, or raise `RunError`.

    The error names the model, the method and the mistake. The form of a message is that of the
    start value on the whole ``grid``. The observables and their forms are those of the first call
    of `observe`, which the trial makes.
    """

    def __init__(self, code: UserCode, grid: np.ndarray) -> None:
        self.code = code
        first = self._start_values(grid)
        self.message = Form.of(first, first.shape[:-1])
        self.observables: dict[str, Form] = {}
        if not self.message.depth:
            self._fail("start", f"returned an empty message, of shape {first.shape}")
        self._checked("start", first, (), self.message, grid)

    def start(self, x: np.ndarray) -> np.ndarray:
        return self._checked("start", self._start_values(x), (), self.message, x)

    def update(self, neighborhoods: Neighborhoods, x: np.ndarray) -> np.ndarray:
        values = self._numbers("update", self._call("update", x, neighborhoods))
        return self._checked("update", values, (len(neighborhoods),), self.message, x)

    def observe(self, neighborhoods: Neighborhoods, x: np.ndarray) -> dict[str, np.ndarray]:
        found = self._call("observe", x, neighborhoods)
        if not isinstance(found, Mapping) or not found:
            self._fail("observe", f"must return a dict of named arrays, not {_described(found)}")
        if self.observables and found.keys() != self.observables.keys():
            names = f"{list(self.observables)} at first, and then {list(found)}"
            self._fail("observe", f"must always return the same names, but returned {names}")
        checked = {}
        for name, one in found.items():
            method = f"observe (for {name!r})"
            values = self._numbers(method, one)
            form = self.observables.setdefault(name, Form.of(values))
            checked[name] = self._checked(method, values, (len(neighborhoods),), form, x)
        return checked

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
        self, method: str, values: np.ndarray, rows: tuple[int, ...], form: Form, x: np.ndarray
    ) -> np.ndarray:
        """Check that ``values`` are finite and of shape ``(*rows, *form.shape, len(x))``."""
        shape = *rows, *form.shape, len(x)
        if values.shape != shape:
            axes = "the grid values last"
            if rows:
                axes = f"a row for each neighborhood, and {axes}"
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
