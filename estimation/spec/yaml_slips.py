"""Says what is wrong with text that is not YAML. The parser often stops a line after the slip."""

import re

from ruamel.yaml import YAMLError

SLIPS = {
    r"^ *[\w.]+ *=": "Write `name: value`, with a colon in place of =.",
    r"(^|[{,]) *[^\W\d][\w.]*:[^\s/\\]": "Put a space after each colon, as in `rho: [0, 1]`.",
    r"""^ *(- |[\w.]+: +)[^\s"'\[{#][^#]*: |(: |\[|- ) *[%@`*]""": "Put quotes around text with a colon or a sign.",
}


def explained(error: YAMLError, text: str, source: str) -> str:
    problem = getattr(error, "problem", None) or str(error).splitlines()[0]
    mark = getattr(error, "problem_mark", None)
    cure = "Check its brackets, quotes and indentation."
    if mark is None:
        return f"{source}: this is not valid YAML ({problem}). {cure}"
    line = mark.line
    if "\\t" in problem:
        cure = "Indent with spaces, not tabs."
    elif "escape" in problem:
        cure = "Write paths with forward slashes, and put other text that has a backslash in single quotes."
    else:
        lines = [(i, words[:1000]) for i, words in enumerate(text.split("\n")[: line + 1]) if _has_content(words)]
        found = ((i, advice) for i, words in lines[-2:] for slip, advice in SLIPS.items() if re.search(slip, words))
        line, cure = next(found, (line, cure))
    return f"{source}, line {line + 1}: this is not valid YAML ({problem}). {cure}"


def _has_content(line: str) -> bool:
    return line.strip()[:1] not in ("", "#")
