"""Counts the wrong estimates that are marked converged with no warning, on problems with a known answer.

python -m benchmarks.known_answers [--first SEED] [--count N] [--until-right] [--every]

It uses only public names, so it also measures another version of the package that PYTHONPATH puts first.
"""

import argparse
import contextlib
import io
import itertools
import os
import statistics
import tempfile
from collections import Counter, defaultdict
from typing import Any

import estimation
from benchmarks.known_answers.problems import FAMILIES, draw

VERDICTS = ("right", "silent", "warned", "unconverged", "refused")
SETTINGS = {"workers": 0, "tracking": "off", "search": {"max_evaluations": 10_000}}  # the cap bounds the time taken


class Right(KeyboardInterrupt):
    """Stops a run at a point as good as the answer. The estimate is the best point seen, so the verdict is settled."""


def outcome(seed: int, until_right: bool = False) -> tuple[str, str, int]:
    """The family, the verdict and the evaluations of a run."""
    drawn, calls = draw(seed), itertools.count()

    def model(params: dict[str, float]) -> Any:
        next(calls)
        moments = drawn.model(params)
        if until_right and drawn.is_as_good(moments["m"]):
            raise Right
        return moments

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        try:
            verdict = drawn.verdict(estimation.estimate(model, **drawn.spec, **SETTINGS, out=f"{folder}/run"))
        except Right:
            verdict = "right"
        except (estimation.InputError, estimation.RunError):
            verdict = "refused"
    return drawn.family, verdict, next(calls)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.known_answers", description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=10_000, help="the first seed; those below 10,000 were tuned on")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--until-right", action="store_true", help="the same counts, in less time than whole runs")
    parser.add_argument("--every", action="store_true", help="print a line for each problem")
    arguments = parser.parse_args()
    os.environ["SMM_FIGURES"] = "off"
    verdicts, costs = defaultdict(Counter), defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        family, verdict, evaluations = outcome(seed, arguments.until_right)
        if arguments.every or verdict == "silent":
            print(seed, family, verdict, evaluations, sep="\t", flush=True)
        for row in (family, "all"):
            verdicts[row][verdict] += 1
            costs[row] += [evaluations] * (verdict != "refused")
    print(f"\n| | {' | '.join(VERDICTS)} | median evaluations |\n" + "|---" * (len(VERDICTS) + 2) + "|")
    for row in (*FAMILIES, "all"):
        counts = " | ".join(str(verdicts[row][verdict]) for verdict in VERDICTS)
        print(f"| {row} | {counts} | {statistics.median(costs[row] or [0]):.0f} |")


if __name__ == "__main__":
    main()
