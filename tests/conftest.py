import gc
from pathlib import Path

import pytest

DATA = Path(__file__).parent.parent.parent / "shared" / "data"


def pytest_collection_finish():
    gc.freeze()  # or every full collection goes through all the libraries and tests again


@pytest.fixture(scope="session")
def data():
    """The folder of public graphs and reference values."""
    if not DATA.is_dir():
        pytest.skip("the public data is not beside the checkout, in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def processes():
    """A client on two worker processes. It is not the active client: pass it."""
    import dask.config
    from distributed import Client, LocalCluster

    with (
        # Otherwise the cluster gives a worker up if it is down again 15 s after an earlier kill.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
