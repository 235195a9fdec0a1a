"""A result as a notebook shows it: plain tables, which take the notebook's own style."""

from markupsafe import Markup

from estimation.report import exhibits, policy_exhibits, result_charts
from estimation.report.exhibits import Exhibit
from estimation.report.names import shown_warnings
from estimation.report.sections import facts, status_of
from estimation.result_types import Record

MOST_CELLS = 20


def notebook_html(result: Record) -> str:
    summary = ", ".join([status_of(result).lower(), *facts(result)])
    parts = [Markup("<p><b>{}</b>: {}</p>").format(result["name"], summary)]
    for kind, texts in (("Warning", shown_warnings(result)), ("Note", result["labels"])):
        parts += [Markup("<p><b>{}:</b> {}</p>").format(kind, text) for text in texts]
    fit = exhibits.moment_rows(result, result_charts.worst_fitted(result) or list(result["moments"])[:40]).trimmed()
    tables = [exhibits.estimates(result), exhibits.robustness(result, MOST_CELLS), fit]
    parts += [_table(table) for table in (*tables, policy_exhibits.table(result, 12)) if table.rows]
    parts.append(
        Markup("<p><small>For the charts, see <code>.figures</code>, a dict of matplotlib figures.</small></p>")
    )
    # The classes keep MathJax from reading a $ in a name.
    return str(Markup('<div class="tex2jax_ignore mathjax_ignore">{}</div>').format(Markup("\n").join(parts)))


def _table(table: Exhibit) -> Markup:
    def row(cells: list[str], tag: str) -> Markup:
        sides = ("left" if i in table.text_columns else "right" for i in range(len(cells)))
        cell = Markup('<{0} style="text-align:{1}">{2}</{0}>')
        return Markup("<tr>{}</tr>").format(Markup("").join(map(cell.format, [tag] * len(cells), sides, cells)))

    body, heading = Markup(""), Markup('<tr><td colspan="{}" style="text-align:left"><i>{}</i></td></tr>')
    for panel, members in table.in_panels().items():
        body += heading.format(len(table.header), panel) if panel else ""
        body += Markup("").join(row(list(table.rows[i]), "td") for i in members)
    layout = Markup("<table><thead>{}</thead><tbody>{}</tbody></table><p><small>{}</small></p>")
    return layout.format(row(list(table.header), "th"), body, table.note)
