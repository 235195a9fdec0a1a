"""Binary formats, JSON and matrices without names: choosing within a file, and what is refused."""

import gzip
import io
import pickle
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csc_array

from estimation import InputError, read_table
from estimation.problem.targets import read_targets
from estimation.tables.file import File
from estimation.tables.matrices import read_matrix
from tests.tables.layouts import FORMATS, Moments, as_json, as_mat, as_npy, as_npz, saved

V = np.array([[4, 0.5, -1], [0.5, 9, 0.25], [-1, 0.25, 16]])
NAMES = ["a", "b", "c"]


@pytest.fixture
def file(tmp_path):
    def write(name, content, **settings):
        (tmp_path / name).write_bytes(content)
        return File(tmp_path / name, **settings)

    return write


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_ever_unpickled(file, tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")], object)
    for name, content in {"t.npy": as_npy(trap), "t.npz": as_npz(m=trap), "t.csv": pickle.dumps(trap)}.items():
        with pytest.raises(InputError, match="can run code"):
            read_targets(file(name, content))
    assert read_matrix(file("t.npz", as_npz(V=V, other=trap)), NAMES, "covariance").tolist() == V.tolist()
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.rds", gzip.compress(b"X\n\0\0\0\3", mtime=0), r'R object.*write.csv\(readRDS\("t.rds"\)'),
        ("t.RData", gzip.compress(b"RDX3\n", mtime=0), "R workspace.*write.csv"),
        ("t.xls", b"\xd0\xcf\x11\xe0", r"\.xls.*Save As"),
        ("t.mat", b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "MATLAB 7.3.*'-v7'"),
        ("t.mat", b"# Created by Octave 9\n# name: a\n1\n# name: b\n2\n", "Octave.*'-v7'"),
        ("t.txt", b"\\begin{tabular}{lr}\na & 1 \\\\\n", "LaTeX.*esttab using"),
        ("t.json", b'{"a": 1,\n"a": 2}', "'a' is given twice"),
        ("t.json", b'{"a": 1,\n}', "line 2.*not valid JSON"),
        ("t.json", b"[" * 5000 + b"]" * 5000, "32 levels"),
        ("t.json", rb'{"\ud800": 1}', "half of a character"),
        ("t.npz", as_npz(names=np.uint32([0x110000]).view("U1"), b=[1]), "damaged"),
        ("t.json", b"[1, true]", "entry 2 is True"),
        ("t.json", as_json({"moment": NAMES, "value": [1, 2, 3], "se": [1, 2]}), "'se' is not a column of 3"),
        ("t.npy", as_npy(V), r"shape \(3, 3\) and no names"),
        ("t.npy", as_npy(V[0] * 1j), "entry 1"),
        ("t.npy", as_npy(V[0]).replace(b"(3,), }         ", b"(9999999999,), }"), "too short"),
        ("t.mat", as_mat(m=V[0], W=V), "variable: m"),
        ("t.mat", as_mat(m=V[0])[:-9], "damaged"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_a_file_that_is_not_read_is_named_with_its_cure(file, name, content, message):
    with pytest.raises(InputError, match=f"^{name}.*{message}"):
        read_targets(file(name, content))


def test_a_matlab_file_that_would_crash_its_library_is_refused(file):
    good = as_mat(False, m=V[0], n=V[1])
    of_no_type = good.replace(struct.pack("<II", 9, 24), struct.pack("<II", 200, 24), 1)
    complex_in_name = good.replace(struct.pack("<III", 6, 8, 6), struct.pack("<III", 6, 8, 0x806), 1)
    for content in (of_no_type, complex_in_name):
        with pytest.raises(InputError, match="damaged"):
            read_targets(file("t.mat", content))


def test_a_packed_file_is_held_to_the_limit_once_unpacked(file, monkeypatch):
    monkeypatch.setattr("estimation.tables.targets.MAX_TABLE_BYTES", 2**16)
    zeros, archive = np.zeros(2**14), io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("m.npy", as_npy(zeros))
    parquet = pd.DataFrame({"moment": ["m" * 1000] * 100, "value": 1.0}).to_parquet()
    sparse = as_mat(m=csc_array((2**14, 1)))
    for name, content in [
        ("t.npz", archive.getvalue()),
        ("t.mat", as_mat(m=zeros)),
        ("t.mat", sparse),
        ("t.parquet", parquet),
    ]:
        assert len(content) < 2**16
        with pytest.raises(InputError, match="too large to open"):
            read_targets(file(name, content))


def test_variables_are_chosen_by_name_or_are_moments_of_their_own(file):
    content = as_mat(results={"m": V[0], "VC": V, "W": csc_array(2 * V)})
    assert read_targets(file("r.mat", content, variable="results.m")).values.tolist() == V[0].tolist()
    assert read_matrix(file("r.mat", content, variable="results.W"), NAMES, "weights").tolist() == (2 * V).tolist()
    with pytest.raises(InputError, match=r"2 square matrices: it holds results\.VC, results\.W"):
        read_matrix(file("r.mat", content), NAMES, "covariance")
    with pytest.raises(InputError, match=r"no variable 'vc'\. Did you mean 'VC'"):
        read_matrix(file("r.mat", content, variable="results.vc"), NAMES, "covariance")
    assert read_targets(file("r.mat", as_mat(rent=2, wealth=[3.0, 4.0]))).names == ("rent", "wealth[0]", "wealth[1]")
    assert read_targets(file("r.json", as_json({"rent": [2], "wage": [3]}))).names == ("rent", "wage")
    with pytest.raises(InputError, match="Leave out `variable`"):
        read_targets(file("t.csv", b"a,1", variable="m"))


def test_a_sheet_is_chosen_by_name(file):
    def write(stream):
        with pd.ExcelWriter(stream) as book:
            for year in (2018, 2019):
                pd.DataFrame({"name": NAMES, "b": year}).to_excel(book, sheet_name=str(year), index=False)
            pd.DataFrame(V).to_excel(book, sheet_name="Cov", index=False, header=False)

    content = saved(write)
    assert read_targets(file("t.xlsx", content, sheet="2019")).values.tolist() == [2019] * 3
    assert read_matrix(file("t.xlsx", content, sheet="cov"), NAMES, "covariance").tolist() == V.tolist()
    with pytest.raises(InputError, match="'2018' and '2019' both"):
        read_targets(file("t.xlsx", content))
    with pytest.raises(InputError, match="no sheet '2020'"):
        read_targets(file("t.xlsx", content, sheet="2020"))


def test_statas_value_labels_and_float_keys_name_the_moments(file):
    frame = pd.DataFrame({"age": np.float32([30, 30, 40]), "group": [1, 2, 2], "wealth": [1.5, 4, 7]})
    labels = {"group": {1: "renter", 2: "owner"}}
    content = saved(lambda stream: frame.to_stata(stream, write_index=False, value_labels=labels))
    assert read_targets(file("t.dta", content)).names == ("wealth[30,renter]", "wealth[30,owner]", "wealth[40,owner]")


@pytest.mark.parametrize("name", ["strl.dta", "index.parquet", "struct.mat", "records.npy", "lists.json"])
def test_read_table_takes_the_same_formats(file, name):
    path = file(name, FORMATS[name](Moments(NAMES, [1.5, -2.0, 3.0], [0.1, 0.2, 0.3]))).path
    names = "name" if name == "struct.mat" else "moment"
    assert read_table(path, text=[names], numbers=["value"]).to_dict("list") == {names: NAMES, "value": [1.5, -2, 3]}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("v.txt", b"4 9 16", "3 numbers and no names, but 3 targets need 3 rows of 3"),
        ("v.txt", b"4 .5 9 -1 .25 16", "6 numbers"),
        ("v.txt", b"4 .5\n-1 .5 9 .25\n-1 .25 16", "uneven length"),
        ("v.csv", b"4,.5,-1\n.5,,.25\n-1,.25,16", "no number in row 'b', column 'b'"),
        ("v.csv", b",x,y,z\nx,1,0,0\ny,0,1,0\nz,0,0,1", "no column for the moment 'a'"),
        ("v.csv", b"Covariance\n#DIV/0!,.5,-1\n.5,9,.25\n-1,.25,16", "line 2, number 1.*spreadsheet's error"),
        ("v.npy", as_npy(np.eye(4)), r"shape \(4, 4\)"),
        ("v.npz", as_npz(V=V, names=["a", "b", "d"]), "no row for the moment 'c'"),
        ("v.npz", as_npz(V=V, names=["x", "y", "z"]), "no row for the moment 'a'"),
        ("v.npz", as_npz(V=V, rows=NAMES, sorted=NAMES[::-1]), "'rows' or of 'sorted'"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_a_matrix_whose_count_or_names_do_not_fit_is_refused(file, name, content, message):
    with pytest.raises(InputError, match=f"^{name}.*{message}"):
        read_matrix(file(name, content), NAMES, "covariance")
