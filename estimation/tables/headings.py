"""What the headings in a table of targets mean, as Stata, R, MATLAB, Julia and Python write them."""

import re
from functools import lru_cache

from estimation.tables.cells import heading_of
from estimation.tables.printed import unwrapped

_NAME = re.compile(
    r"(moment|target|stat|statistic|variable|var|row)?(names?|id|key)|moments?|terms?|rows?|keys|parm|param(eter)?s?"
    r"|variables?|vars?|stats?|statistics?|targets?|index|unnamed0"
)
_VALUE = re.compile(
    r"b|est|(point)?estimates?|coeff?s?|coefficients?|params|vals?|values?|empirical|observed|actual"
    r"|(data|target|empirical)(values?|moments?)?|targets|momentvalues?"
)
_AVERAGE = re.compile(r"means?|avg|average")
_QUALIFIER = (
    r"(robust|rob|boot(strap(ped)?)?|bs|cluster(ed)?|cl|hac|hc\d|nw|jack(knife)?|jk|asy(mptotic)?|analytic|delta"
    r"|b|values?|mean|est|estimate|coef|data|target|moments?|of|the)"
)
_ERROR = re.compile(rf"{_QUALIFIER}{{0,3}}(se|(st|std|standard)err(or)?s?){_QUALIFIER}{{0,3}}|sem")
_ERROR_WORD = re.compile(r"ses?|es|sem|sds?|std|stdv|sigma|err(or)?s?|moe|uncertainty|(st|std|standard)(err|dev).*")
_VARIANCE = re.compile(r"var(iance)?s?")
_WEIGHT = re.compile(r"w|wts?|wgts?|wght|weighting")
_TEST = re.compile(
    r"[tz](stat(istic)?|val(ue)?|ratio)?|statistic|p(val(ue)?)?|pr?[tz]|ll|ul"
    r"|(ci|conf|low|high|lower|upper)(ci|int|low|high|lower|upper|lo|hi|l|u|bound|\d\d){0,3}"
)
_COUNT = re.compile(r"n|n?obs|observations|count|df|draws|reps")
_KEY = re.compile(
    r"(age|year|period|quarter|month|time|horizon|lag|cohort|wave|quantile|quartile|quintile|decile|percentile|type"
    r"|state|region|sector|sex|gender|educ|education)(group|bin)?|group|bin|cell"
)
_MODEL = re.compile(r"(model|sim|simulated|fit|fitted|predicted)(values?|moments?)?")
_REMARK = re.compile(r"sources?|notes?|comments?|desc(ription)?|units?|labels?|references?")
_OF_A_COLUMN = re.compile(r"(?:se|std_?err(?:or)?)[_. ](.+)|(.+)[_. ](?:se|std_?err(?:or)?)", re.IGNORECASE)


def _words(cell: str) -> list[str]:
    """`bootSE` and `Boot. S.E.` alike have the words boot and se."""
    text = heading_of(re.sub(r"([a-z])([A-Z])", r"\1 \2", unwrapped(cell)[:100]))
    return re.findall(r"[^\W_]+", re.sub(r"\bs\.([ed])\b", r"s\1", text.replace("_", " ")))


@lru_cache(maxsize=1024)
def _letters(cell: str) -> str:
    return "".join(_words(cell))


def is_name(cell: str) -> bool:
    return _NAME.fullmatch(_letters(cell)) is not None


def stated_in(cell: str) -> str | None:
    """What a heading such as `b/se` or `Mean (SD)` says of the second number in each of its cells."""
    match = re.fullmatch(r"(?:b/(\w+))|[^()]*[^\W\d]\)? ?[(\[]([^\W\d][^()]*)[)\]]", unwrapped(cell).strip()[:100])
    if match is None or match[1]:
        return match and match[1]
    return match[2] if is_error(match[2]) or may_be_error(match[2]) or is_test(match[2]) else None


def _first(cell: str) -> str:
    return _letters(re.split(r"[/(\[]", unwrapped(cell))[0] if stated_in(cell) else cell)


def is_value(cell: str) -> bool:
    return _VALUE.fullmatch(_first(cell)) is not None


def is_average(cell: str) -> bool:
    """A mean may be the moment in the data, or only that of its bootstrap draws."""
    return _AVERAGE.fullmatch(_first(cell)) is not None


def is_error(cell: str) -> bool:
    """Whether the heading can mean nothing but the targets' standard errors."""
    is_pair = re.match(r"b/|[^(\[]*\w ?[(\[] ?s(\.?e|t)", unwrapped(cell)[:100], re.IGNORECASE)  # b/se, or Mean (SE)
    return _ERROR.fullmatch(_letters(cell)) is not None and not is_pair


def may_be_error(cell: str) -> bool:
    words = _words(re.split(r"(?<=\w) ?[(\[]|(?<=^b)/", unwrapped(cell))[0])
    return any(_ERROR_WORD.fullmatch(word.rstrip("0123456789")) for word in (*words, "".join(words))) or is_variance(
        cell
    )


def is_variance(cell: str) -> bool:
    return any(_VARIANCE.fullmatch(word) for word in _words(cell))


def is_phrase(cell: str) -> bool:
    return len(_words(cell)) > 1


def may_be_weight(cell: str) -> bool:
    return _WEIGHT.fullmatch(_letters(cell)) is not None


def is_test(cell: str) -> bool:
    """A t statistic, a p-value or an end of an interval."""
    return _TEST.fullmatch(_letters(cell)) is not None


def is_count(cell: str) -> bool:
    return _COUNT.fullmatch(_letters(cell)) is not None


def is_key(cell: str) -> bool:
    """Such as age, which tells rows apart even though it is a number."""
    return _KEY.fullmatch(_letters(cell)) is not None


def is_model(cell: str) -> bool:
    """A table of fit has the model's moments beside the data's."""
    return _MODEL.fullmatch(_letters(cell)) is not None


def is_remark(cell: str) -> bool:
    return _REMARK.fullmatch(_letters(cell)) is not None


def errors_of(cell: str) -> str | None:
    """`wealth`, if the heading is `wealth_se` or `se_wealth`."""
    match = _OF_A_COLUMN.fullmatch(heading_of(cell)[:100])
    return match and (match[1] or match[2])


def ours(cell: str) -> str:
    """Which of moment, value and se the heading stands for; or else the heading itself."""
    if is_value(cell):
        return "value"
    return "se" if is_error(cell) else "moment" if is_name(cell) else heading_of(unwrapped(cell))
