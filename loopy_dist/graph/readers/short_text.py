"""The scanning kernels as plain Python, which reads a short text before numba could load them."""

import re
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from loopy_dist.graph.readers import scanning

MOST_BYTES = 1 << 16
_DIGITS: Any = re.compile(rb"[0-9]*")


def scan(kernel: Any, text: bytes, *arguments: Any) -> Any:
    """Call one of the kernels in scanning.py."""
    if len(text) > MOST_BYTES or kernel.signatures:
        return kernel(np.frombuffer(text, np.uint8), *arguments)
    return _PLAIN[kernel.__name__](text, *arguments)


def _integer(text: bytes, start: int) -> tuple[int, int]:
    """Stands in for the kernels' own, which relies on machine words."""
    digits = _DIGITS.match(text, start)[0]
    is_plain = len(digits) == 1 or (1 < len(digits) <= scanning.MOST_DIGITS and digits[:1] != b"0")
    return (int(digits) if is_plain and int(digits) < 1 << 63 else -1), start + len(digits)


_PLAIN = dict(vars(scanning))
_PLAIN |= {
    name: FunctionType(value.py_func.__code__, _PLAIN)
    for name, value in _PLAIN.items()
    if hasattr(value, "py_func")
}
_PLAIN |= {"_integer": _integer, "np": SimpleNamespace(uint64=int)}
