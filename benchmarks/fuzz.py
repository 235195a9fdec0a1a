"""Feeds damaged input to the table reader or the constraint parser. Nothing but InputError may come out, and promptly.

python -m benchmarks.fuzz tables|constraints [SECONDS [SEED]]. The input being tried is always in the folder that is
printed, so one that crashes the process is there afterwards, with each that failed.
"""

import faulthandler
import io
import logging
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from estimation import InputError, read_table
from estimation.problem.constraints import Variables, read_constraints
from estimation.problem.targets import read_targets
from estimation.tables.file import File
from estimation.tables.matrices import read_matrix
from tests.tables import layouts

PATIENCE = 5  # seconds of processor time for one input
MOMENTS = layouts.Moments(["rent", "wealth[30,renter]", "durée"], [0.5, -12.25, 1500.0], [0.125, 2.0, 30.5])
PIECES = [
    *",;\t| \n\r\"'()[]{}*#%=:.-+!\0\xa0−é019",
    *("moment", "value", "se", "sd", "b", "b/se", "weight", "exact", "label", "N", "age", "name", "rent", "rent_se"),
    *("NA", "1e999", "1,234", "(0.1)", "***", "null", "true", "[]", "{}", '=""', "sep=;\n", "V1", "\\ud800", "\n\n"),
]
COLUMNS = [{"value": 2}, {"moment": [1, 2], "value": 3}, {"se": None}, {"value": "b", "se": "b"}, {"moment": "name"}]
OPERANDS = ["a", "b", "c", "r-star", "w[1]", "β", "k", "0", "1", "0.3", ".5", "1e308", "1e-320", "1e999", "9" * 400]
SIGNS = [*"+-*/()<>^=,≤≥−×[]. \n\0²", "<=", ">=", "==", "**", "and", "log(", "e"]

Attempt = tuple[bytes, Callable[[], object]]


class Hang(BaseException):
    pass


def samples() -> list[tuple[str, bytes]]:
    V = np.array([[4, 0.5, -1], [0.5, 9, 0.25], [-1, 0.25, 16]])
    short = [
        [[f"{x:g}" if isinstance(x, float) else x for x in r] for r in f(MOMENTS)] for f in layouts.LAYOUTS.values()
    ]
    return [
        *(("t.csv", layouts.as_text(rows, mark).encode()) for rows in short for mark in layouts.DELIMITERS.values()),
        *(("t.xlsx", layouts.as_workbook(rows)) for rows in short[::3]),
        *[("t.csv", b"age,group,wealth,wealth_se,debt\n30,renter,1.5,.1,2\n30,owner,2.5,.2,3\n40,owner,4,.3,1\n")] * 5,
        *[("t.csv", b"moment,age,value,se,weight,exact\nk,30,1.5,.1,2,yes\nk,40,2.5,.2,,\nr,,0,0,0,no\n")] * 5,
        *[(name, write(MOMENTS)) for name, write in layouts.FORMATS.items()] * 3,
        *((name, write(MOMENTS.values)) for name, write in layouts.VECTORS.items()),
        *((name, write(V, MOMENTS.names)) for name, write in layouts.MATRICES.items()),
    ]


def damaged(data: bytes, rng: random.Random) -> bytes:
    if data.startswith(b"PK") and rng.random() < 0.8:  # or its checksum would stop nearly all
        source, packed = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
        part = rng.choice(source.namelist())
        with zipfile.ZipFile(packed, "w") as archive:
            for name in source.namelist():
                archive.writestr(name, damaged(source.read(name), rng) if name == part else source.read(name))
        return packed.getvalue()
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, piece = rng.randrange(len(data) + 1), rng.choice(PIECES).encode()
        end = at + rng.choice([1, 1, 4, 12, 40])
        if b"\0" in data[:200] and rng.random() < 0.8:  # in a binary file, keep the rest in its place
            piece = rng.choice([rng.randbytes(1), bytes([rng.randrange(20)]), b"\xff\xff\xff\x7f", bytes(4)])
            data = data[:at] + piece + data[at + len(piece) :]
            continue
        middle = rng.choice([piece, piece + data[at:end], b"", data[at:end] * 2, piece * rng.choice([2, 3, 3000])])
        data = data[:at] + middle + data[end:] * (rng.random() > 0.03)
    return data


