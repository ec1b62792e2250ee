import dask.config
import pytest

from loopy_dist.io import sources, text


@pytest.fixture(autouse=True)
def tiny_blocks(monkeypatch):
    """Small inputs take the paths of large ones: many pieces and blocks, and a partial head."""
    for module in sources, text:
        monkeypatch.setattr(module, "HEAD_BYTES", 2000)
    with dask.config.set({"loopy-dist.import-edges": 128}):
        yield
