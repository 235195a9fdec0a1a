"""Checks this package's results.

python replicate.py check     evaluate the model at the reported estimate, and at four points near it
python replicate.py all       estimate again from the beginning, into rerun/, and compare. Flags go to `smm`

It exits with 0 if the results are reproduced, and with 1 if they are not.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import estimation

# Two numbers agree if they differ by less than this share of their size, or of their standard error.
OF_SIZE, OF_ERROR, NEGLIGIBLE = 1e-6, 0.01, 1e-9

Pair = tuple[str, float | None, float | None, float | None]  # what it is, as reported, as found now, its error


def agree(pairs: list[Pair]) -> bool:
    def is_same(old: float | None, new: float | None, se: float | None) -> bool:
        if old is None or new is None:
            return old is new
        return math.isclose(old, new, rel_tol=OF_SIZE, abs_tol=max(OF_ERROR * (se or 0), NEGLIGIBLE))

    differing = [pair for pair in pairs if not is_same(*pair[1:])]
    shown = (differing or pairs)[:20]
    width = max((len(name) for name, *_ in shown), default=0)
    print(f"\n{'':{width}}  {'reported':>16}  {'found now':>16}")
    for name, *numbers, _ in shown:
        print(f"{name:{width}}", *(f"{'-' if each is None else f'{each:.9g}':>16}" for each in numbers), sep="  ")
    identical = sum(old == new for _, old, new, _ in pairs)
    print(f"\nOf {len(pairs):,} numbers, {len(differing):,} differ, and {identical:,} are the same to the last digit.")
    return not differing


def check(reported: dict[str, Any], has_fixed_weights: bool, nearby: int) -> bool:
    at = reported["inherited"] | reported["estimates"]
    found = estimation.evaluate("spec.yaml", at=at)
    if found["status"] != "ok":
        print(f"The model has no solution at the estimate ({found['status']}): {found['message']}")
        return False
    errors = reported.get("target_standard_errors") or {}
    names = [name for name in reported["targets"] if name in reported["moments"]] or list(reported["moments"])
    pairs: list[Pair] = [("loss", reported["loss"], found["loss"], 0.1 * (reported["loss"] or 0))] * has_fixed_weights
    pairs += [(f"model's {m}", reported["moments"][m], found["moments"].get(m), errors.get(m)) for m in names]
    pairs += [(f"target {m}", value, found["targets"].get(m), None) for m, value in reported["targets"].items()]
    pairs += [(f"fixed {p}", value, found["parameters"].get(p), None) for p, value in reported["fixed"].items()]
    if (is_same := agree(pairs)) and nearby:
        losses = [estimation.evaluate("spec.yaml", at=at | point)["loss"] for point in points_near(reported, nearby)]
        lower = [loss for loss in losses if loss is not None and loss < found["loss"] * (1 - OF_SIZE) - NEGLIGIBLE]
        print(f"The loss is {found['loss']:.6g} at the estimate, and lower at {len(lower)} of {nearby} points near it.")
        if lower:
            print(f"The lowest is {min(lower):.6g}. So the loss is rough, or the search stopped short of its minimum.")
    return is_same


def points_near(reported: dict[str, Any], count: int) -> Iterator[dict[str, float]]:
    """In opposite pairs, about a tenth of a standard error away, or else a thousandth of the estimate."""
    errors, rng = reported["standard_errors"] or {}, np.random.default_rng(0)
    for _ in range(count // 2):
        steps = {
            p: (0.1 * (errors.get(p) or 0) or 0.001 * abs(x)) * rng.normal() for p, x in reported["estimates"].items()
        }
        for side in (1, -1):
            moved = ((p, x + side * steps[p]) for p, x in reported["estimates"].items())
            yield {p: float(np.clip(x, *reported["bounds"][p])) for p, x in moved}


def numbers(result: dict[str, Any]) -> Iterator[tuple[str, float | None, float | None]]:
    """What a paper takes from a result, each with the size that a difference is judged by."""
    errors = result["standard_errors"] or {}
    for name, value in result["estimates"].items():
        yield name, value, errors.get(name)
    for name, se in errors.items():
        yield f"se of {name}", se, se
    for block in ("counterfactual_parameters", "counterfactuals"):
        for policy, effects in result.get(block, {}).items():
            for name, effect in effects.items():
                yield f"{policy}: {name}", effect["value"], effect["se"]
    for cell, found in result.get("cells", {}).items():
        for name, value in found["estimates"].items():
            yield f"{cell}: {name}", value, errors.get(name)


def rerun(reported: dict[str, Any], flags: list[str]) -> bool:
    command = ["sweep" if "cells" in reported else "run", "spec.yaml", "--out", "rerun", "--tracking", "off", *flags]
    if subprocess.run([sys.executable, "-m", "estimation", *command]).returncode:
        return False
    found = {name: value for name, value, _ in numbers(json.loads(Path("rerun/result.json").read_bytes()))}
    return agree([(name, value, found.get(name), se) for name, value, se in numbers(reported)])


def main(words: list[str]) -> int:
    if not words or words[0] not in ("check", "all"):
        print(__doc__)
        return 2
    os.chdir(Path(__file__).resolve().parent)
    reported, plan = (json.loads(Path("results", name).read_bytes()) for name in ("result.json", "check.json"))
    try:
        is_same = check(reported, **plan) if words[0] == "check" else rerun(reported, words[1:])
    except (estimation.InputError, estimation.RunError) as error:
        print(f"Error: {error}")
        is_same = False
    print("The results are reproduced." if is_same else "The results are NOT reproduced.")
    return 0 if is_same else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
