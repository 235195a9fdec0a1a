import re

import psutil
import pytest

from estimation.record import mirror_content
from tests.helpers import until
from tests.report.runs import browser_page

NOTE = "<img src=x> *made* up_ & [so](on)"
# It waits for the file `go` once its search has begun, so that the browser can see a live run.
MODEL = """
    import os, time
    calls = []

    def moments(params):
        calls.append(params)
        time.sleep(0.02 * (len(calls) < 40))
        while len(calls) == 40 and not os.path.isdir("go"):
            time.sleep(0.1)
        return {"m": params["a"] ** 3}
"""
SPEC = f"""
    model: model.py:moments
    labels: ["{NOTE}"]
    parameters: {{a: [0, 5]}}
    targets: {{m: {{value: 8, se: 1.2}}}}
    sweep: {{targets: {{m: [1, 27]}}}}
"""


def test_names_that_mlflow_cannot_hold_stay_distinct():
    names = ["w[3]", "w:3", "a/b", "a&b", "a_b", "x" * 300, "x" * 301]
    keys = {mirror_content.key(name) for name in names}
    assert len(keys) == len(names) and all(re.fullmatch(r"[\w.: -]{1,250}", key) for key in keys)


@pytest.mark.system
def test_mlflow_shows_a_live_run_then_its_estimates_cells_and_report(project):
    project.write("model.py", MODEL)
    project.write("spec.yaml", SPEC)
    with browser_page(1500) as page:
        requested, started = [], [project.start("sweep", "spec.yaml", "--workers", "0", "--out", "runs/cubic")]
        page.on("request", lambda request: requested.append(request.url))
        try:
            until(lambda: b"".join(project.lines("runs/mlflow.db")).count(b"best_loss"), started[0])
            started.append(server := project.start("ui"))
            address = re.search(r"http://\S+", server.stdout.readline())[0]
            listening = [c.laddr.ip for c in psutil.Process(server.pid).net_connections() if c.status == "LISTEN"]
            assert listening == ["127.0.0.1"]

            page.goto(address)
            page.get_by_role("gridcell", name="running").wait_for()
            page.get_by_role("link", name="cubic (sweep)").click()
            page.get_by_role("link", name="best_loss").wait_for()
            page.get_by_text(NOTE, exact=True).wait_for()
            run = page.url
            (project.path / "go").mkdir()
            assert started[0].wait(300) == 0

            page.goto(address)
            page.locator("[col-id*='Run Name'] button:visible").last.click()
            page.get_by_role("link", name="m=27").wait_for()
            assert page.get_by_text("Welcome to MLflow Assistant").count() == 0

            def column(name):
                cells = page.locator(f".ag-cell[col-id='metrics.`{name}`']").all_inner_texts()
                return sorted(float(cell) for cell in cells if cell != "-")

            assert column("estimate.a") == pytest.approx([1, 2, 2, 3], rel=1e-4)
            assert column("se.a") == pytest.approx([1.2 / 12], rel=1e-3)

            page.goto(f"{run}/artifacts/report.html")
            page.frame_locator("iframe").get_by_role("heading", name="What moves each estimate").wait_for()
            assert all(re.match(r"(blob:)?http://127\.0\.0\.1:|data:", url) for url in requested)
            server.terminate()
            assert not (complaints := server.communicate(timeout=60)[1]), complaints
            assert server.returncode == 0
        finally:
            for process in started:
                process.kill()
                process.communicate()
