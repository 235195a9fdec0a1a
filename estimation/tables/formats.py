"""Opens a file by what its first bytes say that it is. Nothing in a file is ever run or unpickled."""

import re
import stat
from functools import partial
from pathlib import Path

from estimation.errors import InputError
from estimation.limits import MB
from estimation.tables import data_sets, matlab, saved_arrays
from estimation.tables.delimited import split_rows
from estimation.tables.encoding import decode
from estimation.tables.file import Contents, File, Grid
from estimation.tables.workbook import sheets

_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_OLD_STATA = re.compile(rb"[\x66-\x73][\1\2]\x01\0")
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{])')

_FROM_R = 'In R, save the table with write.csv(x, "moments.csv").'
_FROM_MATLAB = "In MATLAB or Octave, load it and save it with save('moments.mat', '-v7')."
_FROM_PANDAS = 'In Python, load it and save the table with frame.to_csv("moments.csv").'
_FROM_EXCEL = "Open it in a spreadsheet and choose File, Save As, Excel Workbook (.xlsx), without a password."
# By how the file starts, or else by how its name ends.
_REFUSED = (
    (rb"\xd0\xcf\x11\xe0", "", "an old (.xls) or password-protected workbook", _FROM_EXCEL),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "", "an OpenDocument spreadsheet (.ods)", _FROM_EXCEL),
    (rb"MATLAB 7\.3 MAT", "", "a MATLAB 7.3 file", _FROM_MATLAB),
    (rb"# Created by Octave|Octave-1-[LB]", "", "in Octave's own format", _FROM_MATLAB),
    (rb"[XB]\n\0\0\0[\2\3]", ".rds", "an R object (.rds)", 'In R: write.csv(readRDS("{name}"), "moments.csv").'),
    (rb"RD[XAB][23]\n", ".rdata .rda", "an R workspace", f'Open it with load("{{name}}"). {_FROM_R}'),
    (rb"HDF5-based Julia|Julia data file", "", "a Julia data file", 'In Julia: CSV.write("moments.csv", table).'),
    (rb"\x89HDF", "", "an HDF5 file", _FROM_PANDAS),
    (rb"\x80[\2-\5]", ".pkl .pickle", "a pickle, which can run code when it is opened", _FROM_PANDAS),
    (rb"ARROW1\0|FEA1\0", "", "a Feather file", _FROM_PANDAS),
    (rb"\0{12}\xc2\xea\x81\x60", "", "a SAS data set", 'In SAS: proc export data=x outfile="moments.csv"; run;'),
    (rb"\$FL[23]@", "", "an SPSS data set", "In SPSS, choose File, Export, CSV Data."),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ", "", "a compressed file", "Unpack it first."),
    (rb"%PDF-", "", "a PDF", "Save the table as CSV from the program that made it."),
    (rb"\{\\rtf", "", "rich text", "Save the table as CSV from the program that made it."),
)
_LATEX = re.compile(r"(?:^|[\r\n])[ \t{]*\\(begin\{(tabular|longtable|table)|toprule|midrule|hline)")


def open_file(file: File, max_bytes: int) -> Contents:
    contents = _opened(_bytes(file.path, max_bytes), file, max_bytes)
    for key, kind, owner in (
        ("sheet", "workbook", "an Excel workbook"),
        ("variable", "variables", "a .mat, .npz or JSON file"),
    ):
        if getattr(file, key) is not None and contents.kind != kind:
            raise InputError(f"{file.path.name} is not {owner}, so it has no {key}s. Leave out `{key}`.")
    return contents


def _opened(data: bytes, file: File, max_bytes: int) -> Contents:
    name, suffix = file.path.name, file.path.suffix.lower()
    is_binary = re.search(rb"[\0-\x08]", data[:128]) is not None
    for start, suffixes, kind, cure in _REFUSED:
        if re.match(start, data, re.DOTALL) or (is_binary and suffix in suffixes.split()):
            raise InputError(f"{name} is {kind}, and is not read. {cure.replace('{name}', name)}")
    if data.startswith(b"\x93NUMPY"):
        return Contents(name, "variables", tree=saved_arrays.from_npy(data, name))
    if data.startswith(b"PK\x03\x04") and (suffix == ".npz" or re.match(rb".{30}[^/\0]{1,200}?\.npy", data, re.DOTALL)):
        return Contents(name, "variables", tree=saved_arrays.from_npz(data, name, max_bytes))
    if data.startswith(b"PK\x03\x04"):
        found = sheets(data, name, file.sheet).items()
        return Contents(name, "workbook", [Grid(f"{name}, sheet '{s}'", "", rows, s) for s, rows in found])
    if data.startswith(b"MATLAB 5.0 MAT"):
        return Contents(name, "variables", tree=matlab.from_mat(data, name, max_bytes))
    if suffix == ".mat" and b"\0\0" in data[:4]:
        raise InputError(f"{name} is a MATLAB 4 file, and is not read. {_FROM_MATLAB}")
    if data.startswith(b"<stata_dta>") or _OLD_STATA.match(data):
        return Contents(name, "data set", [data_sets.from_stata(data, name, max_bytes)])
    if data.startswith(b"PAR1") and (is_binary or data.endswith(b"PAR1")):
        return Contents(name, "data set", [data_sets.from_parquet(data, name, max_bytes)])
    return _text(decode(data, name), name, suffix)


def _text(text: str, name: str, suffix: str) -> Contents:
    if (suffix == ".json" and text.lstrip().startswith(("{", "["))) or (
        _JSON.match(text) and text.rstrip()[-1] in "]}"
    ):
        return Contents(name, "variables", tree=saved_arrays.from_json(text, name))
    if _LATEX.search(text[: 2**16]) or (suffix == ".tex" and "&" in text):
        raise InputError(
            f"{name} is a LaTeX table, and is not read: its numbers are rounded for print. Save them from the program "
            f"that made it. In Stata: esttab using moments.csv, se plain wide. {_FROM_R}"
        )
    declared = _DECLARED_DELIMITER.match(text)
    text = text[declared.end() :] if declared else text
    marks = declared[1] if declared else ",;\t| "
    return Contents(name, "text", [Grid(name, mark, partial(split_rows, text, mark, name)) for mark in marks])


def _bytes(path: Path, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is a folder or a device, not a table. Name a CSV, TSV or .xlsx file.")
        if status.st_size > max_bytes:
            raise InputError(
                f"{path.name} has {status.st_size / MB:,.0f} MB, and the limit for this table is {max_bytes // MB} MB."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
