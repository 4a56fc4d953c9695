import os
import runpy
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
os.environ["THESIS_LIB_PROGRESS"] = "0"
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def testsets():
    """The folder of public test data, which is not part of the project."""
    folder = os.environ.get("THESIS_LIB_TESTSETS")
    if not folder:
        pytest.skip("THESIS_LIB_TESTSETS does not name the folder of the public test sets")
    return Path(folder)


@pytest.fixture
def let_seconds_pass(monkeypatch):
    """Holds the system's clock still. Time then passes only by calls of the function that this gives."""
    moments = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: moments[-1])
    return lambda seconds: moments.append(moments[-1] + seconds)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A real scheduler and two worker processes, on loopback."""
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path_factory.mktemp("dask"),
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def shared_model(testsets):
    """Loads one of the realistic models beside the test sets, as in `shared_model("two_stage/farmer")`."""
    if not (testsets.parent / "models").is_dir():
        pytest.skip("There is no folder of models beside the public test sets")
    return lambda name: SimpleNamespace(**runpy.run_path(str(testsets.parent / "models" / f"{name}.py")))
