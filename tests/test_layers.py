"""Imports point down the list of layers and form no circle, wherever in a file they stand."""

import ast
from graphlib import TopologicalSorter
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
    {"errors", "rates", "migration", "version"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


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
    assert upward == set()


def test_no_file_imports_itself_by_way_of_others():
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {}
    for module, path in files.items():
        # A name is a module, or else something that a module defines.
        names = imported_names(path)
        targets = {name if name in files else name.rpartition(".")[0] for name in names}
        imports[module] = targets & files.keys()
    assert "loopy_dist.kinds" in imports["loopy_dist.runs"]
    TopologicalSorter(imports).prepare()  # Raises a CycleError that lists the circle.
