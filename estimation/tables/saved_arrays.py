"""The variables in NumPy's files and in JSON."""

import io
import json
import math
import zipfile
from collections import Counter
from typing import Any

import numpy as np

from estimation.errors import InputError
from estimation.limits import MAX_SPEC_DEPTH, MAX_TABLE_COLUMNS
from estimation.tables.file import Unreadable
from estimation.tables.libraries import check_unpacked, reading

_PICKLED = Unreadable(
    "holds Python objects, which only unpickling would open, and that can run code. "
    "Save numbers with np.asarray(x, float), and names with np.asarray(names, str)."
)


def from_npy(data: bytes, source: str) -> Any:
    with reading(source, "a NumPy file"):
        file = io.BytesIO(data)
        is_first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(
            file
        )
        if dtype.hasobject:
            return _PICKLED
        # An axis of length 0 takes no room, whatever the others claim.
        if math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1) > len(data):
            raise ValueError(f"it is too short for the shape {shape}")
        array = np.load(io.BytesIO(data), allow_pickle=False)
        _check_text(array)
        return array


def _check_text(array: np.ndarray) -> None:
    """NumPy takes any four bytes for a character, and Python's own string methods then fail on it."""
    for name in array.dtype.names or ():
        _check_text(array[name])
    if array.dtype.kind == "U":
        array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")


def from_npz(data: bytes, source: str, max_bytes: int) -> dict[str, Any]:
    with reading(source, "a NumPy archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = archive.infolist()
        check_unpacked(sum(part.file_size for part in parts), source, max_bytes)
        if len(parts) > MAX_TABLE_COLUMNS:
            raise InputError(f"{source} has more than {MAX_TABLE_COLUMNS:,} variables, which is the limit.")
        contents = ((part.filename.removesuffix(".npy"), archive.open(part).read(part.file_size)) for part in parts)
        return _without_repeats([(name, from_npy(packed, source)) for name, packed in contents], source)


def from_json(text: str, source: str) -> Any:
    try:
        tree = json.loads(text, object_pairs_hook=lambda pairs: _without_repeats(pairs, source))
        if "\\ud" in text.lower():
            json.dumps(tree, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: this is not valid JSON ({error.msg}). Mend it.") from None
    except InputError:
        raise
    except UnicodeEncodeError:
        raise InputError(f"{source} has half of a character, written as \\ud800 or the like. Retype it.") from None
    except ValueError:
        raise InputError(f"{source} has a number with thousands of digits. Mend it.") from None
    except RecursionError:
        raise _too_deep(source) from None
    level = [tree]
    for _ in range(MAX_SPEC_DEPTH + 1):
        inner = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise _too_deep(source)
    return tree


def _too_deep(source: str) -> InputError:
    return InputError(f"{source} is nested more than {MAX_SPEC_DEPTH} levels deep, which is the limit. Flatten it.")


def _without_repeats(pairs: list[tuple[str, Any]], source: str) -> dict[str, Any]:
    if len(named := dict(pairs)) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise InputError(f"{source}: '{name:.60}' is given twice. Keep one.")
    return named
