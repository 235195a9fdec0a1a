"""Runs our search and its peers side by side, and writes the tables of docs/search.md as Markdown.

benchmarks/search/run [TABLE ...] [--solvers TEXT] [--seed N]
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.search import more_wild, ours_alone, papers
from benchmarks.search.scoring import Case, Solver, measure
from benchmarks.search.solvers import OURS, PEERS, SLOW_PEERS

Solvers = dict[str, Solver]
FULL_WIDTH = ("auto, width 16", "CMA-ES, population 16", "tranquilo, batch 16")  # judged on rounds alone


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


def on_papers(solvers: Solvers, seed: int) -> Iterator[list[str]]:
    """Median evaluations / rounds over five starts, with the starts solved within 2,000 evaluations if not all."""
    cases = {name: [papers.paper(name).case(5 * seed + i) for i in range(5)] for name in papers.BOXES}
    yield ["", *cases]
    for name, solver in solvers.items():
        row = [name]
        for starts in cases.values():
            costs = np.array(
                [measure(solver, case, 5 * seed + i, max_evaluations=2000) for i, case in enumerate(starts)]
            )
            wins, (evaluations, rounds) = int((costs[:, 0] < np.inf).sum()), np.median(costs, axis=0)
            median = f"{evaluations:.0f} / {rounds:.0f}" if wins > 2 else "–"
            row.append(median if wins == 5 else f"{median} ({wins})")
        yield row


def table(name: str, pattern: str, seed: int) -> Iterator[list[str]]:
    def chosen(solvers: Solvers) -> Solvers:
        return {label: solver for label, solver in solvers.items() if pattern in label}

    if name == "papers":
        return on_papers(chosen(OURS | PEERS), seed)
    if name in ("cells", "size"):
        return getattr(ours_alone, name)(seed)
    problems = {condition: more_wild.cases(condition, seed) for condition in more_wild.CONDITIONS}
    if name == "subset":
        wide = {"auto, width 16": OURS["auto, width 16"]} | SLOW_PEERS
        return solved(chosen(wide), {key: more_wild.subset(cases) for key, cases in problems.items()}, seed)
    return solved(chosen(OURS | PEERS), problems, seed)


def main() -> None:
    tables = ["size", "cells", "more_wild", "subset", "papers"]  # size goes first, as it reads the peak memory
    parser = argparse.ArgumentParser(prog="benchmarks/search/run", description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}; default all")
    parser.add_argument("--solvers", default="", help="run only those whose name has this text")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table {', '.join(unknown)}; choose from {', '.join(tables)}")
    warnings.simplefilter("ignore")  # the peers warn at every failed point
    for name in arguments.tables or tables:
        print(f"\n## {name}\n")
        for i, row in enumerate(table(name, arguments.solvers, arguments.seed)):
            print("| " + " | ".join(row) + " |" + ("\n" + "|---" * len(row) + "|") * (i == 0), flush=True)


if __name__ == "__main__":
    main()
