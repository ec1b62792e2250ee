"""The examples in the README, the manual and the docstrings.

A page's blocks run in order, in a folder that holds only network.txt. One that follows the line
``<!-- not run -->`` needs something else, and only its syntax or flags are checked.
"""

import doctest
import importlib
import re
import shlex
import textwrap
from pathlib import Path

import matplotlib
import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner

import loopy_dist as ld
from loopy_dist.cli import main
from loopy_dist.spectra import methods

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = Path(ld.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    graph = nx.powerlaw_cluster_graph(200, 2, 0.8, seed=0)
    nx.write_edgelist(graph, "network.txt", data=False)


def commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("loopy-dist "):
            yield shlex.split(re.split(r" [|>&]", line)[0], comments=True)[1:]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name
)
def test_page(page):
    namespace = {}
    for not_run, language, source in BLOCK.findall(text_of(page)):
        if language == "python":
            code = compile(source, page.name, "exec")
            if not not_run:
                exec(code, namespace)
            continue
        for name, *arguments in commands(source):
            if not_run:
                main.commands[name].make_context(name, arguments)
            else:
                run = CliRunner().invoke(main, [name, *arguments], catch_exceptions=False)
                assert run.exit_code in (0, 3), f"{name} {arguments}: {run.stderr}"


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert attempted and not failed


def test_the_method_that_the_architecture_page_adds(monkeypatch):
    page = text_of(ROOT / "docs/architecture.md").partition("## Adding a method")[2]
    namespace = {}
    exec(textwrap.dedent(page.split("```")[1].removeprefix("python")), namespace)
    stage = namespace["isolated_stage"]
    monkeypatch.setattr(methods.checked_method, "__defaults__", (["isolated"],))
    monkeypatch.setattr(methods.Methods, "stage", lambda self, settings: stage(self.problem))

    x, degrees = np.linspace(0, 4, 9), np.array([3, 1, 1, 1])
    options = {"eta": 0.5, "matrix": "laplacian", "method": "isolated", "local": [2, 0]}
    with pytest.warns(ld.AccuracyWarning, match="measured by the check"):
        found = ld.spectral_density(nx.star_graph(3), x, **options, check=True, store="run.zarr")
    lorentzians = 0.5 / np.pi / ((x - degrees[:, None]) ** 2 + 0.5**2)
    np.testing.assert_allclose(found.density, lorentzians.mean(axis=0))
    np.testing.assert_allclose(found.local_density, lorentzians[[2, 0]])
    assert "isolated" in str(found) and found.error > 0.1


def test_the_architecture_page_names_files_that_exist():
    names = re.findall(r"`([\w/]+(?:\.py|\.json|/))`", text_of(ROOT / "docs/architecture.md"))
    missing = {name for name in names if not any((top / name).exists() for top in (ROOT, PACKAGE))}
    assert missing == {"spectra/isolated.py"}  # which the reader is to write


def test_links_lead_somewhere():
    missing = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text_of(page))
        if not (page.parent / target).exists()
    ]
    assert not missing
