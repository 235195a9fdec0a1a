"""Without a private name of a library, a run goes on and warns once, or stops and names the version to install."""

import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from importlib import import_module

import openpyxl
import pytest
from packaging.requirements import Requirement

import estimation
from estimation import RunError, private_names
from estimation.execution.ray_session import import_ray, ray_session, session_folder
from estimation.private_names import TESTED
from tests.helpers import QUIETLY, REPOSITORY, TRUTH

JITTED = """
    import os
    from numba import njit

    SLOPE = float(os.environ.get("SLOPE", 2))

    @njit(cache=True)
    def kept(x): return SLOPE * x

    @njit
    def inner(x): return x + SLOPE

    @njit
    def plain(x): return inner(x)

    def moments(params): return {"kept": kept(params["x"]), "plain": plain(params["x"])}
"""


def without(project, library, names, *words, module="estimation", given="", **environment):
    command = [sys.executable, "-P", REPOSITORY / "tests/renaming.py", library, names, module, *words]
    environment = os.environ | {"PYTHONPATH": str(project.path)} | environment
    return subprocess.run(command, input=given, env=environment, capture_output=True, text=True, timeout=400)


def cure(library):
    return f"pip install '{library}=={TESTED[library]}.*'"


def assert_stopped(ended, library, name):
    assert ended.returncode == 1 and name in ended.stderr and cure(library) in ended.stderr, ended.stderr
    assert "Traceback" not in ended.stderr


def test_only_the_tested_versions_of_these_libraries_can_be_installed():
    needed = map(Requirement, tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["dependencies"])
    allowed = {requirement.name: requirement.specifier for requirement in needed}
    for library, version in TESTED.items():
        major, minor = map(int, version.split("."))
        assert f"{version}.99" in allowed[library] and f"{major}.{minor + 1}" not in allowed[library]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("CPUDispatcher", "NullCache", "load_overload", "save_overload", "ParallelOptions", "ConfigStack"),
        *("normalize_signature", "_cache", "_py_func", "pipeline_class", "_reduce"),
        *("has_dynamic_globals", "magic_tuple"),
    ],
)
def test_without_a_name_that_saves_compiling_a_run_warns_once_and_is_never_stale(project, monkeypatch, name):
    monkeypatch.setenv("SMM_CACHE_DIR", str(project.path / "cache"))
    project.write("model.py", JITTED)
    project.write("spec.yaml", "{model: model.py, parameters: {x: 1}}")
    for slope in (2, 5):
        ended = without(project, "numba", name, "evaluate", "spec.yaml", "--json", SLOPE=str(slope))
        assert ended.returncode == 0, ended.stderr
        assert json.loads(ended.stdout)["moments"] == {"kept": slope, "plain": 1 + slope}
        assert ended.stderr.count(cure("numba")) == 1 and name in ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["_index_key", "_unique_ids", "CACHE_DIR", "_overload_func", "builtin_registry"])
def test_without_a_guard_against_stale_code_no_run_begins(project, name):
    project.write("model.py", JITTED)
    project.write("spec.yaml", "{model: model.py, parameters: {x: [0, 3]}, targets: {kept: 1}}")
    assert_stopped(without(project, "numba", name, "run", "spec.yaml", *QUIETLY), "numba", name)
    assert not (project.path / "runs").exists()


@pytest.mark.parametrize(
    ("decorator", "path"),
    [
        *(("njit(cache=True)", path) for path in ("_cache", "_cache._cache_file", "_cache._cache_file._index_path")),
        *(("njit", path) for path in ("targetoptions", "locals")),
    ],
)
def test_a_live_function_whose_edits_could_not_be_seen_is_refused(project, monkeypatch, decorator, path):
    code = f"from numba import *\n@{decorator}\ndef f(x): return x\ndef moments(params): return {{'y': f(1.0)}}"
    scope = {"__name__": "__main__"}
    exec(compile(code, project.write("script.py", code), "exec"), scope)
    *owners, name = ["f", *path.split(".")]
    delattr(eval(".".join(owners), scope), name)
    with pytest.raises(RunError, match=f"{name}.*{re.escape(cure('numba'))}"):
        estimation.evaluate({"model": scope["moments"], "parameters": {"x": 1}})


@pytest.mark.parametrize(("decorator", "name"), [("njit", "_can_compile"), ("vectorize", "_frozen")])
def test_a_live_function_that_hides_whether_its_signatures_are_fixed_is_refused(project, monkeypatch, decorator, name):
    kernel = getattr(import_module("numba"), decorator)(lambda x: x)
    monkeypatch.setattr(type(kernel), name, property())  # it is defined in C, where it cannot be removed
    with pytest.raises(RunError, match=f"{name}.*{re.escape(cure('numba'))}"):
        estimation.evaluate({"model": lambda params: {"y": kernel(1.0)}, "parameters": {"x": 1}})