def tables(folder: Path, rng: random.Random) -> Iterator[Attempt]:
    known = samples()
    while True:
        name, data = rng.choice(known)
        (path := folder / f"current{Path(name).suffix}").write_bytes(data := damaged(data, rng))
        variable = rng.choice([None, None, None, "b", "V", "data", "results.VC"]) if name.endswith("mat") else None
        yield data, partial(read_targets, File(path, variable=variable))
        yield data, partial(read_targets, File(path, columns=rng.choice(COLUMNS)))  # type: ignore[arg-type]
        yield data, partial(read_matrix, File(path, variable=variable), MOMENTS.names, "covariance")
        yield data, partial(read_table, path, text=["moment"], numbers=["value"], optional=["se"])


def constraints(folder: Path, rng: random.Random) -> Iterator[Attempt]:
    def expression(depth: int) -> str:
        if depth == 0 or rng.random() < 0.3:
            return rng.choice(OPERANDS[: rng.choice([11, len(OPERANDS)])])
        return rng.choice(["{} {} {}", "({}{}{})", "-({} {} {})"]).format(
            expression(depth - 1), rng.choice("++--**/"), expression(depth - 1)
        )

    def constraint() -> str:
        text = rng.choice([" < ", "<=", ">", " ≥ "]).join(
            expression(rng.randrange(4)) for _ in range(rng.choice([2, 2, 3]))
        )
        for _ in range(rng.choice([0, 0, 1, 3])):
            at = rng.randrange(len(text) + 1)
            piece = rng.choice([*SIGNS, *OPERANDS, chr(rng.randrange(0x3000)), text[at : at + 6]])
            text = text[:at] + piece * rng.choice([1, 1, 1, 40, 3000]) + text[at + rng.randrange(3) :]
        return text

    free = ["a", "b", "c", "r-star", "w[1]"]
    while True:
        texts = [constraint() for _ in range(rng.choice([1, 1, 2, 3]))]
        width = rng.choice([1.0, 1.0, 1e-9, 1e9, 1e150])
        lower, upper = np.full(5, rng.choice([0, -width])), np.full(5, width)
        (folder / "current.txt").write_bytes(data := repr((texts, lower[0], width)).encode())
        bounds = dict(zip(free, zip(lower.tolist(), upper.tolist(), strict=True), strict=True))
        moments = rng.choice([None, ["debt"]])
        yield data, partial(read_constraints, texts, Variables(bounds, {"β": 0.96, "k": 0.0}, moments=moments))


def give_up(*_: object) -> None:
    raise Hang


def main(what: str, seconds: str = "600", seed: str = "0") -> int:
    folder, outcomes, faults = Path(tempfile.mkdtemp(prefix="smm-fuzz-")), Counter[str](), Counter[str]()
    print(folder, flush=True)
    faulthandler.enable()
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGVTALRM, give_up)
    end, slowest = time.monotonic() + float(seconds), 0.0
    for data, attempt in {"tables": tables, "constraints": constraints}[what](folder, random.Random(int(seed))):
        signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
        try:
            attempt()
            outcomes["read"] += 1
        except InputError as error:
            str(error).encode()  # it must be fit to print
            outcomes["refused"] += 1
        except (Exception, Hang) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
            faults[kind] += 1
            if faults[kind] == 1:
                (folder / f"fault-{len(faults)}").write_bytes(data)
                print(f"fault-{len(faults)}: {attempt!r:.300}\n{traceback.format_exc(-4)[-1500:]}", flush=True)
        slowest = max(slowest, PATIENCE - signal.setitimer(signal.ITIMER_VIRTUAL, 0)[0])
        if time.monotonic() > end:
            break
    print(f"{dict(outcomes)}; the slowest took {slowest:.2f} s; faults: {dict(faults) or 'none'}")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
