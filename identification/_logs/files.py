"""Tell a file's kind by its first bytes, and hand it to the library that reads it."""

import bz2
import csv
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import caps, quote, require, storage, unknown
from .array_table import read_array_table
from .header import find_header
from .table import Request, Table
from .text_table import read_text_table

_PACKERS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_KINDS = {
    "gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ", "zip": rb"PK\x03\x04", "NumPy": rb"\x93NUMPY",
    "workbook": rb"\xd0\xcf\x11\xe0", "Parquet": rb"PAR1\x15",
    "MATLAB": rb"MATLAB 5\.0 MAT-file.{107}(IM|MI)|[\0-\x34]\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]\w*\0",
}  # fmt: skip
_OTHER_KINDS = {
    "a MATLAB 7.3 file, which is read only if saved with -v7": rb"MATLAB 7\.", "an HDF5 file": rb"\x89HDF",
    "a pickle, which is never loaded": rb"\x80[\x02-\x05]", "a ROS bag": rb"#ROSBAG|\x89MCAP", "a PDF": rb"%PDF",
    "a PX4 ULog": rb"ULog\x01", "an ArduPilot log": rb"\xa3\x95", "a LabVIEW TDMS file": rb"TDSm",
    "an MDF file": rb"MDF {5}", "an SQLite database": rb"SQLite format", "an Arrow file": rb"ARROW1",
    "an archive that must be unpacked": rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "NetCDF": rb"CDF[\x01\x02]",
    "Octave's own text, which is read only if saved with -v7": rb"# Created by Octave.*# name:",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8", "JSON": rb'\s*(\[\s*)?\{\s*"', "XML or HTML": rb"\s*<[?!ht]",
}  # fmt: skip


def read_file(file: Path, request: Request, packed: bool = False) -> Table:
    with storage.readable(file, caps.DATA_FILE_BYTES).open("rb") as stream:
        head = stream.read(512)
    kind, other = ([k for k, form in kinds.items() if re.match(form, head, re.S)] for kinds in (_KINDS, _OTHER_KINDS))
    try:
        if not kind:
            # Once glibc has freed this much at a time, it reuses each block's memory. That saves a third of the time.
            np.empty(min(file.stat().st_size, 2**24), dtype=np.uint8)
            return read_text_table(file, find_header(file, request.wanted, request.columns), request)
        with tempfile.TemporaryDirectory() as folder:
            return _read_binary(file, kind[0], request, Path(folder), packed)
    except Exception as error:  # the libraries raise errors of every kind, and some quote the file's bytes
        if other:
            raise ScbfError(f"It is {other[0]}. Export it as CSV.") from None
        if isinstance(error, ScbfError | ImportError) or not kind:
            raise
        name = "workbook or zip" if kind == ["zip"] else kind[0]
        raise ScbfError(f"It is a {name} file, but truncated, damaged, locked or too large. Save it again.") from None


def _read_binary(file: Path, kind: str, request: Request, scratch: Path, packed: bool) -> Table:
    members: list[str] = []
    if kind == "zip":
        with zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
            _check_size(sum(member.file_size for member in archive.infolist()))
            if len(members) == 1 and not members[0].endswith(".npy") and not packed:
                return _unpack(archive.open(members[0]), scratch / "log", request)
            if _WORKBOOK & set(members) and archive.testzip():  # which also holds each part to its stated size
                raise zipfile.BadZipFile
    if kind in _PACKERS and not packed:
        return _unpack(_PACKERS[kind](file), scratch / "log", request)
    if kind == "NumPy" and file.suffix.lower() != ".npy":
        return _unpack(file.open("rb"), scratch / "log.npy", request)
    if kind == "workbook" or _WORKBOOK & set(members):
        return _read_workbook(file, request, scratch)
    if kind == "Parquet":
        parquet = require("pyarrow.parquet", "parquet", "A Parquet file")
        meta = parquet.read_metadata(file)
        groups = map(meta.row_group, range(meta.num_row_groups))
        _check_size(max(8 * meta.num_rows * meta.num_columns, sum(group.total_byte_size for group in groups)))
        return read_array_table(parquet.read_table(file, read_dictionary=meta.schema.names).to_pandas(), request)
    if kind == "MATLAB":
        arrays = _load_matlab(file)
    elif kind == "NumPy" or (members and all(name.endswith(".npy") for name in members)):
        arrays = storage.read_arrays(file)
    else:
        raise ScbfError("It is an archive of several files, or of another archive. Unpack it, and give the logs.")
    named = [a for a in arrays.values() if request.columns and getattr(a, "shape", ())[1:] == (len(request.columns),)]
    first, *more = named or arrays.values()  # a lone matrix or structure is the log itself
    return read_array_table(first if not more and isinstance(first, np.ndarray | dict) else arrays, request)