@pytest.mark.slow
def test_a_live_jitclass_whose_edits_could_not_be_seen_is_refused(project):
    script = """
        import estimation, numba

        @numba.experimental.jitclass([])
        class Town:
            def __init__(self): pass

        try:
            estimation.evaluate({"model": lambda params: {"y": 1 if Town else 0}, "parameters": {"x": 1}})
        except estimation.RunError as error:
            raise SystemExit(str(error))
    """
    project.write("script.py", script)
    assert_stopped(without(project, "numba", "class_type", module="script"), "numba", "class_type")


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "listen_error_messages,all_processes",
        "start_monitor,start_log_monitor,get_dashboard_dependency_error,start_ray_processes",
        "start_ray_process",
        "dead_processes",
    ],
)
def test_without_the_names_that_make_ray_lean_a_run_warns_once(project, names):
    project.curve("search: least_squares")
    ended = without(project, "ray", names, "run", "spec.yaml", "--workers", "1", "--tracking", "off", "--json")
    assert ended.returncode == 0 and ended.stderr.count(cure("ray")) == 1, ended.stderr
    assert json.loads(ended.stdout)["estimates"] == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "ray._private.node.Node.start_api_server",
        "ray._private.ray_constants.ENABLE_RAY_CLUSTER",
        "ray._raylet.Config",
        "ray._raylet.AuthenticationTokenLoader",
    ],
)
def test_a_ray_that_cannot_be_kept_private_is_not_started(monkeypatch, name):
    ray, before = import_ray(), dict(os.environ)
    monkeypatch.delattr(name)
    with pytest.raises(RunError, match=f"{name}.*{re.escape(cure('ray'))}"), ray_session(1, None):
        pass
    assert not ray.is_initialized() and dict(os.environ) == before


@pytest.mark.slow
def test_a_ray_that_takes_no_folder_is_not_started(project):
    project.curve()
    ended = without(project, "ray", "_temp_dir", "run", "spec.yaml", "--workers", "1", "--tracking", "off")
    assert_stopped(ended, "ray", "_temp_dir")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RayParams", "kill_all_processes", "shutdown_at_exit"])
def test_a_node_that_cannot_be_started_names_the_version(project, name):
    invitation = json.dumps({"address": "127.0.0.1:1", "token": "unused"}) + "\n"
    ended = without(project, "ray", name, "node", "1", module="estimation.launch.node", given=invitation)
    assert_stopped(ended, "ray", name)


def test_a_worker_that_cannot_find_rays_folder_takes_the_temporary_one(monkeypatch, caplog):
    monkeypatch.setattr(private_names, "_warned", set())
    monkeypatch.delattr(import_ray()._private.worker, "_global_node")
    assert session_folder() == session_folder() == tempfile.gettempdir()
    assert caplog.text.count(cure("ray")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["assistant_router", "initialize_backend_stores", "_MLFLOW_SERVER_FILE_STORE"])
def test_an_mlflow_whose_server_is_not_known_is_not_served(project, name):
    project.write("mlflow.db", "")
    assert_stopped(without(project, "mlflow", name, "ui", "--tracking", "mlflow.db"), "mlflow", name)


@pytest.mark.slow
def test_the_assistant_is_not_served_under_another_path_and_a_missing_import_is_warned_of(project):
    script = """
        import asyncio, sys
        from estimation.record import ui

        sys.modules[ui.IMPORTED_LATE[-1]] = None
        app = ui._application("sqlite:///" + sys.argv[1])

        async def ask(path):
            sent, done = [], asyncio.Event()
            requests = [{"type": "http.request"}]
            async def receive(): return requests.pop() if requests else await done.wait()
            async def send(message): sent.append(message)
            await app({
                "type": "http", "method": "GET", "path": path, "query_string": b"", "http_version": "1.1",
                "headers": [(b"host", b"localhost")], "client": ("127.0.0.1", 1), "server": ("127.0.0.1", 80),
            }, receive, send)
            return sent[0]["status"]

        for path in ("/moved/health", "/moved/ajax-api/3.0/mlflow/assistant/config"):
            print(asyncio.run(ask(path)))
    """
    command = [sys.executable, project.write("script.py", script), project.path / "mlflow.db"]
    environment = os.environ | {"_MLFLOW_STATIC_PREFIX": "/moved", "HOME": str(project.path)}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert ended.stdout.split() == ["200", "404"] and ended.stderr.count(cure("mlflow")) == 1, ended.stderr


@pytest.mark.slow
def test_merged_cells_that_cannot_be_placed_are_not_called_damage(project):
    book = openpyxl.Workbook()
    for row in (["name", "value", "weight"], ["sum", 1.8, 2], ["product", 0.45]):
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.save("targets.xlsx")
    project.curve()
    project.write("spec.yaml", "{model: model.py, parameters: {a: 0.3, b: 1.5}, targets: targets.xlsx}")
    assert_stopped(without(project, "openpyxl", "_worksheet_path", "evaluate", "spec.yaml"), "openpyxl", "merged")
