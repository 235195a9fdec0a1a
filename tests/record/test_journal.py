import json
import os
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation.execution.loaded_models import Reply
from estimation.model.evaluation import Evaluation, Point, Setup
from estimation.record.journal import Journal, JournalWriter

SETTING = Setup("model", ("x",), 0)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
EVALUATIONS = st.dictionaries(NUMBERS, st.tuples(st.text(), NUMBERS | st.just(np.nan)), min_size=1, max_size=4)


def write(path, evaluations):
    """Returns the file's size after each evaluation."""
    journal, sizes = JournalWriter(path, path.with_name("log")), []
    for x, (name, y) in evaluations.items():
        journal.add([(Point(SETTING, (x,)), Evaluation("ok", (name,), np.array([y]), name), ("search", 0))], Reply())
        sizes.append(path.stat().st_size)
    journal.close()
    return sizes


def content(journal):
    return {key[1][0]: (e.names[0], e.moments[0].hex()) for key, e in journal.evaluations.items()}


def expected(evaluations):
    return {x: (name, y.hex()) for x, (name, y) in evaluations}


@settings(max_examples=8, deadline=None, derandomize=True)
@given(EVALUATIONS)
def test_cut_at_any_byte_it_keeps_exactly_the_whole_records_bit_for_bit(evaluations):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "journal")
        sizes, whole = write(path, evaluations), path.read_bytes()
        assert all(json.loads(line) for line in whole.split(b"\n")[:-1])
        for cut in reversed(range(len(whole) + 1)):
            os.truncate(path, cut)
            journal = Journal(path)
            assert content(journal) == expected(list(evaluations.items())[: sum(size <= cut for size in sizes)])
            assert not journal.damaged


@settings(max_examples=40, deadline=None, derandomize=True)
@given(EVALUATIONS, st.data())
def test_writing_goes_on_after_a_torn_record(evaluations, data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "journal")
        size = write(path, evaluations)[-1]
        path.write_bytes(path.read_bytes()[: data.draw(st.integers(0, size))])
        write(path, evaluations)
        assert content(Journal(path)) == expected(evaluations.items()) and not Journal(path).damaged


@settings(max_examples=150, deadline=None, derandomize=True)
@given(EVALUATIONS, st.data())
def test_a_changed_byte_loses_records_but_never_alters_one(evaluations, data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "journal")
        write(path, evaluations)
        damaged = bytearray(path.read_bytes())
        damaged[data.draw(st.integers(0, len(damaged) - 2))] ^= data.draw(st.integers(1, 255))
        path.write_bytes(damaged)
        journal = Journal(path)
        assert journal.damaged and content(journal).items() <= expected(evaluations.items()).items()


def test_evaluations_whose_line_of_names_is_damaged_come_back_when_the_model_next_gives_those_names(tmp_path):
    path, evaluations = tmp_path / "journal", {x: ("y", 2 * x) for x in (1.0, 2.0, 3.0)}
    write(path, evaluations)
    path.write_bytes(path.read_bytes().replace(b'["y"]', b'["?"]'))
    assert not Journal(path).evaluations
    writer = JournalWriter(path, tmp_path / "log")
    writer.add([(Point(SETTING, (1.0,)), Evaluation("ok", ("y",), np.array([2.0])), None)], Reply())
    writer.close()
    assert content(writer) == content(Journal(path)) == expected(evaluations.items())
    assert Journal(path).damaged == 1
