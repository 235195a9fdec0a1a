"""What a spec says of how its parameters and targets are to be shown, by entry, as result.json holds it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from estimation.model.flatten import family_of
from estimation.problem.problem import FinishedStage, Problem
from estimation.result_types import Record
from estimation.symbols import symbol, with_index


def naming(problem: Problem) -> Record:
    """A parameter keeps what an earlier stage said of it, unless this one says otherwise."""
    earliest, targets = problem.stages[0].earlier, problem.targets
    before = earliest.result if isinstance(earliest, FinishedStage) else Record()
    labels, latex = dict(before.get("parameter_labels", {})), dict(before.get("parameter_latex", {}))
    groups = dict(before.get("parameter_groups", {}))
    for stage in problem.stages:
        labels |= stage.parameter_labels
        blocks = {block.name: block.entries for block in stage.parameters.blocks}
        for name, given in sorted(stage.declared.parameters.items(), key=lambda item: item[0] not in blocks):
            entries = blocks.get(name, (name,))
            latex |= dict.fromkeys(entries, given.latex) if given.latex else {}
            groups |= dict.fromkeys(entries, given.group) if given.group else {}

    def of_targets(texts: Sequence[str]) -> dict[str, str]:
        return {name: text for name, text in zip(targets.names, texts, strict=False) if text}

    symbols = {name: symbol(text).latex for name, text in of_targets(targets.latex).items()}
    return {
        "parameter_labels": _told_apart(labels, "{} [{}]".format),
        "parameter_latex": _told_apart(latex, with_index),
        "parameter_groups": groups,
        "target_labels": _told_apart(of_targets(targets.labels), "{} [{}]".format),
        "target_latex": _told_apart(symbols, with_index),
        "target_groups": of_targets(targets.groups),
    }


def _told_apart(texts: Mapping[str, str], indexed: Callable[[str, str], str]) -> dict[str, str]:
    """Entries of one family that were given the same text get their index after it."""
    families = {name: family_of(name) for name in texts}
    uses = Counter((families[name][0], text) for name, text in texts.items())
    return {
        name: indexed(text, ",".join(keys)) if keys and uses[stem, text] > 1 else text
        for (name, text), (stem, keys) in zip(texts.items(), families.values(), strict=True)
    }
