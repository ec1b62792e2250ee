"""Imports point only down the list of layers, wherever in a file they stand."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import loopy_dist

PACKAGE = Path(loopy_dist.__file__).parent
# From the top. The names in one layer do not import each other.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"runs"},
    {"kinds"},
    {"spectra", "bond_percolation", "models", "importing"},
    {"results"},
    {"neighborhoods", "user_code"},
    {"engine"},
    {"io"},
    {"graph"},
    {"linalg"},
    {"storage", "compiled"},
    {"validation", "reporting", "memory"},
    {"errors", "rates", "migration"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
# Stores record the version that wrote them, and only the package's top knows it.
EXCEPTIONS = {"loopy_dist.__version__"}


def imported_names(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert own in DEPTH, f"give {own} its place in LAYERS"
        for name in imported_names(path):
            top, _, inner = name.partition(".")
            other = first if (first := inner.partition(".")[0]) in DEPTH else "__init__"
            if top == "loopy_dist" and other != own and DEPTH[other] <= DEPTH[own]:
                upward.add((str(path.relative_to(PACKAGE)), name))
    assert {(file, name) for file, name in upward if name not in EXCEPTIONS} == set()
    assert {name for _, name in upward} == EXCEPTIONS, "an exception is no longer needed"
