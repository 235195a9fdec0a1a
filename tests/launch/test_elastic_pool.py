"""The pool on a cluster whose machines come and go. Ray and the clock are stand-ins, and Ray's errors are its own."""

import pickle
from contextlib import closing, nullcontext
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from estimation import InputError, RunError
from estimation.execution import ray_pool
from estimation.execution.loaded_models import Reply
from estimation.execution.ray_session import import_ray
from estimation.execution.worker import CrashReport
from estimation.model.evaluation import Limits, Point, Setup
from estimation.model.source import ModelSource

POINT = Point(Setup("model", (), 0), ())


class Cluster:
    """Every call is answered at once, with what the attribute of its name then holds."""

    def __init__(self):
        self.exceptions, self.util, self.kill, self.put = import_ray().exceptions, MagicMock(), id, pickle.dumps
        self.cpus, self.gpus, self.now, self.requests = 1, 0, 1000.0, []
        self.begin, self.serve, self.stop = ("node", "folder", ""), None, None
        self.examine = CrashReport(0, False, "", "", "")

    def _call(self, name):
        return SimpleNamespace(remote=lambda *_: lambda: getattr(self, name), options=lambda **_: self._call(name))

    def remote(self, **_):
        actor = SimpleNamespace(**{name: self._call(name) for name in ("begin", "serve", "stop")})
        return lambda what: SimpleNamespace(remote=lambda: actor) if isinstance(what, type) else self._call("examine")

    def nodes(self):
        return [{"Alive": True, "NodeID": "node", "NodeName": "n1", "Resources": {"CPU": self.cpus, "GPU": self.gpus}}]

    def wait(self, references, **_):
        return references, []

    def get(self, reference):
        if isinstance(answer := reference(), Exception):
            raise answer
        return answer


@pytest.fixture
def cluster(monkeypatch):
    cluster = Cluster()
    clock = SimpleNamespace(monotonic=lambda: cluster.now, time=lambda: cluster.now, sleep=lambda _: None)
    monkeypatch.setattr(ray_pool, "time", clock)
    monkeypatch.setattr("ray.autoscaler.sdk.request_resources", lambda bundles: cluster.requests.append(len(bundles)))
    return cluster


@pytest.fixture
def pool(cluster, tmp_path):
    models = {"model": (ModelSource("command", tmp_path), Limits())}
    with closing(ray_pool.RayPool(models, None, "head:1", nullcontext(cluster))) as pool:
        yield pool


def test_deaths_by_preemption_are_never_held_against_a_point_and_others_are(cluster, pool):
    def die(is_preempted):
        cluster.serve = cluster.exceptions.RayActorError(preempted=is_preempted)
        pool.collect(0, 1)
        pool.submit([POINT])
        (result,) = [*pool.collect(0, 0), *pool.collect(0, 0)]
        assert result.sent == [POINT]
        return [evaluation.status for _, evaluation in result.finished]

    assert [die(True) for _ in range(3)] == [[], [], []]
    assert [die(False) for _ in range(2)] == [[], ["crashed"]]


def test_a_request_to_the_autoscaler_is_repeated_until_it_is_met_and_is_withdrawn_at_the_end(cluster, pool):
    def requests_after(seconds):
        cluster.now += seconds
        cluster.requests.clear()
        pool.collect(0, 4)
        return cluster.requests

    assert requests_after(0) == [4]
    assert requests_after(ray_pool.REQUEST_SECONDS - 1) == []
    assert requests_after(ray_pool.SURVEY_SECONDS + 1) == [4]
    cluster.cpus = 4
    assert requests_after(ray_pool.REQUEST_SECONDS + 1) == []
    cluster.cpus = 3
    assert requests_after(ray_pool.REQUEST_SECONDS + 1) == [4]
    pool.close()
    assert cluster.requests == [4, 0]


def test_workers_wait_beyond_the_clusters_room_once_a_request_has_gone_unmet(cluster, pool):
    """The stand-in starts them at once. Ray keeps them waiting, which its autoscaler takes for a demand."""
    for cpus, seconds, workers in [(0, 0, 0), (0, 31, 1), (2, 3, 2), (2, 31, 5), (9, 3, 9), (9, 31, 16)]:
        cluster.cpus, cluster.now = cpus, cluster.now + seconds
        pool.collect(0, 16)
        assert pool.size == workers


def test_without_gpus_a_machine_refuses_and_a_cluster_that_may_grow_waits_for_them(cluster, tmp_path, caplog):
    models, cluster.cpus, cluster.gpus = {"model": (ModelSource("command", tmp_path), Limits(gpus=2))}, 8, 1
    with closing(ray_pool.RayPool(models, None, None, nullcontext(cluster))) as pool:  # noqa: SIM117
        with pytest.raises(InputError, match=r"evaluation\.gpus is 2, but no machine of this run has more than 1"):
            pool.collect(0, 4)
    with closing(ray_pool.RayPool(models, None, "head:1", nullcontext(cluster))) as pool:
        pool.collect(0, 4)
        assert pool.size == 0 and "waits for a node" in caplog.text
        cluster.gpus, cluster.now = 5, cluster.now + ray_pool.SURVEY_SECONDS + 1
        pool.collect(0, 4)
        assert pool.size == 2


def test_a_series_for_a_new_worker_waits_for_one_and_takes_a_used_one_if_none_can_start(cluster, pool):
    cluster.cpus, cluster.serve = 2, pickle.dumps(Reply())
    pool.collect(0, 2)
    pool.submit([POINT])
    pool.submit([POINT])
    used = {result.worker for result in pool.collect(0, 0)}
    series = [Point(Setup("python", (), 0), ())]  # a program needs no new worker

    def served():
        return [result.worker for _ in range(3) for result in pool.collect(0, 0)]

    pool.submit_series(series, to_new_worker=True)
    (new,) = served()
    assert len(used) == 2 and new not in used

    cluster.cpus, cluster.now = 1, cluster.now + ray_pool.SURVEY_SECONDS + 1
    pool.submit_series(series, to_new_worker=True)
    assert served() == []
    cluster.now += ray_pool.NEW_WORKER_SECONDS + 1
    assert served() == [new]


def test_losing_a_node_while_all_its_workers_start_does_not_end_the_run(cluster, pool):
    cluster.cpus, started = 32, cluster.begin
    cluster.begin = cluster.exceptions.ActorUnavailableError("Socket closed", None)
    pool.collect(0, 32)
    cluster.begin = started
    pool.collect(0, 32)
    assert pool.idle == 32


@pytest.mark.parametrize("cpus", [1, 32])
def test_workers_that_always_die_as_they_start_end_the_run(cluster, pool, cpus):
    cluster.cpus, cluster.begin = cpus, cluster.exceptions.ActorDiedError()
    with pytest.raises(RunError, match="Workers die as they start"):
        for _ in range(ray_pool.FAILED_STARTS + 1):
            pool.collect(0, cpus)