def _check_size(size: int) -> None:
    if size > caps.DATA_FILE_BYTES:
        raise ScbfError(f"It unpacks to more than the limit of {caps.DATA_FILE_BYTES // 2**20:,} MiB. Split it.")


def _unpack(source: IO[bytes], target: Path, request: Request) -> Table:
    with source, target.open("wb") as stream:
        while stream.write(source.read(2**20)):
            _check_size(stream.tell())
    return read_file(target, request, packed=True)


def _load_matlab(file: Path) -> dict[str, Any]:
    from scipy.io import loadmat, matlab

    with file.open("rb") as stream:  # each variable may be compressed, and scipy would unpack any size
        order: Any = {b"IM": "little", b"MI": "big"}.get(stream.read(128)[126:])
        size = 0
        while order and (tag := stream.read(8)):
            data, inflate = stream.read(int.from_bytes(tag[4:], order)), zlib.decompressobj()
            for start in range(0, len(data) if int.from_bytes(tag[:4], order) == 15 else 0, 2**14):
                _check_size(size := size + len(inflate.decompress(data[start : start + 2**14])))
    arrays = {name: value for name, value in loadmat(file, simplify_cells=True).items() if not name.startswith("__")}
    plain = {name: value for name, value in arrays.items() if not isinstance(value, matlab.MatlabOpaque)}
    if not plain:
        raise ScbfError("It holds no arrays. Only MATLAB reads its tables and other objects, so use writetable.")
    return plain


def _read_workbook(file: Path, request: Request, scratch: Path) -> Table:
    """The sheet that has the columns is read as CSV. Formulas give the values that were saved with them."""
    from python_calamine import CalamineWorkbook

    found, failures, size = {}, [], 0
    with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        if request.sheet not in (None, *book.sheet_names):
            raise unknown("sheet", request.sheet, book.sheet_names)
        for i, name in enumerate(book.sheet_names if request.sheet is None else [request.sheet]):
            with (target := scratch / str(i)).open("w", encoding="utf-8", newline="") as text:
                writer = csv.writer(text)
                for row in book.get_sheet_by_name(name).iter_rows():
                    _check_size(size := size + writer.writerow(map(_as_text, row)))
            try:
                found[name] = target, find_header(target, request.wanted, request.columns)
            except ScbfError as error:
                failures.append(f"In the sheet {quote(name)}: {error}")
    if len(found) > 1:
        names = [quote(name) for name in found]
        raise ScbfError(f"The sheets {', '.join(names)} all have the columns. Choose one: sheet={names[0]} (--sheet).")
    if not found:
        raise ScbfError(" ".join(failures[:5]))
    return read_text_table(*found.popitem()[1], request)


def _as_text(cell: object) -> str:
    """1.234 is written as 1234e-3, so that no decimal mark in the sheet's text can change it."""
    if not isinstance(cell, float):
        return " ".join(str(cell).splitlines())
    digits, _, exponent = f"{cell:.16e}".replace(".", "").partition("e")
    return str(int(cell)) if cell.is_integer() else f"{digits}e{int(exponent) - 16}"
