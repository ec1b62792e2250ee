"""SplitMix64, whose streams cost nothing to start: each sample and realization has its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopy_dist.compiled.jit import inline, signed, unsigned

_GOLDEN = unsigned(0x9E3779B97F4A7C15)

# Unrelated keys come from one seed, so that a check shares no random number with its subject.
SAMPLES, SIMULATION, CHECK, AUDIT, CHECKED_NODES, SURVEY = range(6)


def key_of(settings: Mapping[str, Any], purpose: int) -> np.uint64:
    """The key of a run's random numbers. Each graph has its own, so an ensemble's noise averages.

    A run that was stored with no fingerprint carries on with the keys that it had.
    """
    entropy = [settings["seed"], purpose, *settings.get("fingerprint", ())]
    return np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]


@inline
def draw(key: np.uint64, position: int) -> np.uint64:
    """The 64 bits at a position of the key's stream. They can be the key of another."""
    bits = unsigned(key) + (unsigned(position) + unsigned(1)) * _GOLDEN
    bits = (bits ^ (bits >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> unsigned(27))) * unsigned(0x94D049BB133111EB)
    return bits ^ (bits >> unsigned(31))


@inline
def draw_below(key: np.uint64, position: int, bound: int) -> int:
    return int(signed(draw(key, position) >> unsigned(12)) * 2.0**-52 * bound)


@inline
def draw_share(key: np.uint64, position: int) -> float:
    """A uniform number that is above 0 and below 1."""
    return (signed(draw(key, position) >> unsigned(12)) + 0.5) * 2.0**-52


@inline
def shuffle_into(source: np.ndarray, target: np.ndarray, key: np.uint64) -> None:
    """Fill the start of ``target`` with ``source`` in random order."""
    for position in range(len(source)):
        other = unsigned(draw_below(key, position, position + 1))
        target[position] = target[other]
        target[other] = source[position]
