"""The package declares what it imports, and imports what it declares."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import loopy_dist

PYPROJECT = Path(__file__).parent.parent / "pyproject.toml"
PROJECT = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0].replace("-", "_") for requirement in requirements}


def imported():
    modules = set()
    for path in Path(loopy_dist.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    return {name.partition(".")[0] for name in modules} - sys.stdlib_module_names - {"loopy_dist"}


def test_every_import_is_declared():
    assert imported() <= names(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["s3"])


def test_every_dependency_is_imported():
    assert names(PROJECT["dependencies"]) - imported() == {"networkx"}  # see pyproject.toml


def test_every_dependency_has_a_lower_bound():
    assert [item for item in PROJECT["dependencies"] if ">=" not in item] == []
