"""No search can go on for ever on points that cost nothing."""

import numpy as np
import pytest

from estimation.search import budget, known_points, methods
from estimation.search.descent import Descent
from estimation.search.protocol import Answer
from estimation.spec.search_settings import SearchSettings
from tests.search.driving import box, drive, run

LINE = box([0], [1])


class Circling(Descent):
    def run(self):
        for _ in range(100 * budget.MOST_IDLE):
            yield np.array([[0.25], [0.5]])


class Silent(Descent):
    turns = 0

    def run(self):
        yield self.start[None]

    def propose(self, width):
        self.turns += 1
        return np.zeros((0, 1)) if 1 < self.turns < 100 * budget.MOST_IDLE else super().propose(width)


@pytest.fixture(autouse=True)
def short_patience(monkeypatch):
    monkeypatch.setattr(budget, "MOST_IDLE", 20)


@pytest.mark.parametrize("kind", [Circling, Silent])
@pytest.mark.parametrize("keys", [{"width": 1}, {"starts": 12}], ids=["one heat", "two heats"])
def test_a_search_that_gets_nowhere_is_stopped_and_has_not_converged(monkeypatch, kind, keys):
    monkeypatch.setitem(methods.LOCAL, "least_squares", kind)
    found = run(LINE, lambda x: x + 1, method="least_squares", **keys)
    assert not found.outcome.converged and "already tried" in found.outcome.reason
    assert found.loss == (found.history.residuals**2).min()


def test_so_is_one_whose_points_are_forgotten_and_asked_for_again(monkeypatch):
    monkeypatch.setattr(budget, "MEMORY", 0)
    monkeypatch.setitem(methods.LOCAL, "least_squares", Circling)
    assert "already tried" in run(LINE, lambda x: x + 1, method="least_squares", width=1).outcome.reason


def test_so_is_a_refinement_among_known_points(monkeypatch):
    monkeypatch.setattr(known_points, "Refinement", Circling)
    points = np.array([[0.25], [0.5]])
    search = methods.refine(LINE, SearchSettings(), 0, 100, Answer(points, points), [points[0]])
    found = drive(LINE, search, lambda x: x)
    assert found.evaluations == 0 and not found.outcome.converged


def test_a_long_walk_over_known_points_is_progress():
    points = np.linspace(0, 1, 100)[:, None]
    book = budget.Budget(LINE, 1, 0, Answer(points, points))
    assert [batch for u in points for batch in book.ask(u[None], "walking")] == []
