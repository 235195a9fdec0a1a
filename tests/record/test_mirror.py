"""What a run becomes in a real MLflow store, at and past MLflow's limits."""

import json
import math
import os
import re
import subprocess
import sys

import pytest

import estimation
from estimation.record import local_store, mirror_content
from estimation.record.directory import RunDirectory
from estimation.record.tracking import Tracker
from tests.helpers import HERE


@pytest.fixture
def run(project):
    estimation.run(project.curve(), out="run", search={"method": "least_squares"}, **HERE)
    return RunDirectory.at("run")


@pytest.fixture
def uri(project):
    return f"sqlite:///{project.path}/store.db"


def copied(run, uri):
    """The client, and the store's runs by name."""
    from mlflow import MlflowClient

    from estimation.record.mirror import Mirror

    Mirror(run, uri).conclude()
    client = MlflowClient(local_store.url_of(uri))
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    return client, {found.info.run_name: found for found in client.search_runs(experiments)}


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_names_that_mlflow_cannot_hold_stay_distinct():
    names = ["w[3]", "w:3", "a/b", "a&b", "a_b", "x" * 300, "x" * 301]
    keys = {mirror_content.key(name) for name in names}
    assert len(keys) == len(names) and all(re.fullmatch(r"[\w.: -]{1,250}", key) for key in keys)


@pytest.mark.parametrize("name", ["n" * 600, " "])
@pytest.mark.slow
def test_a_run_past_mlflows_limits_arrives_whole(run, uri, name):
    names = [f"{'é' * 300}{i}" for i in range(1100)]
    parameters = {name: {"bounds": [0, 1]} for name in names[:150]}
    run.spec.write_text(json.dumps({"parameters": parameters, "options": {"text": "x" * 9000}}, ensure_ascii=False))
    edit(run.provenance, name=name)
    edit(run.result, estimates=dict.fromkeys(names, 0.5), warnings=["w" * 9000])
    data = copied(run, uri)[1]["run"].data
    assert len(data.params) == 151 and sum(key.startswith("estimate.") for key in data.metrics) == 1100


def test_a_later_result_replaces_all_of_an_earlier_one(run, uri):
    edit(run.result, cells={"c": {"status": "failed", "loss": None, "changes": {}, "estimates": {}}})
    client, runs = copied(run, uri)
    client.log_metric(runs["run"].info.run_id, "mine", 1.0)
    cell = {"status": "unidentified", "loss": None, "changes": {}, "estimates": {"a": 7.0}}
    edit(run.result, evaluations=1, estimates={"a": 9.0}, standard_errors={"a": None}, cells={"c": cell})
    run.spec.write_text(run.spec.read_text().replace("least_squares", "nelder_mead"))
    for _ in range(2):
        runs = copied(run, uri)[1]
        metrics = runs["run"].data.metrics
        assert (metrics["estimate.a"], metrics["mine"]) == (9, 1) and math.isnan(metrics["se.a"])
        assert len(client.get_metric_history(runs["run"].info.run_id, "se.a")) == 2
    assert runs["run"].data.tags["smm.changed"] == "search.method=nelder_mead"
    assert (runs["c"].info.status, runs["c"].data.metrics["estimate.a"]) == ("FINISHED", 7)


def test_a_deleted_run_is_copied_again_when_asked_and_a_deleted_experiment_is_named(run, uri):
    client, runs = copied(run, uri)
    client.delete_run(runs["run"].info.run_id)
    assert copied(run, uri)[1]["run"].data.metrics == runs["run"].data.metrics
    client.delete_experiment(runs["run"].info.experiment_id)
    with pytest.raises(Exception, match="'spec' was deleted in MLflow"):
        copied(run, uri)


def test_a_store_that_was_cut_short_as_it_was_made_leaves_nothing_broken(project, monkeypatch):
    def cut_short(url):
        with open(url.removeprefix("sqlite:///"), "w") as file:
            file.write("half of the tables")
        raise KeyboardInterrupt

    monkeypatch.setenv("SMM_CACHE_DIR", str(project.path / "cache"))
    with pytest.raises(KeyboardInterrupt), local_store.setting_up(project.path / "store.db", cut_short):
        pass
    assert os.listdir() == ["store.db.lock"]


def test_a_second_store_is_made_without_mlflow_and_holds_nothing_of_the_first(run, uri, project):
    copied(run, uri)
    with local_store.setting_up(project.path / "second.db", pytest.fail):
        content = (project.path / "second.db").read_bytes()
    assert b"CREATE TABLE" in content and b"best_loss" not in content
    assert list(copied(run, f"sqlite:///{project.path}/second.db")[1]) == ["run"]


def test_a_deferred_run_waits_until_it_has_ended_and_been_copied(run, uri):
    local_store.defer(run, uri)
    local_store.defer(RunDirectory.at("deleted"), uri)
    with run.locked():
        copied(run, uri)
    assert local_store.deferred(uri) == [run]
    copied(run, uri)
    assert local_store.deferred(uri) == []


def test_the_process_writes_to_the_file_that_was_named_whatever_the_users_logging_mode(run, project, monkeypatch):
    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    store = project.path / "a%20b?c" / "store.db"
    assert Tracker(run, f"sqlite:///{store}").finish(None) == ""
    assert b"estimate.a" in store.read_bytes()


def test_libraries_are_hidden_only_while_mlflow_is_imported():
    code = """
import gc, importlib.util, sys
from estimation.record.light_imports import light_imports
with light_imports():
    assert sys.modules["pandas"] is None
assert gc.isenabled() and importlib.util.find_spec("pandas")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
