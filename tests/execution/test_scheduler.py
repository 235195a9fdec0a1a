"""The scheduler, on a stand-in pool that finishes batches in a random order and loses some."""

import random
import signal
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation.execution.pool import BatchResult
from estimation.execution.scheduler import Scheduler
from estimation.execution.stopping import stoppable
from estimation.execution.tasks import Ask, Fork
from estimation.execution.threads import usable_cpus
from estimation.model.evaluation import Evaluation, Point, Setup
from estimation.record.journal import Memory

SETTING = Setup("model", ("x",), 0)


class ShufflingPool:
    call_seconds = 0.003

    def __init__(self, size, seed=0, seconds=1.0, loses=0.0):
        self.size, self.random, self.seconds, self.loses = size, random.Random(seed), seconds, loses
        self.running, self.batches, self.evaluated = [], [], []

    busy = property(lambda self: len(self.running))
    idle = property(lambda self: self.size - self.busy)

    def submit(self, points):
        self.running.append(points)
        self.batches.append(len(points))

    def pick(self):
        return self.running.pop(self.random.randrange(len(self.running)))

    def collect(self, timeout, waiting):
        if not (self.running and timeout):
            return []
        points = self.pick()
        done = [point for point in points if self.random.random() >= self.loses]
        self.evaluated += [point.values[0] for point in done]
        return [
            BatchResult(points, [(p, Evaluation("ok", ("y",), np.square(p.values), "", self.seconds)) for p in done])
        ]


class OneIsSlow(ShufflingPool):
    def pick(self):
        return self.running.pop(min(range(self.busy), key=lambda i: self.running[i][0].values[0] == -1))


def walk(start, rounds, width=3):
    """Each batch depends on the answers to the last, and on their order."""
    seen, at = [], start
    for _ in range(rounds):
        answers = yield Ask([Point(SETTING, (float((at + 7 * i) % 101),)) for i in range(width)], "walking")
        seen += [int(evaluation.moments[0]) for _, evaluation in answers]
        at = sum(i * y for i, y in enumerate(seen[-width:], 1))
    return seen


def tree(depth, start):
    branches = {str(i): tree(depth - 1, 3 * start + i) for i in range(3)} if depth else {}
    return (yield from walk(start, 3)), (yield Fork(branches))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 8), st.integers(0, 10**6), st.sampled_from([1e-6, 1.0]), st.sampled_from([0, 0.3]))
def test_tasks_see_the_same_whatever_the_workers_do_and_no_point_is_evaluated_twice(size, seed, seconds, loses):
    pool = ShufflingPool(size, seed, seconds, loses)
    assert Scheduler(Memory(), lambda: pool).run(tree(2, 1)) == Scheduler(Memory(), lambda: ShufflingPool(1)).run(
        tree(2, 1)
    )
    assert len(pool.evaluated) == len(set(pool.evaluated))


def test_a_replay_opens_no_pool():
    store = Memory()
    first = Scheduler(store, lambda: ShufflingPool(2)).run(tree(1, 1))
    assert Scheduler(store, lambda: pytest.fail("a pool was opened")).run(tree(1, 1)) == first


def test_cheap_evaluations_travel_in_batches_and_slow_ones_singly():
    cheap, slow = ShufflingPool(2, seconds=1e-4), ShufflingPool(2, seconds=0.2)
    for pool in (cheap, slow):
        Scheduler(Memory(), lambda pool=pool: pool).run(walk(0, 1, width=100))
    assert len(cheap.batches) < 10 and set(slow.batches) == {1}


@pytest.mark.parametrize("width", [10, 12, 14, 16])
def test_two_workers_finish_a_round_of_equal_evaluations_together(width):
    class Timed(ShufflingPool):
        now = 0.0

        def submit(self, points):
            super().submit(points)
            ends[id(points)] = self.now + len(points) * self.seconds

        def pick(self):
            points = self.running.pop(min(range(self.busy), key=lambda i: ends[id(self.running[i])]))
            self.now = ends[id(points)]
            return points

    def rounds():
        for first, count in [(0, 2), (2, width)]:  # the first measures the model
            yield Ask([Point(SETTING, (float(first + i),)) for i in range(count)], "walking")

    pool, ends = Timed(2, seconds=0.05), {}
    Scheduler(Memory(), lambda: pool, clock=lambda: pool.now).run(rounds())
    assert pool.now == pytest.approx((2 + width) / 2 * 0.05) and len(pool.batches) <= 6


def test_one_slow_point_holds_up_only_the_task_that_asked_for_it():
    def slow():
        yield Ask([Point(SETTING, (-1.0,))], "waiting")

    def both():
        yield Fork({"slow": slow(), "quick": walk(0, 10)})

    pool = OneIsSlow(2)
    Scheduler(Memory(), lambda: pool).run(both())
    assert pool.evaluated[-1] == -1 and len(pool.evaluated) > 10


def test_points_named_ahead_are_evaluated_once_while_the_task_waits_for_a_slow_one():
    def task():
        slow, later = [Point(SETTING, (-1.0,))], [Point(SETTING, (float(i),)) for i in range(5)]
        first = yield Ask(slow, "walking", ahead=later)
        second = yield Ask(later, "walking")
        return [evaluation.moments[0] for _, evaluation in first + second]

    pool = OneIsSlow(2)
    assert Scheduler(Memory(), lambda: pool).run(task()) == [1, 0, 1, 4, 9, 16]
    assert pool.evaluated == [0, 1, 2, 3, 4, -1]


def test_the_default_worker_count_is_the_allocation_and_not_the_machine(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr("pathlib.Path.read_text", lambda _: "max 100000")
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    assert usable_cpus() == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert usable_cpus() == 2


def test_a_signal_that_a_library_swallows_still_stops_the_run():
    def open_pool():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return ShufflingPool(2)

    with stoppable(), pytest.raises(KeyboardInterrupt):
        Scheduler(Memory(), open_pool).run(walk(0, 3))
