import os
import tempfile

import pytest

from tests.helpers import SHARED, Project

os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="", SMM_FIGURES="off")


def pytest_configure(config):
    """One numba cache for the whole run, which is not the user's own."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="smm-test-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["SMM_CACHE_DIR"] = cache.name


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """CI installs the system packages, so there no test may skip for want of them, or of outside data that is there."""
    report = yield
    if report.skipped and os.environ.get("SMM_NO_SYSTEM_SKIPS"):
        wants_data = str(SHARED) in str(report.longrepr)
        if SHARED.is_dir() if wants_data else item.get_closest_marker("system"):
            report.outcome, report.longrepr = (
                "failed",
                f"Skipped, though what it needs should be here: {report.longrepr}",
            )
    return report


@pytest.fixture
def project(tmp_path, monkeypatch):
    """An empty folder of the user's, which is also the working directory."""
    monkeypatch.chdir(tmp_path)
    return Project(tmp_path)


@pytest.fixture(scope="module")
def shared_ray():
    """One real Ray for a module's runs, which saves starting it for each."""
    from estimation.execution.ray_session import ray_session

    with ray_session(4, None) as ray:
        yield ray
