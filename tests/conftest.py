import gc
import os
import re
import tempfile
from collections import Counter
from unittest.mock import patch

import pytest
from threadpoolctl import threadpool_limits

from tests.helpers import SHARED, Project

os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("RAY_ADDRESS", None)
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="", SMM_FIGURES="off")

# The files that take longest start first, so that no worker is left with one at the end. Those that mostly wait for a
# cluster take turns with those that compute.
LONGEST = re.findall(
    r"\S+",
    """
    launch/test_slurm experiments/test_amenities launch/test_aws execution/test_workers house_lock/test_invariants
    launch/test_site house_lock/test_figures launch/test_ray_cluster commands/test_init experiments/test_evictions
    launch/test_kubernetes experiments/test_foreclosures launch/test_tracking experiments/test_homelessness
    languages/test_adapters languages/test_whole_runs record/test_ui cli/test_stopping cli/test_main_job
    execution/test_unruly_models tests/test_docs record/test_mirror workflows/test_run experiments/test_house_lock
    employment/test_replication workflows/test_everything_together
    """,
)


def pytest_configure(config):
    """One numba cache for the whole run, which is not the user's own."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="smm-test-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ["SMM_CACHE_DIR"] = cache.name


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries that collecting imports stay to the end, so the garbage collector need never look at them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """After the longest files come those with the most tests. Within a file, the order stays."""
    counts = Counter(item.path for item in items)

    def place(item):
        name = f"{item.path.parent.name}/{item.path.stem}"
        return LONGEST.index(name) if name in LONGEST else len(LONGEST), -counts[item.path], item.path

    items.sort(key=place)


@pytest.fixture(scope="session", autouse=True)
def _without_idle_waits():
    """In this process only. No test can see that a file has reached the disk, and BLAS's spare threads only spin."""
    with patch("os.fsync", lambda descriptor: None), threadpool_limits(1):
        yield


@pytest.fixture(scope="module", autouse=True)
def _figure_files_only_where_they_are_checked(request):
    """Every sweep draws a figure, which takes longer than most sweeps do. Its chart is still made for the page."""
    with pytest.MonkeyPatch.context() as patches:
        if not re.search(r"(?i)figures|\.pdf|\.png", request.path.read_text()):
            patches.setattr("estimation.report.figures.save", lambda *_: [])
        yield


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
