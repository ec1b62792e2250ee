"""Running a user's model over the chunks of one block."""

from collections.abc import Iterable, Iterator

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.compiled.lanes import LANES
from loopy_dist.models.calling import CheckedModel, Form
from loopy_dist.models.chunks import Chunk
from loopy_dist.models.convergence import COUNT, MOVED, SIZE, SUMS
from loopy_dist.models.neighborhoods import Neighborhoods

# The numbers in the messages of one call. Temporaries of this size stay in the processor's cache.
CALL_VALUES = 1 << 16


def chunk_edges(form: Form) -> int:
    return max(CALL_VALUES // (LANES * form.depth), 256)


def start_messages(model: CheckedModel, x: np.ndarray, slots: int) -> np.ndarray:
    """(slots, depth, width), as the engine keeps messages."""
    return _as_reals(model.start(x)[None]).repeat(slots, axis=0)


def sweep(
    model: CheckedModel,
    chunks: Iterable[Chunk],
    x: np.ndarray,
    messages: np.ndarray,
    columns: np.ndarray,
    damping: float,
) -> np.ndarray:
    """Update these ``columns`` of all messages from their old values; return (SUMS, width)."""
    updates = [
        (chunk.targets, some, _as_reals(model.update(neighborhoods, x[some])).copy())
        for chunk, some, neighborhoods in _calls(model, chunks, messages, columns)
    ]
    sums = np.zeros((SUMS, len(x)))
    for targets, some, values in updates:
        _relax(messages, targets, some, values, damping, sums)
    return sums


def observe(
    model: CheckedModel, chunks: Iterable[Chunk], x: np.ndarray, messages: np.ndarray, nodes: int
) -> dict[str, np.ndarray]:
    """Each observable, (nodes, width), from chunks of whole neighborhoods."""
    found = {
        name: np.empty((nodes, len(x)), form.dtype)
        for name, form in (model.observables or {}).items()
    }
    for chunk, some, neighborhoods in _calls(model, chunks, messages, np.arange(len(x))):
        for name, values in model.observe(neighborhoods, x[some]).items():
            if name not in found:
                found[name] = np.empty((nodes, len(x)), values.dtype)
            found[name][np.ix_(chunk.targets, some)] = values
    return found


def _calls(
    model: CheckedModel, chunks: Iterable[Chunk], messages: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[Chunk, np.ndarray, Neighborhoods]]:
    """Each chunk with its messages, for as many of ``columns`` at a time as keep it small."""
    form = model.message
    assert form is not None
    for chunk in chunks:
        width = max(LANES, CALL_VALUES // (form.depth * max(len(chunk.slots), 1)))
        for first in range(0, len(columns), width):
            some = columns[first : first + width]
            values = np.empty((len(chunk.slots), form.depth, len(some)))
            _gather(messages, chunk.slots, some, values)
            if form.is_complex:
                real, imaginary = np.split(values, 2, axis=1)
                values = real + 1j * imaginary
            shape = len(values), *form.shape, len(some)
            yield chunk, some, Neighborhoods(chunk, values.reshape(shape))


def _as_reals(values: np.ndarray) -> np.ndarray:
    """(messages, ..., width) as (messages, depth, width), real parts before imaginary ones."""
    values = values.reshape(len(values), -1, values.shape[-1])
    return np.hstack([values.real, values.imag]) if values.dtype.kind == "c" else values


@kernel
def _gather(messages: np.ndarray, slots: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    for member in range(len(slots)):
        for entry in range(out.shape[1]):
            for position in range(len(columns)):
                column = unsigned(columns[position])
                out[member, entry, position] = messages[slots[member], entry, column]


@kernel
def _relax(
    messages: np.ndarray,
    slots: np.ndarray,
    columns: np.ndarray,
    updates: np.ndarray,
    damping: float,
    sums: np.ndarray,
) -> None:
    """Move messages to their updates, keeping the share ``damping`` of the old values."""
    for message in range(len(slots)):
        for entry in range(updates.shape[1]):
            for position in range(len(columns)):
                column = unsigned(columns[position])
                old, new = (
                    messages[slots[message], entry, column],
                    updates[message, entry, position],
                )
                messages[slots[message], entry, column] = new + damping * (old - new)
                sums[MOVED, column] += abs(new - old)
                sums[SIZE, column] += abs(new)
    for column in columns:
        sums[COUNT, column] += updates.shape[0] * updates.shape[1]
