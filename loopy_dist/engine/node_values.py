"""Values that a call gives each node, such as its group, where any task can read them."""

from dataclasses import dataclass, field

import numpy as np

from loopy_dist.errors import Loss, losing
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record


@dataclass(frozen=True)
class NodeValues:
    """Named arrays over all rows. Once `stored`, it is small enough to travel with every task."""

    names: frozenset[str] = field(default=frozenset(), repr=False)
    source: Arrays | tuple[Location, str] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, arrays: Arrays) -> "NodeValues":
        return cls(frozenset(arrays), arrays)

    def stored(self, location: Location, key: str) -> "NodeValues":
        for name in self.names:
            write_record(location, f"{key}/{name}", {name: self[name]})
        return NodeValues(self.names, (location, key))

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        if isinstance(self.source, dict):
            return self.source[name]
        location, key = self.source
        with losing(Loss.INPUTS):
            return read_record(location, f"{key}/{name}")[name]
