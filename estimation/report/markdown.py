"""Tables as Markdown, in the dialect of GitHub, pandoc and MLflow. Names and labels stay text."""

import re
from collections.abc import Sequence

from estimation.report.exhibits import Exhibit
from estimation.report.names import Label
from estimation.report.text import printable


def escaped(text: str) -> str:
    if isinstance(text, Label):
        latex = text.symbol.latex.replace(r"\|", r"\Vert ").replace("|", r"\vert ")  # a bar would end the cell
        latex = latex.replace("<", r"\lt ").replace(">", r"\gt ").replace("](", "]{}(")  # nor is it a tag or a link
        return f"{escaped(text.lead)} ${latex.strip()}$".lstrip()
    # An underscore inside a word, as in most parameters' names, means nothing in Markdown.
    inline = re.sub(r"[\\`*\[\]<>|~&$^@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text).strip())
    return re.sub(r"^(\d*)([#+=-]|(?<=\d)[.)](?= ))", r"\1\\\2", inline)


def markdown(exhibit: Exhibit, caveats: Sequence[str] = ()) -> str:
    texts = exhibit.text_columns
    rows = [[escaped(cell) for cell in exhibit.header]]
    for heading, members in exhibit.in_panels().items():
        rows += [[f"**{escaped(heading)}**", *[""] * (len(exhibit.header) - 1)]] * bool(heading)
        rows += [[escaped(cell) if i in texts else cell for i, cell in enumerate(exhibit.rows[j])] for j in members]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(n, "-") if i in texts else ":".rjust(n, "-") for i, n in enumerate(widths)])
    lines = [
        "| " + " | ".join((cell.ljust if i in texts else cell.rjust)(widths[i]) for i, cell in enumerate(row)) + " |"
        for row in rows
    ]
    note = " ".join(filter(None, [exhibit.note, *caveats]))
    return "\n".join(lines + ["", escaped(note)] * bool(note)) + "\n"
