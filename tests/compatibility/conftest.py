import runpy
import sys
from types import SimpleNamespace

import fsspec
import networkx as nx
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from tests.compatibility.support import BOW_TIE, KARATE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Every test runs in a folder that holds karate.txt and bow-tie.txt."""
    monkeypatch.chdir(tmp_path)
    nx.write_edgelist(KARATE, "karate.txt", data=False)
    nx.write_edgelist(BOW_TIE, "bow-tie.txt", data=False)
    return tmp_path


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `python -m loopy_dist` in this process, which saves its start-up."""

    def run(line, status=0):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["loopy-dist", *line.split()])
        try:
            runpy.run_module("loopy_dist", run_name="__main__")
            code = 0
        except SystemExit as end:
            code = end.code or 0
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


class Vault(MemoryFileSystem):
    """A file system that opens only with the right storage options."""

    protocol = "vault"

    def __init__(self, word=None, **options):
        if word != "sesame":
            raise ValueError("the vault stays shut")
        super().__init__(**options)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("vault://"))


@pytest.fixture
def vault(tmp_path):
    """A URL that needs the storage option word=sesame."""
    fsspec.register_implementation("vault", Vault, clobber=True)
    return f"vault://{tmp_path.parent.name}/{tmp_path.name}"
