"""Which store `--tracking` names, and which process writes to it."""

import pytest

from estimation import InputError
from estimation.record import tracking
from estimation.record.directory import RunDirectory
from estimation.record.tracking import Tracker, mirror_ready, tracking_uri


@pytest.mark.parametrize("uri", ["sqlite:///:memory:", "sqlite:///store.db?timeout=30", "sqlite:///a.db?mode=ro&uri=1"])
def test_an_sqlite_store_must_be_a_file_without_settings(uri):
    with pytest.raises(InputError, match="Name an SQLite file, with no settings"):
        tracking_uri(uri)


@pytest.mark.parametrize("given", ["~/store.db", "sqlite:///~/store.db"])
def test_a_tilde_is_the_home_folder(given, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert tracking_uri(given) == f"sqlite:///{tmp_path}/store.db"


def test_one_process_serves_the_runs_of_a_block_until_it_fails(project, monkeypatch):
    made, answers = [], iter(["", "", "the store is down", ""])

    class Process:
        def __init__(self, uri):
            self.uri, self.is_free, self.is_closed = uri, True, False
            made.append(self)

        def tell(self, line):
            assert not self.is_closed

        def answer(self, patience):
            return next(answers)

        def close(self):
            self.is_closed = True

    monkeypatch.setattr(tracking, "_MirrorProcess", Process)
    uri, run = tracking_uri("store.db"), RunDirectory.at("run")
    with mirror_ready(uri):
        counts = [(Tracker(run, uri).finish(None), len(made)) for _ in range(4)]
    assert counts == [("", 1), ("", 1), ("the store is down", 1), ("", 2)]
    assert all(process.is_closed for process in made)
