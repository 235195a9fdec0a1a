"""The variables in a MATLAB file of version 5 to 7.

SciPy reads them, in compiled code that trusts the file's own sizes and types: a damaged one can crash the process or
fill the memory. So the file's frame is walked first, and SciPy is given only what has passed.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from estimation.limits import MAX_SPEC_DEPTH
from estimation.tables.file import Unreadable
from estimation.tables.libraries import check_unpacked, reading

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_OBJECT_BYTES = 256  # about what an entry of a cell array or a struct takes, once it is read
_MATLAB_OBJECT = Unreadable(
    "is a MATLAB table, string or other object, which only MATLAB can open. "
    "Save a table with writetable(T, 'moments.csv', 'WriteRowNames', true), and names with cellstr(names)."
)


def from_mat(data: bytes, source: str, max_bytes: int) -> dict[str, Any]:
    from scipy.io import loadmat

    with reading(source, "a MATLAB file"):
        checked = _Frame(data, source, max_bytes).unpacked()
        variables = loadmat(io.BytesIO(checked), squeeze_me=True, struct_as_record=False)
        return {
            name: _plain(value, source, max_bytes) for name, value in variables.items() if not name.startswith("__")
        }


def _plain(value: Any, source: str, max_bytes: int) -> Any:
    from scipy.io import matlab
    from scipy.sparse import issparse

    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
        return _MATLAB_OBJECT
    if isinstance(value, matlab.mat_struct):
        return {name: _plain(item, source, max_bytes) for name, item in vars(value).items() if name[0] != "_"}
    if issparse(value):
        check_unpacked(8 * math.prod(value.shape), source, max_bytes)
        value.check_format(full_check=True)
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return _plain(value.tolist(), source, max_bytes)
    if isinstance(value, list):
        return [_plain(item, source, max_bytes) for item in value]
    return value.rstrip() if isinstance(value, str) else value  # the rows of a char matrix are padded


class _Frame:
    def __init__(self, data: bytes, source: str, max_bytes: int) -> None:
        self._data, self._source, self._max_bytes, self._size = data, source, max_bytes, 0
        self._order = "<" if data[126:128] == b"IM" else ">"

    def unpacked(self) -> bytes:
        """The same file without compression. Raises ValueError unless each variable has the parts that it claims."""
        parts = [self._data[:_HEADER_BYTES]]
        for kind, body in self._elements(memoryview(self._data)[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                inner = unpacker.decompress(body, self._max_bytes - self._size + 1)
                check_unpacked(self._size + len(inner), self._source, self._max_bytes)
                ((kind, body),) = self._elements(memoryview(inner))
            if kind != _MATRIX:
                raise ValueError("a variable is expected")
            self._grow(len(body))
            self._check(body, 0)
            parts += [struct.pack(f"{self._order}II", _MATRIX, len(body)), bytes(body)]
        return b"".join(parts)

    def _grow(self, size: int) -> None:
        self._size += size
        check_unpacked(self._size, self._source, self._max_bytes)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            is_small = kind >> 16 > 0  # then up to four bytes share the tag's eight
            kind, size, start = (kind & 0xFFFF, kind >> 16, at + 4) if is_small else (kind, size, at + 8)
            if start + size > len(data) or (is_small and (size > 4 or kind not in _DATA_TYPES)):
                raise ValueError("it is cut short")
            self._grow(_OBJECT_BYTES // 4)
            yield kind, data[start : start + size]
            at = at + 8 if is_small else start + size + (0 if kind == _COMPRESSED else -size % 8)

    def _check(self, body: memoryview, depth: int) -> None:
        if not body:
            return
        elements = list(self._elements(body))
        if depth > MAX_SPEC_DEPTH or len(elements[0][1]) != 8 or len(elements) < 4:
            raise ValueError("a variable has no proper start, or is nested too deep")
        (flags,) = struct.unpack_from(f"{self._order}I", body, 8)
        array_class, halves = flags & 0xFF, 2 if flags & _COMPLEX else 1
        shape = [] if array_class == _OPAQUE else np.frombuffer(elements[1][1], f"{self._order}u4").tolist()
        if not 2 <= len(shape) <= 32 and array_class != _OPAQUE:
            raise ValueError("a variable has no shape")
        count = math.prod(shape)
        if array_class in (_STRUCT, _OBJECT):
            plain = 5 + (array_class == _OBJECT)
            (name_length,) = struct.unpack(f"{self._order}I", elements[plain - 2][1])
            nested = count * (len(elements[plain - 1][1]) // name_length)
        else:
            others = {_CELL: (3, count), _CHAR: (4, 0), _SPARSE: (5 + halves, 0), _FUNCTION: (3, 1), _OPAQUE: (4, 1)}
            plain, nested = others.get(array_class, (3 + halves, 0))
        kinds = [kind for kind, _ in elements]
        if len(kinds) != plain + nested or set(kinds[:plain]) - _DATA_TYPES or set(kinds[plain:]) - {_MATRIX}:
            raise ValueError("a variable lacks some of its parts")
        room = math.prod(max(length, 1) for length in shape)
        if array_class != _SPARSE:  # whole numbers may be stored in one byte each, and an empty struct in none
            self._grow(max(room * (_OBJECT_BYTES if array_class <= _OBJECT else 8) - len(body), 0))
        for _, inner in elements[plain:]:
            self._check(inner, depth + 1)
