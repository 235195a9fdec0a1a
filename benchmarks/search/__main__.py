"""Runs our search and its peers side by side, and writes the tables as Markdown.

benchmarks/with-peers search [TABLE ...] [--solvers REGEX] [--models NAME ...] [--seed N]
"""

import argparse
import re
import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.search import more_wild, ours_alone, papers
from benchmarks.search.scoring import Case, Solver, measure
from benchmarks.search.solvers import OURS, PEERS, SLOW_PEERS

Solvers = dict[str, Solver]
FULL_WIDTH = ("auto, width 16", "CMA-ES, population 16", "tranquilo, batch 16")  # judged on rounds alone
ON_DEAR_MODEL = (*OURS, "DFO-LS, default", "SciPy least_squares, step 0.01", "tranquilo, batch 16")


def solved(solvers: Solvers, problems: dict[str, list[Case]], seed: int) -> Iterator[list[str]]:
    """Per cent solved within 10 rounds / 40 rounds / 100(n + 1) evaluations."""
    yield ["", *problems]
    for name, solver in solvers.items():
        row = [name]
        for cases in problems.values():
            n = np.array([case.n for case in cases])
            limits = [{"max_rounds": 40} if name in FULL_WIDTH else {"max_evaluations": 100 * (k + 1)} for k in n]
            evaluations, rounds = np.array(
                [measure(solver, c, seed, **limit) for c, limit in zip(cases, limits, strict=True)]
            ).T
            shares = [f"{100 * within.mean():.0f}" for within in (rounds <= 10, rounds <= 40, evaluations < np.inf)]
            row.append(" / ".join([*shares[:2], "–"] if name in FULL_WIDTH else shares))
        yield row


def on_papers(solvers: Solvers, models: list[str], starts: int | None, seed: int) -> Iterator[list[str]]:
    """Median evaluations / rounds over random starts, with the number of starts solved if that is not all."""
    yield ["", *models]
    problems = [papers.paper(model) for model in models]
    for name, solver in solvers.items():
        yield [name, *(_on_paper(name, solver, problem, starts, seed) for problem in problems)]


def _on_paper(name: str, solver: Solver, problem: papers.Paper, starts: int | None, seed: int) -> str:
    dear = problem.name == "house_lock"
    if dear and name not in ON_DEAR_MODEL:
        return ""
    usual, cap = (3, 300) if dear else (3, 1000) if name in SLOW_PEERS else (5, 2000)
    starts = starts or usual
    seeds = range(5 * seed, 5 * seed + starts)
    costs = np.array([measure(solver, problem.case(i), i, max_evaluations=cap) for i in seeds])
    wins, (evaluations, rounds) = int((costs[:, 0] < np.inf).sum()), np.median(costs, axis=0)
    median = f"{evaluations:.0f} / {rounds:.0f}" if evaluations < np.inf else "–"
    return median if wins == starts else f"{median} ({wins} of {starts})"


def table(name: str, arguments: argparse.Namespace) -> Iterator[list[str]]:
    seed = arguments.seed

    def chosen(solvers: Solvers) -> Solvers:
        return {label: solver for label, solver in solvers.items() if re.search(arguments.solvers, label)}

    if name == "papers":
        return on_papers(chosen(OURS | PEERS | SLOW_PEERS), arguments.models, arguments.starts, seed)
    if name == "whole_runs":
        return ours_alone.whole_runs(arguments.models, seed)
    if name in ("cells", "size"):
        return getattr(ours_alone, name)(seed)
    problems = {condition: more_wild.cases(condition, seed) for condition in more_wild.CONDITIONS}
    ours = {label: OURS[label] for label in ("auto, width 16", "auto, width 1")}
    if name == "subset":
        return solved(
            chosen(ours | SLOW_PEERS), {key: more_wild.subset(cases) for key, cases in problems.items()}, seed
        )
    return solved(chosen(ours | PEERS), problems, seed)


def main() -> None:
    tables = ["size", "cells", "more_wild", "subset", "papers", "whole_runs"]  # size reads the peak memory: first
    parser = argparse.ArgumentParser(prog="benchmarks/with-peers search", description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}; default all")
    parser.add_argument("--solvers", default="", help="run only those whose name matches this regular expression")
    parser.add_argument("--models", nargs="+", choices=papers.BOXES, default=list(papers.BOXES), help="for `papers`")
    parser.add_argument("--starts", type=int, help="random starts for `papers`; default 5, or 3 where they are dear")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table {', '.join(unknown)}; choose from {', '.join(tables)}")
    warnings.simplefilter("ignore")  # the peers warn at every failed point
    for name in arguments.tables or tables:
        print(f"\n## {name}\n")
        for i, row in enumerate(table(name, arguments)):
            print("| " + " | ".join(row) + " |" + ("\n" + "|---" * len(row) + "|") * (i == 0), flush=True)


if __name__ == "__main__":
    main()
