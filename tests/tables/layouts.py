"""Writes a table of targets, or a matrix, in each layout and format that is read."""

import io
import json
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
from scipy.io import savemat


class Moments(NamedTuple):
    names: list[str]
    values: list[float]
    se: list[float]

    def frame(self, headings=("moment", "value", "se")):
        return pd.DataFrame(dict(zip(headings, self, strict=True)))


def under(*headings):
    return lambda m: [list(headings), *map(list, zip(*m, strict=True))]


def stacked(m, stars=""):
    return [row for n, v, e in zip(*m, strict=True) for row in ([n, f"{v:.17g}{stars}"], ["", f"({e:.17g})"])]


# Each gives rows of cells. Those in WITHOUT_ERRORS leave the errors out.
LAYOUTS = {
    "ours": under("moment", "value", "se"),
    "broom": under("term", "estimate", "std.error"),
    "putexcel": under("", "b", "se"),
    "matlab": under("Row", "value", "standard_error"),
    "key": under("key", "Coef.", "robust se"),
    "bootstrap": under("name", "data", "se_boot"),
    "row numbers": lambda m: [[i or "", *row] for i, row in enumerate(under("term", "estimate", "bootSE")(m))],
    "beside": lambda m: [["moment", "value"], *([n, f"{v:.17g} ({e:.17g})"] for n, v, e in zip(*m, strict=True))],
    "next cell": lambda m: [[n, v, f"({e:.17g})"] for n, v, e in zip(*m, strict=True)],
    "under": lambda m: [["moment", "value"], *stacked(m)],
    "esttab": lambda m: [
        *[["", "(1)"], ["", "wage"], *stacked(m, "**"), ["N", "2000"]],
        *[["Standard errors in parentheses"], ["* p<0.05, ** p<0.01"]],
    ],
    "across": lambda m: [["row", *m.names], ["b", *m.values], ["se", *m.se]],
    "across, no corner": lambda m: [["", *m.names], ["value", *m.values], ["std.error", *m.se]],
    "across, in parentheses": lambda m: [m.names, m.values, [f"({e:.17g})" for e in m.se]],
    "across, values alone": lambda m: [m.names, m.values],
    "pairs": lambda m: [list(pair) for pair in zip(m.names, m.values, strict=True)],
}
WITHOUT_ERRORS = ("across, values alone", "pairs")
DELIMITERS = {"commas": ",", "semicolons": ";", "tabs": "\t", "bars": "|", "spaces": "  "}


def as_text(rows, delimiter=",", line_end="\n", decimal="."):
    def cell(x):
        text = f"{x:.16e}" if isinstance(x, float) else str(x)
        text = text.replace(".", decimal) if text[:1] in "-(0123456789" else text
        is_quoted = delimiter.strip(" ") in text if delimiter.strip(" ") else " " in text
        return f'"{text}"' if is_quoted else text

    return "".join(delimiter.join(map(cell, row)) + line_end for row in rows)


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def as_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return saved(book.save)


def as_mat(compress=True, **variables):
    return saved(lambda file: savemat(file, variables, do_compression=compress))


def as_npz(**variables):
    return saved(lambda file: np.savez(file, **variables))


def as_npy(array):
    return saved(lambda file: np.save(file, array))


def as_json(tree):
    return json.dumps(tree).encode()


