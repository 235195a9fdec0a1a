"""A sweep's breakdown points, as every view shows them."""

from collections.abc import Iterator

from estimation.problem.sweep_plan import FURTHEST_BREAKDOWN
from estimation.report.chart import BLUE, GREY, INK, Chart, Panel, marks
from estimation.report.digits import rounded
from estimation.report.exhibits import Exhibit, first_of
from estimation.report.names import moment_label
from estimation.report.policies import Outcome
from estimation.report.tables import Table
from estimation.report.text import number, paragraph, table
from estimation.result_types import Breakdown, Record

MOST_NAMED, MOST_DRAWN = 3, 8  # targets that moved most
SLIGHT = 0.05  # a share of the largest move
MEANING = (
    "The distance is that of the smallest joint move of the targets that was found to reverse the change's sign, in "
    "their standard errors, allowing for their correlations. The model was estimated again there."
)


def _each(result: Record) -> Iterator[tuple[str, Outcome, Breakdown]]:
    for policy, outcomes in result.get("breakdown", {}).items():
        for name, found in outcomes.items():
            is_solved = name in result["counterfactual_parameters"].get(policy, {})
            yield policy, Outcome(name, is_solved and name not in result["counterfactuals"][policy]), found


def evaluations(result: Record) -> int:
    return sum(found["evaluations"] for _, _, found in _each(result))


def _largest(found: Breakdown, most: int) -> dict[str, float]:
    moves = list(found["moves"].items())[:most]
    return {name: move for name, move in moves if abs(move) >= SLIGHT * abs(moves[0][1])}


def _distance(found: Breakdown) -> str:
    if found["status"] == "reversed":
        return f"{found['distance']:.2f}"
    return f"none within {FURTHEST_BREAKDOWN:g}" if found["status"] == "none" else "unknown"


def numbers(result: Record) -> Table:
    rows: list[list[object]] = []
    for policy, outcome, found in _each(result):
        own = [policy, outcome.name, found["status"], found["change"], found["distance"], found["change_there"]]
        rows += [[*own, name, found["targets"][name], size] for name, size in found["moves"].items()]
        rows += [] if found["moves"] else [[*own, None, None, None]]
    header = ["counterfactual", "moment", "status", "change", "distance", "change_there", "target", "value", "move"]
    return Table(header, rows)


def exhibit(result: Record) -> Exhibit:
    rows, notes, last = [], [MEANING], None
    for policy, outcome, found in _each(result):
        own = [policy * (policy != last), outcome.label(result), rounded(found["change"], 3), _distance(found)]
        moves = [[moment_label(result, n), f"{move:+.2f}"] for n, move in _largest(found, MOST_NAMED).items()]
        rows += [[*([""] * 4 if i else own), *move] for i, move in enumerate(moves or [["", ""]])]
        notes += [f"{policy}, {outcome.label(result)}: {found['reason']}"] * bool(found["reason"])
        last = policy
    header = ["Counterfactual", "Moment", "Change", "Distance", "Targets moved most", "Move in s.e."]
    return Exhibit(header, rows, (0, 1, 3, 4), " ".join(notes), groups=0).trimmed()


def printed(result: Record) -> str:
    rows, notes = [], []
    for policy, outcome, found in _each(result):
        moves = ", ".join(f"{name} {move:+.2f}" for name, move in _largest(found, MOST_NAMED).items())
        rows.append([policy, outcome.name, number(found["change"], 4), _distance(found), moves])
        notes += [paragraph(f"{policy}, {outcome.name}: {found['reason']}")] * bool(found["reason"])
    header = ["breakdown of", "moment", "change", "s.e. to reverse it", "targets moved most, in s.e."]
    return "\n".join([table(header, rows, (0, 1, 4)), *notes]) if rows else ""


def chart(result: Record, most: int) -> Chart | None:
    panels = []
    for policy, outcome, found in _each(result):
        if moves := _largest(found, MOST_DRAWN):
            rows, sizes = range(len(moves)), list(moves.values())
            shown = [
                marks("rule", INK, "", 0),
                marks("bar", GREY, "", 0, rows, sizes),
                marks("dot", BLUE, "", sizes, rows),
            ]
            title = f"{policy}: {outcome.label(result)}, reversed at a distance of {_distance(found)}"
            names = [moment_label(result, name) for name in moves]
            panels.append(Panel(shown, "move, in standard errors", title=title, rows=names))
    caption = "The targets that move most on the shortest way to the other sign."
    return Chart("breakdown", caption, panels[:most], first_of(most, len(panels), "effects")) if panels else None
