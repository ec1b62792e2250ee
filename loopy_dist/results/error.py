"""A result's measured error, and how it is kept among a store's attributes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

ATTRIBUTES = "error", "error_noise", "error_source"


class MeasuredError(NamedTuple):
    value: float
    noise: float  # how much of the value may be the measurement's own
    source: str  # it completes "about 1%, ..."

    def as_attributes(self) -> dict[str, Any]:
        values = float(self.value), float(self.noise), self.source
        return dict(zip(ATTRIBUTES, values, strict=True))

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "MeasuredError | None":
        return cls(*(attributes[name] for name in ATTRIBUTES)) if "error" in attributes else None


EXACT = MeasuredError(0.0, 0.0, "by the graph's structure")