# By file name.
FORMATS = {
    "new.dta": lambda m: saved(lambda file: m.frame(("name", "b", "se")).to_stata(file, version=118)),
    "strl.dta": lambda m: saved(lambda file: m.frame().to_stata(file, version=119, convert_strl=["moment"])),
    "plain.parquet": lambda m: m.frame(("term", "estimate", "std.error")).to_parquet(),
    "index.parquet": lambda m: m.frame().set_index("moment").rename_axis(None).to_parquet(),
    "cells.mat": lambda m: as_mat(names=np.array(m.names, object), b=m.values, se=m.se),
    "chars.mat": lambda m: as_mat(False, moment=m.names, value=np.c_[m.values], se=m.se, V=np.eye(len(m.se))),
    "struct.mat": lambda m: as_mat(False, data={"name": np.array(m.names, object), "value": m.values, "se": m.se}),
    "columns.npz": lambda m: as_npz(names=m.names, values=m.values, se=m.se),
    "records.npy": lambda m: as_npy(np.rec.fromarrays(m, names="moment,value,se")),
    "records.json": lambda m: as_json(m.frame(("term", "estimate", "std.error")).to_dict("records")),
    "lists.json": lambda m: as_json(m.frame().to_dict("list")),
    "columns.json": lambda m: as_json(m.frame().to_dict()),
    "index.json": lambda m: as_json(m.frame().set_index("moment").to_dict()),
    "split.json": lambda m: as_json(m.frame().to_dict("split")),
    "inline.json": lambda m: as_json(m.frame().set_index("moment").to_dict("index")),
}


def wrapped(numbers, width):
    cells = [f"{x:25.16E}" for x in numbers]
    return "".join("".join(cells[i : i + width]) + "\n" for i in range(0, len(cells), width))


VECTORS = {
    "column.txt": lambda v: wrapped(v, 1).encode(),
    "wrapped.txt": lambda v: wrapped(v, 3).encode(),
    "row.csv": lambda v: as_text([v]).encode(),
    "r.csv": lambda v: as_text([["", "x"], *enumerate(v, 1)]).encode(),
    "pandas.csv": lambda v: pd.Series(v).to_csv().encode(),
    "vector.npy": as_npy,
    "vector.npz": lambda v: as_npz(arr_0=v),
    "vector.mat": lambda v: as_mat(data_moments=np.c_[v]),
    "vector.json": as_json,
}


def turned_around(V, names):
    return pd.DataFrame(V, names, names).iloc[::-1, ::-1]


MATRICES = {
    "commas.csv": lambda V, names: as_text(V.tolist()).encode(),
    "decimal commas.csv": lambda V, names: as_text(V.tolist(), ";", decimal=",").encode(),
    "lower.txt": lambda V, names: as_text([row[: i + 1] for i, row in enumerate(V.tolist())], "\t").encode(),
    "upper.txt": lambda V, names: as_text([row[i:] for i, row in enumerate(V.tolist())], " ").encode(),
    "wrapped.txt": lambda V, names: wrapped(V.ravel(), 5).encode(),
    "rows wrapped.txt": lambda V, names: "".join(wrapped(row, 3) for row in V).encode(),
    "pandas.csv": lambda V, names: pd.DataFrame(V).to_csv().encode(),
    "pandas, no index.csv": lambda V, names: pd.DataFrame(V).to_csv(index=False).encode(),
    "r.csv": lambda V, names: (
        pd.DataFrame(V, range(1, len(V) + 1), [f"V{j + 1}" for j in range(len(V))]).to_csv().encode()
    ),
    "row names.csv": lambda V, names: turned_around(V, names).to_csv(header=False).encode(),
    "bare.npy": lambda V, names: as_npy(V),
    "bare.json": lambda V, names: as_json(V.tolist()),
    "bare.mat": lambda V, names: as_mat(results={"VC": V, "n": 100}),
    "named.mat": lambda V, names: as_mat(V=V[::-1, ::-1], labels=np.array(names[::-1], object)),
    "named.npz": lambda V, names: as_npz(cov=V[::-1, ::-1], names=names[::-1]),
    "named.json": lambda V, names: as_json(turned_around(V, names).to_dict()),
    "named.parquet": lambda V, names: turned_around(V, names).to_parquet(),
    "svmat.dta": lambda V, names: saved(
        lambda file: pd.DataFrame(V).rename(columns=lambda j: f"c{j + 1}").to_stata(file, write_index=False)
    ),
}
