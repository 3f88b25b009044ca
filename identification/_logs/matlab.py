"""Load a MATLAB file with scipy, once its structure is known to be sound.

scipy's compiled reader trusts the types and sizes that a file states, and a wrong one can end the process.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scbf.core import ScbfError
from .log import check_size

_MATRIX, _COMPRESSED, _COMPLEX = 14, 15, 0x800
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCTURE, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
# The elements of plain data that open an array of each class. Most have their flags, shape, name and values.
_PLAIN = {_CELL: 3, _STRUCTURE: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3, _OPAQUE: 4}
_DEPTH = 50


def load_matlab(file: Path) -> dict[str, Any]:
    from scipy.io import loadmat, matlab

    with file.open("rb") as stream:
        if matlab.matfile_version(stream)[0] == 1:  # version 4 is read in Python
            stream.seek(126)
            _check_variables({b"IM": "<", b"MI": ">"}[stream.read(2)], memoryview(stream.read()))
        arrays = loadmat(stream, simplify_cells=True)
    plain = {k: v for k, v in arrays.items() if not (k.startswith("__") or isinstance(v, matlab.MatlabOpaque))}
    if not plain:
        raise ScbfError("It holds no arrays. Only MATLAB reads its tables and other objects, so use writetable.")
    return plain


def _check_variables(order: str, content: memoryview) -> None:
    size = 0
    for kind, data in _elements(order, content, padded=False):
        if kind == _COMPRESSED:
            inflate, unpacked = zlib.decompressobj(), bytearray()
            for start in range(0, len(data), 2**14):
                unpacked += inflate.decompress(data[start : start + 2**14])
                check_size(size + len(unpacked))
            size += len(unpacked)
            kind, data = next(_elements(order, memoryview(unpacked)))
        _check_array(order, kind, data, _DEPTH)


def _check_array(order: str, kind: int, content: memoryview, depth: int) -> None:
    """It has just the elements that its class and its shape call for."""
    if kind != _MATRIX or not depth:
        raise ValueError("not an array")
    if not (parts := list(_elements(order, content))):
        return
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    form = flags & 0xFF
    plain = _PLAIN.get(form, 4) + bool(flags & _COMPLEX and form >= _SPARSE)
    shape = () if form == _OPAQUE else struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    count, last = math.prod(shape), parts[plain - 1][1]
    if form in (_STRUCTURE, _OBJECT):
        inner = count * (len(last) // struct.unpack(f"{order}i", parts[plain - 2][1])[0])
    else:
        inner = {_CELL: count, _FUNCTION: 1, _OPAQUE: 1}.get(form, 0)
    known = all(kind in _DATA_TYPES for kind, _ in parts[:plain]) and (len(shape) > 1 or form == _OPAQUE)
    if not known or len(parts) != plain + inner or min(shape, default=0) < 0:
        raise ValueError("not the elements of its class")
    check_size(0 if form == _SPARSE else 8 * count)
    for kind, data in parts[plain:]:
        _check_array(order, kind, data, depth - 1)


def _elements(order: str, content: memoryview, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
    """The type and the data of each. Up to four bytes of data may share the tag's eight."""
    while content:
        kind, size = struct.unpack_from(f"{order}II", content)
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
        if start + size > (len(content) if start == 8 else 8):
            raise ValueError("an element overruns")
        yield kind, content[start : start + size]
        content = content[start + size + padded * (-(start + size) % 8) :]
