import json
import os
import re
from contextlib import closing
from http.client import HTTPConnection

import psutil
import pytest

import estimation
from estimation.record import local_store
from estimation.record.directory import RunDirectory
from tests.helpers import HERE, finished, until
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


@pytest.mark.slow
def test_the_runs_of_slurm_jobs_are_copied_as_they_end_and_no_assistant_is_served(project):
    store = project.path / "100%25 sure?" / "mlflow.db"
    uri, docker = f"sqlite:///{store}", project.write("bin/docker", "#!/bin/sh\nexit 1")
    docker.chmod(0o755)
    project.write("path/docker.py", "open('asked-for-docker', 'w').close()\nraise ImportError")

    def run_as_a_job(out):
        estimation.run(project.curve(), out=out, inference="off", search={"method": "least_squares"}, **HERE)
        local_store.defer(RunDirectory.at(out), uri)

    def ask(method, path, body=None):
        with closing(HTTPConnection(address, timeout=300)) as connection:
            connection.request(method, path, body and json.dumps(body), {"Content-Type": "application/json"})
            answer = connection.getresponse()
            return answer.status, json.loads(answer.read())

    def finished_runs():
        _, found = ask("POST", "/api/2.0/mlflow/runs/search", {"experiment_ids": ["1"], "max_results": 9})
        return sorted(run["info"]["run_name"] for run in found["runs"] if run["info"]["status"] == "FINISHED")

    run_as_a_job("first")
    variables = {"PATH": f"{docker.parent}:{os.environ['PATH']}", "PYTHONPATH": str(project.path / "path")}
    with project.start("ui", "--tracking", uri, **variables) as server:
        try:
            address = re.search(r"http://([^/]+)", server.stdout.readline() or server.stderr.read())[1]
            assert finished_runs() == ["first"]
            run_as_a_job("second")
            until(lambda: not local_store.deferred(uri), server)
            assert finished_runs() == ["first", "second"]
            assert ask("GET", "/ajax-api/3.0/mlflow/assistant/config")[0] == 403
        finally:
            server.kill()
    assert store.is_file() and not (project.path / "asked-for-docker").exists()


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
            assert "MLflow does not have" not in finished(started[0]).stderr

            page.goto(address)
            page.locator("[col-id*='Run Name'] button:visible").last.click()
            page.get_by_role("link", name="m=27").wait_for()
            assert page.get_by_text("Welcome to MLflow Assistant").count() == 0

            def column(name):
                """The grid draws its cells one by one. Each of the four runs has a number or a dash."""
                cells = page.locator(f".ag-cell[col-id='metrics.`{name}`']")
                until(lambda: len(list(filter(None, cells.all_inner_texts()))) == 4, seconds=180)
                return sorted(float(cell) for cell in cells.all_inner_texts() if cell != "-")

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
                with process:
                    process.kill()
