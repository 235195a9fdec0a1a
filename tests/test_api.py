import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import estimation
from tests.helpers import HERE


def line(params, slope=1.0, shift=0.0):
    return {"y": np.sum(slope) * params["x"] + shift}


def test_calls_from_several_threads_keep_their_output_apart_and_leave_the_process_as_it_was(project):
    def talk(params):
        time.sleep(0.05)
        print(params["x"])
        return line(params)

    def log(x):
        table = estimation.tabulate(talk, [{"parameters": {"x": x}}], **HERE)
        return (table.attrs["directory"] / "model.log").read_text()

    before = sys.stdout, os.fstat(1).st_ino, os.getcwd()
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(log, range(4))) == [f"{x}.0\n" for x in range(4)]
    assert (sys.stdout, os.fstat(1).st_ino, os.getcwd()) == before


@pytest.mark.parametrize("from_file", [False, True])
def test_a_result_is_swept_with_the_keywords_that_were_merged_into_its_spec(project, from_file):
    spec = {"parameters": {"x": [0, 1]}, "targets": {"y": 2}, "options": {"shift": 1}}
    spec = project.write("spec.yaml", str(spec)) if from_file else spec
    result = estimation.run(spec, model=line, options={"slope": np.ones(4)}, **HERE)
    sweep = estimation.sweep(result, targets="10%", **HERE)
    assert sorted(cell["estimates"]["x"] for cell in sweep.cells.values()) == pytest.approx([0.2, 0.25, 0.3])


def test_a_table_in_which_no_case_ever_succeeded_starts_afresh_but_no_other_does(project):
    def tabulate(x):
        return estimation.tabulate("model.py", [{"parameters": {"x": x}}], out="table", **HERE)

    project.write("model.py", "def moments(params): return {'y': 1 / params['z']}")
    with pytest.raises(estimation.RunError, match="KeyError"):
        tabulate(2)
    project.write("model.py", "def moments(params): return {'y': 1 / params['x']}")
    assert tabulate(2)["y"].tolist() == [0.5]
    with pytest.raises(estimation.RunError, match="ZeroDivisionError"):
        tabulate(0)
    assert "nothing_to_resume" not in project.result("table")
