"""The shared copies of numba's own cache. Each NumbaCache stands for a process."""

import os

import pytest

from estimation.model import cache_folder
from estimation.model.jit import numba_cache
from estimation.model.jit.numba_cache import NumbaCache


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts a process that compiles these functions. Gives those that it found."""
    monkeypatch.setenv("SMM_CACHE_DIR", str(tmp_path))

    def start(*compiled, model="model"):
        cache = NumbaCache([], {"file": model}, tmp_path)
        found = sorted(file.stem for file in cache.folder.iterdir())
        for name in compiled:
            (cache.folder / f"{name}.nbc").write_text("0123456789")
        cache.publish()
        return found

    return start


def test_only_the_fullest_copy_is_kept(start, tmp_path):
    assert [start("a"), start("b"), start()] == [[], ["a"], ["a", "b"]]
    assert len(list(tmp_path.glob("numba/*/*"))) == 1


def test_a_damaged_copy_is_replaced(start, tmp_path):
    start("a")
    next(tmp_path.glob("numba/*/*/a.nbc")).write_text("01")
    assert [start("a"), start()] == [[], ["a"]]


def test_a_copy_that_never_stops_growing_is_dropped(start, monkeypatch):
    monkeypatch.setattr(numba_cache, "MOST_FUNCTIONS", 2)
    assert [start(name) for name in "abcd"] == [[], ["a"], ["a", "b"], []]


def test_the_least_recently_used_model_makes_room(start, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 250_000)
    for age, name in enumerate("abc"):
        (tmp_path / "numba" / name).mkdir(parents=True)
        (tmp_path / "numba" / name / "code").write_bytes(bytes(100_000))
        os.utime(tmp_path / "numba" / name, (0, tmp_path.stat().st_mtime - 100 * (age + 1)))
    start("f")
    assert [(tmp_path / "numba" / name).exists() for name in "abc"] == [True, True, False]
