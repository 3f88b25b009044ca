"""Tell a file's kind by its first bytes, and hand it to the library that reads it."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import caps, require, storage
from .array_table import flatten, read_array_table, read_columns
from .header import find_header
from .log import Columns, Log, Request, check_size
from .matlab import load_matlab
from .text_table import read_text_table
from .workbook import read_workbook

_PACKERS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_KINDS = {
    "gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ", "zip": rb"PK\x03\x04", "NumPy": rb"\x93NUMPY",
    "workbook": rb"\xd0\xcf\x11\xe0", "Parquet": rb"PAR1\x15",
    "MATLAB": rb".{124}(\0\x01IM|\x01\0MI)|MATLAB 5\.0 MAT-file.{0,120}\0"
    rb"|[\0-\x34]\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]\w*\0",
}  # fmt: skip
_OTHER_KINDS = {
    "a MATLAB 7.3 file, which is read only if saved with -v7": rb"MATLAB 7\.|.{124}\0\x02IM",
    "an HDF5 file": rb"\x89HDF",
    "a pickle, which is never loaded": rb"\x80[\x02-\x05]", "a ROS bag": rb"#ROSBAG|\x89MCAP", "a PDF": rb"%PDF",
    "a PX4 ULog": rb"ULog\x01", "an ArduPilot log": rb"\xa3\x95", "a LabVIEW TDMS file": rb"TDSm",
    "an MDF file": rb"MDF {5}", "an SQLite database": rb"SQLite format", "an Arrow file": rb"ARROW1",
    "an archive that must be unpacked": rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "NetCDF": rb"CDF[\x01\x02]",
    "Octave's own text, which is read only if saved with -v7": rb"# Created by Octave.*# name:",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8", "JSON": rb'\s*(\[\s*)?\{\s*"', "XML or HTML": rb"\s*<[?!ht]",
}  # fmt: skip


def read_file(file: Path, request: Request, packed: bool = False) -> Log:
    with storage.readable(file, caps.DATA_FILE_BYTES).open("rb") as stream:
        head = stream.read(512)
    kind, other = ([k for k, form in kinds.items() if re.match(form, head, re.S)] for kinds in (_KINDS, _OTHER_KINDS))
    try:
        if not kind:
            # Once glibc has freed this much at a time, it reuses each block's memory. That saves a third of the time.
            np.empty(min(file.stat().st_size, 2**24), dtype=np.uint8)
            return read_text_table(file, find_header(file, request), request)
        with tempfile.TemporaryDirectory() as folder:
            return _read_binary(file, kind[0], request, Path(folder), packed)
    except Exception as error:  # the libraries raise errors of every kind, and some quote the file's bytes
        if other:
            raise ScbfError(f"It is {other[0]}. Export it as CSV.") from None
        if isinstance(error, ScbfError | ImportError) or not kind:
            raise
        name = "workbook or zip" if kind == ["zip"] else kind[0]
        raise ScbfError(f"It is a {name} file, but truncated, damaged, locked or too large. Save it again.") from None


def _read_binary(file: Path, kind: str, request: Request, scratch: Path, packed: bool) -> Log:
    members: list[str] = []
    if kind == "zip":
        with zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
            check_size(sum(member.file_size for member in archive.infolist()))
            if len(members) == 1 and not members[0].endswith(".npy") and not packed:
                return _unpack(archive.open(members[0]), scratch / "log", request)
            if _WORKBOOK & set(members) and archive.testzip():  # which also holds each part to its stated size
                raise zipfile.BadZipFile
    if kind in _PACKERS and not packed:
        return _unpack(_PACKERS[kind](file), scratch / "log", request)
    if kind == "NumPy" and file.suffix.lower() != ".npy":
        return _unpack(file.open("rb"), scratch / "log.npy", request)
    if kind == "workbook" or _WORKBOOK & set(members):
        return read_workbook(file, request, scratch)
    if kind == "Parquet":
        return _read_parquet(file, request)
    if kind == "MATLAB":
        arrays = load_matlab(file)
    elif kind == "NumPy" or (members and all(name.endswith(".npy") for name in members)):
        arrays = storage.read_arrays(file)
    else:
        raise ScbfError("It is an archive of several files, or of another archive. Unpack it, and give the logs.")
    named = [a for a in arrays.values() if request.columns and getattr(a, "shape", ())[1:] == (len(request.columns),)]
    first, *more = named or arrays.values()  # a lone matrix or structure is the log itself
    return read_array_table(first if not more and isinstance(first, np.ndarray | dict) else arrays, request)


def _unpack(source: IO[bytes], target: Path, request: Request) -> Log:
    with source, target.open("wb") as stream:
        while stream.write(source.read(2**20)):
            check_size(stream.tell())
    return read_file(target, request, packed=True)


def _read_parquet(file: Path, request: Request) -> Log:
    """Column by column, so that one of a type that cannot be converted harms no other."""
    parquet = require("pyarrow.parquet", "parquet", "A Parquet file")
    columns: Columns = []
    with file.open("rb") as stream:  # pyarrow would take a name with a colon for a URI
        meta = parquet.read_metadata(stream)
        groups = map(meta.row_group, range(meta.num_row_groups))
        check_size(max(8 * meta.num_rows * meta.num_columns, sum(group.total_byte_size for group in groups)))
        texts = [column.path for column in meta.schema if column.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(stream, read_dictionary=texts).read()  # a repeated text is held once
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", ())
    while (flat := table.flatten()).column_names != table.column_names:
        table = flat
    for name, column in zip(table.column_names, table.columns, strict=True):
        with contextlib.suppress(Exception):
            values = column.to_numpy() if str(column.type).startswith("timestamp") else column.to_pandas().to_numpy()
            values = list(values) if isinstance(next(iter(values), None), np.ndarray) else values
            columns += flatten(values, name.replace("__index_level_0__", "index"))
    for index in indexes:  # pandas stores a range by its ends alone
        if isinstance(index, dict) and (name := str(index["name"] or "index")) not in table.column_names:
            columns.append((name, index["start"] + index["step"] * np.arange(len(table))))
    return read_columns(columns, request)
