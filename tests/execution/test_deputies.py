"""Tasks that think in other processes give what they would have given here, whatever becomes of those."""

import os
from contextlib import closing

import psutil
import pytest

import estimation
from estimation.execution import deputies
from estimation.execution.pool import InProcessPool
from estimation.execution.scheduler import Scheduler
from estimation.execution.tasks import Ask, Fork, Halt, Halted, StoredPoints
from estimation.model.evaluation import Point
from estimation.record.journal import Memory
from estimation.workflows import driver
from estimation.workflows.opening import open_problem
from tests.helpers import HERE


@pytest.fixture
def problem(project, monkeypatch):
    """One worker then counts as enough for every deputy that there is a CPU for."""
    monkeypatch.setattr(deputies, "WORKERS_EACH", 0.25)
    monkeypatch.setattr(deputies, "BUSY", 0)
    return open_problem(project.curve())


def run(problem, cell, spare_cpus, **keys):
    def point(a):
        return Point(problem.setups[0], (a, 1.5))

    def root():
        yield Ask([point(0.9)], "first")
        return (yield Fork({str(i): cell(i, point) for i in range(6)}, are_apart=True))

    store, before = Memory(), psutil.Process().children()
    with closing(Scheduler(store, lambda: InProcessPool(problem.models), spare_cpus=spare_cpus, **keys)) as scheduler:
        found = scheduler.run(root())
        assert psutil.Process().children() == before
    return found, store


def total(point):
    ((asked, evaluation),) = yield Ask([point], "inner", ("search", 0))
    assert asked == point and len((yield StoredPoints("search"))) == 1
    return float(evaluation.moments[0])


@pytest.mark.parametrize("fault", ["none", "death", "error", "unpicklable"])
def test_the_answers_and_the_record_are_those_of_one_process(problem, fault):
    here = os.getpid()

    def cell(i, point):
        sums = yield Fork({name: total(point(i / 10 + step)) for name, step in (("low", 0.01), ("high", 0.02))})
        if i == 2 and os.getpid() != here and fault != "none":
            return {"death": lambda: os._exit(1), "error": lambda: 1 / 0, "unpicklable": lambda: lambda: 0}[fault]()
        later = yield Fork({"last": total(point(sums["high"] - 1.49))})
        return sums | later, os.getpid()

    (alone, kept), (shared, store) = run(problem, cell, 0), run(problem, cell, 2)
    assert [sums for sums, _ in shared.values()] == [sums for sums, _ in alone.values()]
    assert store.evaluations.keys() == kept.evaluations.keys() and store._asked == kept._asked
    assert (shared["2"][1] == here) == (fault != "none") and shared["1"][1] != here


def test_a_true_error_and_a_refusal_reach_whom_they_would_have(problem):
    def broken(i, point):
        yield Ask([point(0.1)], "cell")
        return 1 / (i - 3)

    def refused(i, point):
        def inner():
            yield Ask([point(i / 10)], "late", need="spare")

        try:
            yield Fork({"inner": inner()})
        except Halted as refusal:
            return str(refusal)

    with pytest.raises(ZeroDivisionError):
        run(problem, broken, 2)
    found, _ = run(problem, refused, 2, halting=lambda need: need and Halt("max_time", False))
    assert set(found.values()) == {"search.max_time ran out."}


def test_a_sweep_is_the_same_with_deputies(problem, project, monkeypatch):
    keys = {"sweep": {"leave_one_out": True, "targets": {"sum": {"se": [-1, 1]}}}, "search": {"starts": 1}}
    keys["sweep"]["inference"] = True
    keys["counterfactuals"] = {"more": {"parameters": {"a": 0.5}}}
    replies, exchange = [], deputies.Deputies.exchange
    monkeypatch.setattr(deputies.Deputies, "exchange", lambda self: (done := exchange(self), replies.extend(done))[0])
    for out, cpus in (("alone", 1), ("shared", 3)):
        monkeypatch.setattr(driver, "usable_cpus", lambda cpus=cpus: cpus)
        estimation.sweep("spec.yaml", out=out, **keys, **HERE)
    assert project.result("shared") == project.result("alone")
    kinds = [kind for _, (kind, value) in replies if kind != "return" or value is not None]
    assert kinds.count("return") == 5 and "lost" not in kinds
