"""What tables, figures and their warnings call a parameter or a moment."""

import re
from collections.abc import Iterable
from contextlib import suppress
from html import escape

from estimation.result_types import Record
from estimation.symbols import Symbol, symbol

UNGROUPED, FIT = "Other", "Overall fit"  # panels of our own, which come last


class Label(str):
    """Words and a symbol, as plain text. The views that can set mathematics look at its parts."""

    words: str
    symbol: Symbol

    def __new__(cls, words: str, symbol: Symbol) -> "Label":
        label = super().__new__(cls, ", ".join(filter(None, [words, symbol.text])))
        label.words, label.symbol = words, symbol
        return label

    @property
    def lead(self) -> str:
        """What stands before the symbol."""
        return self.words and f"{self.words}, "

    def __html__(self) -> str:
        return escape(self.lead) + self.symbol.html


def _label(name: str, words: str | None, latex: str | None) -> str:
    if latex:
        with suppress(ValueError):  # only an edited result.json holds one that the spec would refuse
            return Label(words or "", symbol(latex))
    return words or name


def parameter_label(result: Record, name: str) -> str:
    return _label(name, (result.get("parameter_labels") or {}).get(name), result.get("parameter_latex", {}).get(name))


def moment_label(result: Record, name: str) -> str:
    return _label(name, result["target_labels"].get(name), result.get("target_latex", {}).get(name))


def short(label: str) -> str:
    """For the head of a column: the symbol alone, if there is one."""
    return Label("", label.symbol) if isinstance(label, Label) else label


def parameter_panels(result: Record, names: Iterable[str]) -> list[str]:
    """The panel of each; or nothing, if none of them has a `group`."""
    groups = [result.get("parameter_groups", {}).get(name) for name in names]
    return [group or UNGROUPED for group in groups] if any(groups) else []


def moment_panels(result: Record, names: Iterable[str]) -> list[str]:
    """Likewise. A moment that is not targeted never shares a panel with one that is."""
    untargeted = set(result["untargeted"] if result["targets"] else ())
    groups = [(result.get("target_groups", {}).get(name), name in untargeted) for name in names]
    if not any(group for group, _ in groups):
        return []
    return [
        (f"{group}, untargeted" if group else "Untargeted") if is_left else group or UNGROUPED
        for group, is_left in groups
    ]


def shown_warnings(result: Record) -> list[str]:
    """The warnings, for a view whose tables show labels: "Persistence (rho)" stands for 'rho'.

    The spec's name stays beside the label, since the cure is written with it. What a model said is left as it is.
    """

    def relabelled(match: re.Match[str]) -> str:
        name = match[1]
        labels = {parameter_label(result, name)} if name in parameters else set()
        labels |= {moment_label(result, name)} if name in result["moments"] or name in result["targets"] else set()
        return f"{labels.pop()} ({name})" if len(labels) == 1 and name not in labels else match[0]

    parameters = {*result["bounds"], *result["fixed"], *result["inherited"]}
    parts = (re.split(r"(?=\n|For example: )", text, maxsplit=1) for text in result["warnings"])
    quoted = r"(?<!counterfactual )(?<!cell )(?<!\w)'([^']+)'(?!\w)"
    return [re.sub(quoted, relabelled, ours) + "".join(theirs) for ours, *theirs in parts]
