"""From a file's bytes to its text, whichever program saved it."""

import codecs
import logging
import re

from estimation.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = ("cp1252", "mac_roman", "cp850")
_OTHERS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5", "koi8_r"]

_SMALL = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ"
_CAPITAL = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒ"
_SIGNS = "€£¥§©®°±²³µ¼½¾×«»‘“”„…•‰ºª¿¡"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_SMALL}{_CAPITAL}{_SIGNS}\xa0’–—·]|[{_SMALL}{_CAPITAL}]{{4}}|[a-z][{_CAPITAL}]|[a-z][{_SIGNS}][a-z]"
)
_SAMPLE_BYTES = 2**16


def decode(data: bytes, source: str) -> str:
    """The text of a file called `source`. Line ends are kept, and a byte-order mark is dropped.

    A legacy code page cannot be known for sure, so the guess is logged as a warning.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:
        encoding = _wide_encoding(data, source)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None and _is_mostly_utf8(data[:_SAMPLE_BYTES]):
            encoding = "utf-8"
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{source}, line {line}: the file is {encoding.upper()}, but a character here is damaged or in "
                "another encoding. Retype it, and save the file as UTF-8."
            ) from None
        text = _legacy_text(data, source)
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z


def _is_mostly_utf8(sample: bytes) -> bool:
    """Legacy text is seldom valid UTF-8 by chance, so a file with more good characters than bad is a damaged one."""
    text = sample.decode("utf-8", "replace")
    bad = text.count("\ufffd")
    return 0 < bad <= sum(not character.isascii() for character in text) - bad


def _wide_encoding(data: bytes, source: str) -> str:
    """UTF-16 or UTF-32 without a mark: the one under which digits, delimiters and line ends appear."""
    head = data[:4096]
    plain = {
        encoding: len(re.findall(r"[ -~\t\r\n]", text)) / max(len(text), 1)
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        if "\0" not in (text := head.decode(encoding, "replace"))
    }
    best = max(plain, key=plain.__getitem__, default=None)
    if best is None or plain[best] < 0.3:
        raise InputError(f"{source} is not a text file, or is damaged: it holds zero bytes. Save it as UTF-8 text.")
    return best


def _legacy_text(data: bytes, source: str) -> str:
    sample = b"\n".join(line for line in data[: 16 * _SAMPLE_BYTES].splitlines() if not line.isascii())
    encoding = _code_page(sample[:_SAMPLE_BYTES])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{source}: the encoding of this file cannot be told. Save it as UTF-8.") from None
    if example := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[:_SAMPLE_BYTES]):
        reading = f", which gives {example[0]!r}"
    else:
        reading = ""
    logging.getLogger("estimation").warning(
        "%s is not UTF-8 and was read as %s%s. If that is wrong, save it as UTF-8.", source, encoding, reading
    )
    return text


def _code_page(sample: bytes) -> str:
    # A statistical detector has too little to go on in a table with three accents, so plain signs are tried first.
    for encoding in _WESTERN:
        if not _NOT_WESTERN.search(sample.decode(encoding, "replace")):
            return encoding
    japanese = sample.decode("cp932", "replace")
    if "\ufffd" not in japanese and re.search("[ぁ-んァ-ヶ]", japanese):
        return "cp932"
    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=[_WESTERN[0], *_OTHERS], preemptive_behaviour=False).best()
    return match.encoding if match else _WESTERN[0]
