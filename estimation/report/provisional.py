"""A provisional answer in a few lines, for the progress output and `smm status`."""

from collections.abc import Mapping
from typing import Any

from estimation.report.findings import remark
from estimation.report.text import number, table
from estimation.result_types import Record

MOST_ROWS = 40


def brief(result: Record) -> dict[str, Any]:
    """As much of it as is shown. It travels in progress.json, which is all that can be seen of some clusters."""
    errors, estimates = result["standard_errors"] or {}, list(result["estimates"].items())
    return {
        "loss": result["loss"],
        "evaluations": result["evaluations"],
        "rows": [[name, value, errors.get(name), remark(result, name)] for name, value in estimates[:MOST_ROWS]],
        "more": len(estimates[MOST_ROWS:]),
    }


def estimates_table(answer: Mapping[str, Any]) -> str:
    rows = [[name, number(value), number(se, 3), note] for name, value, se, note in answer["rows"]]
    lines = [
        f"loss {number(answer['loss'])} after {answer['evaluations']:,} evaluations",
        table(["parameter", "estimate", "std. error", ""], rows, (0, 3)),
    ]
    return "\n".join(lines + [f"({answer['more']:,} more are in provisional.json.)"] * bool(answer["more"]))
