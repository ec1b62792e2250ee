"""Cases that repeat what another case of the same test shows run only with ``-m slow``."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def checkerboard(rows, columns):
    """All pairs, of which every other one is slow. Each row and column keeps some quick ones."""
    return [
        slow(row, column) if (i + j) % 2 else (row, column)
        for i, row in enumerate(rows)
        for j, column in enumerate(columns)
    ]
