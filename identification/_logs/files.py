"""Tell a file's kind by its first bytes, and hand it to the library that reads it."""

import bz2
import contextlib
import gzip
import lzma
import re
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import caps, require, storage
from .array_table import flatten, read_array_table, read_columns
from .header import find_header
from .log import Columns, Log, Request, check_size
from .matlab import load_matlab
from .recorded import bag, hdf5, minari, ulog
from .text_table import read_text_table
from .workbook import read_workbook

RECORDED: dict[str, Any] = {"ULog": ulog, "ROS bag": bag, "HDF5": hdf5, "MATLAB 7.3": hdf5, "Minari": minari}
_TITLES = {
    "zip": "a workbook or zip file", "HDF5": "an HDF5 file", "ROS bag": "a ROS bag", "Minari": "a Minari data set",
}  # fmt: skip
_ARCHIVE = "It is an archive of several files, or of another archive. Unpack it, and give the logs."
_HEAD = 2052
"""HDF5's signature may follow a user's block of 512, 1,024 or 2,048 bytes."""
_PACKERS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_KINDS = {
    "gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ", "zip": rb"PK\x03\x04", "NumPy": rb"\x93NUMPY",
    "workbook": rb"\xd0\xcf\x11\xe0", "Parquet": rb"PAR1\x15", "ULog": rb"ULog\x01",
    "ROS bag": rb"#ROSBAG|\x89MCAP|SQLite format 3\0", "MATLAB 7.3": rb"MATLAB 7\.3 MAT|.{124}\0\x02IM",
    "HDF5": rb"(.{512}|.{1024}|.{2048})?\x89HDF",
    "MATLAB": rb".{124}(\0\x01IM|\x01\0MI)|MATLAB 5\.0 MAT-file.{0,120}\0"
    rb"|[\0-\x34]\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]\w*\0",
}  # fmt: skip
_OTHER_KINDS = {
    "a pickle, which is never loaded": rb"\x80[\x02-\x05]", "a PDF": rb"%PDF",
    "an ArduPilot log": rb"\xa3\x95", "a LabVIEW TDMS file": rb"TDSm",
    "an MDF file": rb"MDF {5}", "an Arrow file": rb"ARROW1",
    "an archive that must be unpacked": rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "NetCDF": rb"CDF[\x01\x02]",
    "Octave's own text, which is read only if saved with -v7": rb"# Created by Octave.*# name:",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8", "JSON": rb'\s*(\[\s*)?\{\s*"', "XML or HTML": rb"\s*<[?!ht]",
}  # fmt: skip


def read_file(path: Path, request: Request) -> Log:
    with opened(path) as (file, kind):
        if kind in RECORDED:
            log: Log = RECORDED[kind].read(file, request)
            return log
        if kind == "text":
            # Once glibc has freed this much at a time, it reuses each block's memory. That saves a third of the time.
            np.empty(min(file.stat().st_size, 2**24), dtype=np.uint8)
            return read_text_table(file, find_header(file, request), request)
        if kind == "workbook":
            with tempfile.TemporaryDirectory() as folder:
                return read_workbook(file, request, Path(folder))
        return _read_parquet(file, request) if kind == "Parquet" else _read_arrays(file, kind, request)


@contextlib.contextmanager
def opened(path: Path, packed: bool = False) -> Iterator[tuple[Path, str]]:
    """The log, unpacked if need be, and its kind. Whatever reading it raises becomes one line."""
    path = path.parent if path.name == "metadata.yaml" and path.is_file() else path
    kind, other = (_folder_kind(path), None) if path.is_dir() else _file_kind(path)
    try:
        with contextlib.ExitStack() as stack:
            kind, inner = _contents(path, kind, stack)
            if inner is None:
                yield path, kind
            elif packed and kind != "NumPy":
                raise ScbfError(_ARCHIVE)
            else:
                target = Path(stack.enter_context(tempfile.TemporaryDirectory()), "log" + ".npy" * (kind == "NumPy"))
                with inner, target.open("wb") as stream:
                    while stream.write(inner.read(2**20)):
                        check_size(stream.tell())
                yield stack.enter_context(opened(target, packed=True))
    except Exception as error:  # the libraries raise errors of every kind, and some quote the file's bytes
        if other:
            raise ScbfError(f"It is {other}. Export it as CSV.") from None
        if isinstance(error, ScbfError | ImportError | Warning) or kind == "text":
            raise
        name = _TITLES.get(kind, f"a {kind} file")
        raise ScbfError(f"It is {name}, but truncated, damaged, locked or too large. Save it again.") from None


def _folder_kind(folder: Path) -> str:
    if kind := "Minari" if minari.data_of(folder) else "ROS bag" if bag.parts_of(folder) else None:
        return kind
    raise ScbfError(f"{folder} is not a file, nor the folder of one ROS 2 bag or Minari data set. Give the logs in it.")


def _file_kind(file: Path) -> tuple[str, str | None]:
    """The kind to read it as, and what else it looks like. Of a recording, only what is read has a size limit."""
    with storage.readable(file, sys.maxsize).open("rb") as stream:
        head = stream.read(_HEAD)
    kind = next((kind for kind, form in _KINDS.items() if re.match(form, head, re.S)), "text")
    if kind in RECORDED:
        return kind, None
    storage.readable(file, caps.DATA_FILE_BYTES)
    return kind, next((other for other, form in _OTHER_KINDS.items() if re.match(form, head[:512], re.S)), None)


def _contents(file: Path, kind: str, stack: contextlib.ExitStack) -> tuple[str, IO[bytes] | None]:
    """What a zip turns out to be, and the stream of a log that must first be copied out."""
    if kind in _PACKERS:
        return kind, _PACKERS[kind](file)
    if kind != "zip":
        return kind, file.open("rb") if kind == "NumPy" and file.suffix.lower() != ".npy" else None
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    check_size(sum(member.file_size for member in archive.infolist()))
    if members and all(name.endswith(".npy") for name in members):
        return "NumPy", None
    if len(members) == 1:
        return kind, archive.open(members[0])
    if not _WORKBOOK & set(members):
        raise ScbfError(_ARCHIVE)
    if archive.testzip():  # which also holds each part to its stated size
        raise zipfile.BadZipFile
    return "workbook", None


def _read_arrays(file: Path, kind: str, request: Request) -> Log:
    arrays = load_matlab(file) if kind == "MATLAB" else storage.read_arrays(file)
    named = [a for a in arrays.values() if request.columns and getattr(a, "shape", ())[1:] == (len(request.columns),)]
    first, *more = named or arrays.values()  # a lone matrix or structure is the log itself
    return read_array_table(first if not more and isinstance(first, np.ndarray | dict) else arrays, request)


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
