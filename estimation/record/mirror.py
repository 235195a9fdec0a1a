"""Copies a run directory to MLflow. It runs as a process of its own, started by `tracking`.

It asks the store what it already has and adds the rest, so it can be run again at any time and adds no duplicates.
"""

import logging
import math
import os
import select
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import orjson

from estimation.errors import InputError
from estimation.record import local_store
from estimation.record import mirror_content as content
from estimation.record.addition import unfinished_addition
from estimation.record.directory import RunDirectory
from estimation.record.files import read_json
from estimation.record.light_imports import light_imports
from estimation.record.tracking import database_file

with light_imports() if __name__ == "__main__" else nullcontext():
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param, RunTag, ViewType
    from mlflow.exceptions import MlflowException

FOLLOW_SECONDS = 2.0
RETRY_SECONDS = 30.0
PARENT_TAG, PROVISIONAL_TAG = "mlflow.parentRunId", "smm.provisional"
STATES = {"converged": "FINISHED", "budget": "FINISHED", "unidentified": "FINISHED", "failed": "FAILED"}


class Mirror:
    def __init__(self, directory: RunDirectory, uri: str) -> None:
        self._directory, self._uri = directory, uri
        self._provenance = read_json(directory.provenance) or {}
        with local_store.setting_up(database_file(uri), MlflowClient):
            self._client = MlflowClient(local_store.url_of(uri))
            self._experiment = self._find_experiment(database_file(uri))
            self._client.set_experiment_tag(self._experiment, *content.view_tag(directory))
            self._run = self._find_run()
        logged = self._client.get_metric_history(self._run, content.BEST_LOSS)
        self._last_step = max((metric.step for metric in logged), default=-1)
        self._read_bytes = 0
        self._copied: dict[Path, int] = {}  # when the provisional answer and its report were written

    def _find_experiment(self, database: Path | None) -> str:
        name = content.experiment_name(self._provenance)
        if self._client.get_experiment_by_name(name) is None:
            artifacts = database and (database.parent / "mlflow-artifacts").as_uri()
            try:
                self._client.create_experiment(name, artifacts, tags=content.EXPERIMENT_TAGS)
            except MlflowException:
                if self._client.get_experiment_by_name(name) is None:  # else another job was first
                    raise
        experiment = self._client.get_experiment_by_name(name)
        if experiment.lifecycle_stage == "deleted":
            raise MlflowException(f"the experiment '{name}' was deleted in MLflow; restore it or change `name:`")
        return str(experiment.experiment_id)

    def _search(self, tag: str, value: str) -> Iterator[Any]:
        token = None
        while True:
            page = self._client.search_runs(
                [self._experiment], f"tags.`{tag}` = '{value}'", ViewType.ACTIVE_ONLY, page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def _find_run(self) -> str:
        run = next(self._search(content.ID_TAG, self._provenance["id"]), None)
        if run is None:
            began = int(datetime.fromisoformat(self._provenance["created"]).timestamp() * 1000)
            tags = {content.ID_TAG: self._provenance["id"]}
            run = self._client.create_run(
                self._experiment, began, tags, content.run_name(self._directory, self._provenance)
            )
        settings, tags = content.settings(self._directory), content.tags(self._directory, self._provenance)
        changed = content.changed_settings(run.data.params, settings)
        if changed or content.CHANGED_TAG in run.data.tags:
            tags[content.CHANGED_TAG] = changed
        if self._directory.is_live():
            self._client.update_run(run.info.run_id, "RUNNING")
            tags |= content.live_tags(self._directory)
        self._log(run, [], settings, tags)
        return str(run.info.run_id)

    def _log(self, run: Any, metrics: Sequence[Metric], params: Mapping[str, str], tags: Mapping[str, str]) -> None:
        """What the run lacks. The client splits it into batches of the sizes that MLflow takes."""
        self._client.log_batch(
            run.info.run_id,
            metrics,
            [Param(key, text) for key, text in params.items() if key not in run.data.params],
            [RunTag(key, text) for key, text in tags.items() if run.data.tags.get(key) != text],
            synchronous=True,  # whatever MLFLOW_ENABLE_ASYNC_LOGGING says: this process is killed once it has answered
        )

    def follow(self) -> None:
        """Log the improvements of the loss that are new."""
        with suppress(FileNotFoundError), self._directory.trace.open("rb") as file:
            file.seek(self._read_bytes)
            lines = [line for line in file if line.endswith(b"\n")]
            metrics = []
            for line in lines:
                with suppress(ValueError):  # a line that a kill cut short
                    entry = orjson.loads(line)
                    if (step := entry["evaluations"]) > self._last_step:
                        self._last_step, when = step, int(entry["time"] * 1000)
                        metrics += [
                            Metric(key, value, when, step) for key, value in content.step_metrics(entry).items()
                        ]
            self._client.log_batch(self._run, metrics, synchronous=True)
            self._read_bytes += sum(map(len, lines))

    def follow_provisional(self) -> None:
        """It takes the result's own metrics and tags, so the result replaces it."""
        if self._is_new(self._directory.provisional) and (answer := _provisional(self._directory)):
            run = self._client.get_run(self._run)
            tags = content.result_tags(answer) | {"smm.status": "running", PROVISIONAL_TAG: "True"}
            self._log(run, _new_metrics(run, answer), {}, tags)
        if self._copied and self._directory.provisional.exists() and self._is_new(self._directory.report):
            self._client.log_artifact(self._run, str(self._directory.report))

    def _is_new(self, path: Path) -> bool:
        with suppress(FileNotFoundError):
            before, self._copied[path] = self._copied.get(path), path.stat().st_mtime_ns
            return before != self._copied[path]
        return False

    def conclude(self) -> None:
        self.follow()
        if self._directory.is_live() and self._directory.read_progress().get("state") == "running":
            self.follow_provisional()
            return
        addition = unfinished_addition(self._directory)
        result = addition.result if addition else read_json(self._directory.result)
        result = result or _provisional(self._directory) or {"status": "interrupted"}
        run = self._client.get_run(self._run)
        tags = content.result_tags(result)
        if result.get("provisional") or PROVISIONAL_TAG in run.data.tags:
            tags[PROVISIONAL_TAG] = str(bool(result.get("provisional")))
        self._log(run, _new_metrics(run, result), {}, tags)
        self._log_cells(result.get("cells", {}))
        for path in content.artifacts(self._directory):
            folder = path.parent.relative_to(self._directory.path).as_posix()
            self._client.log_artifact(self._run, str(path), None if folder == "." else folder)
        self._client.set_terminated(self._run, STATES.get(result["status"], "KILLED"), self._ended())
        local_store.settle(self._directory, self._uri)

    def _ended(self) -> int:
        """When the run was last at work, in milliseconds. It may be copied long after."""
        return int(1000 * self._directory.read_progress().get("updated", time.time()))

    def _log_cells(self, cells: Mapping[str, Mapping[str, Any]]) -> None:
        children = self._search(PARENT_TAG, self._run) if cells else ()
        existing = {run.data.tags.get(content.CELL_TAG): run for run in children}
        ended = self._ended()
        for i, (name, cell) in enumerate(cells.items()):  # the table lists the latest first, so they start in reverse
            tag = content.shortened(name)
            tags = {PARENT_TAG: self._run, content.CELL_TAG: tag} | content.result_tags(cell)
            run = existing.get(tag) or self._client.create_run(self._experiment, ended - i, tags, tag)
            self._log(run, _new_metrics(run, cell), content.cell_settings(cell), tags)
            if run.info.status != (state := STATES[cell["status"]]):
                self._client.set_terminated(run.info.run_id, state, ended)


def _provisional(directory: RunDirectory) -> dict[str, Any] | None:
    with suppress(InputError):  # it is not synced, so a power cut can empty it
        return (read_json(directory.provisional) or {}).get("result")
    return None


def _new_metrics(run: Any, result: Mapping[str, Any]) -> list[Metric]:
    """MLflow shows the value with the highest step, and then the latest, so all results are at step 0.

    It cannot delete a metric, so one that only an earlier result had becomes NaN.
    """
    held = {key: value for key, value in run.data.metrics.items() if content.is_of_result(key)}
    wanted = {key: math.nan for key, value in held.items() if not math.isnan(value)} | content.result_metrics(result)
    when = int(time.time() * 1000)
    return [Metric(key, value, when, 0) for key, value in wanted.items() if held.get(key) != value]


def copy_run(directory: RunDirectory, uri: str, orders: IO[bytes]) -> str:
    """Follow a run until `orders` has more to read. Returns why the store is behind, if it is."""
    mirror, pause = None, 0.0
    while True:
        is_last = bool(select.select([orders], [], [], pause)[0])
        try:
            mirror = mirror or Mirror(directory, uri)
            if is_last:
                mirror.conclude()
            else:
                mirror.follow()
                mirror.follow_provisional()
            pause = FOLLOW_SECONDS
        except Exception as error:
            mirror, pause = None, RETRY_SECONDS
            if is_last:
                return str(error).strip() or type(error).__name__
        if is_last:
            return ""


def main() -> None:
    """Each run is two lines of input: its folder, in hex, and an empty line when it ends. One line answers them.

    A driver that is killed closes the input, which ends its run too.
    """
    logging.disable(logging.WARNING)
    with open(0, "rb", buffering=0) as orders, open(os.dup(1), "wb", buffering=0) as answers:
        os.dup2(2, 1)
        while line := orders.readline():
            directory = RunDirectory.at(os.fsdecode(bytes.fromhex(line.decode())))
            why = copy_run(directory, os.environ["MLFLOW_TRACKING_URI"], orders)
            orders.readline()
            answers.write(why.partition("\n")[0].encode(errors="replace") + b"\n")


if __name__ == "__main__":
    main()
