"""Read the sheet of a workbook that has the columns, by way of CSV. Formulas give the values saved with them."""

import contextlib
import csv
import datetime
import itertools
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from scbf.core import ScbfError
from scbf.core._internal import caps, quote, unknown
from .header import TOP_LINES, find_header
from .log import Log, Request, UnknownColumn, check_size
from .text_table import read_text_table

_DATES = datetime.date | datetime.time | datetime.timedelta
_CELL_BYTES = 32
"""What calamine allocates for each cell of the rectangle around a sheet's values, filled or not."""
_DURATION = 10_000
"""Fewer days than this are a duration or a time of day, and no date."""


def read_workbook(file: Path, request: Request, scratch: Path) -> Log:
    from python_calamine import CalamineWorkbook

    found, failures, target = {}, list[str](), scratch / "sheet"
    known: Sequence[str] = ()
    values, formats = _split_formats(file, scratch, failures)
    with values.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        if request.sheet not in (None, *book.sheet_names):
            raise unknown("sheet", request.sheet, book.sheet_names)
        for name in book.sheet_names if request.sheet is None else [request.sheet]:
            try:
                with _unpanicked(name):
                    _write(target, itertools.islice(_rows(sheet := book.get_sheet_by_name(name)), TOP_LINES))
                found[name] = sheet, find_header(target, request)
            except ScbfError as error:
                failures.append(f"In the sheet {quote(name)}: {error}")
                known = max(known, getattr(error, "known", ()), key=len)
    if len(found) > 1:
        names = [quote(name) for name in found]
        raise ScbfError(f"The sheets {', '.join(names)} all have the columns. Choose one: sheet={names[0]} (--sheet).")
    if not found:
        refusal = UnknownColumn(" ".join(failures[:5]))
        refusal.known = known
        raise refusal if known else ScbfError(str(refusal))
    name, (sheet, header) = found.popitem()
    with _unpanicked(name):
        rows: Iterable[Iterable[Any]] = _rows(sheet)
        if formats:
            formatted = _rows(CalamineWorkbook.from_path(formats).get_sheet_by_name(name))
            rows = (map(_dated, *pair) for pair in zip(rows, formatted, strict=True))
        _write(target, rows)
    return read_text_table(target, header, request)


def _split_formats(file: Path, scratch: Path, failures: list[str]) -> tuple[Path, Path | None]:
    """Of an ``.xlsx``, a copy with the numbers but no formats, and one with the formats and harmless numbers.

    calamine turns each number that is formatted as a date into one. It rounds it to the millisecond, and panics if it
    is out of range. So the first copy is read, and the second says which of its numbers are dates.
    """
    if not zipfile.is_zipfile(file):
        return file, None
    paths = scratch / "values.xlsx", scratch / "formats.xlsx"
    with (
        zipfile.ZipFile(file) as book,
        zipfile.ZipFile(paths[0], "w") as values,
        zipfile.ZipFile(paths[1], "w") as forms,
    ):
        if "xl/workbook.xml" not in book.namelist():
            return file, None
        for name in set(book.namelist()):
            part = book.read(name)
            if name.startswith("xl/worksheets/") and _CELL_BYTES * _area(part) > 2 * caps.DATA_FILE_BYTES + 2**28:
                failures.append("A sheet of the workbook has a cell too far from its others to be read. Delete it.")
                part = b"<worksheet><sheetData></sheetData></worksheet>"
            if name.lower() != "xl/styles.xml":
                values.writestr(name, part)
            # A whole number of up to 8 digits is harmless, and may be the index of a text.
            forms.writestr(name, re.sub(rb"(?<=[<:]v>)(?!\d{0,8}<)[-+.\deE]+(?=</)", b"1", part))
    return paths


def _area(sheet: bytes) -> int:
    """An upper bound on the cells that a sheet spans. A sheet of one letter's width cannot be too large."""
    wide = set(re.findall(rb' r="([A-Z]{2,3})\d', sheet))
    width = max((sum(26**k * (c - 64) for k, c in enumerate(letters[::-1])) for letters in wide), default=0)
    return width and width * max(map(int, re.findall(rb'row [^>]*?\br="(\d+)"', sheet)), default=0)


@contextlib.contextmanager
def _unpanicked(sheet: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:  # a panic in Rust is no Exception, and has no class that could be imported
        if type(error).__name__ not in ("PanicException", "OverflowError", "CalamineError", "XmlError"):
            raise
        raise ScbfError(f"The sheet {quote(sheet)} has a cell that cannot be read. Export the log as CSV.") from None


def _rows(sheet: Any) -> Iterator[list[Any]]:
    return sheet.iter_rows() if sheet.start else iter(())


def _write(target: Path, rows: Iterable[Iterable[Any]]) -> None:
    with target.open("w", encoding="utf-8", newline="") as text:
        writer, size = csv.writer(text), 0
        for row in rows:
            check_size(size := size + writer.writerow(map(_as_text, row)))


def _dated(value: Any, formatted: Any) -> Any:
    """A number of days as a date, to the microsecond. What is within a double's error of a millisecond is that."""
    if not isinstance(formatted, _DATES) or not isinstance(value, float | int):
        return value
    try:
        seconds = rounded if abs((rounded := round(86400 * value, 3)) - 86400 * value) < 5e-6 else 86400 * value
        origin = datetime.datetime(1970, 1, 1) if value < _DURATION else datetime.datetime(1899, 12, 30)
        return origin + datetime.timedelta(seconds=seconds)
    except (OverflowError, ValueError):
        return f"{value:g} as a workbook's date"


def _as_text(cell: object) -> str:
    """1.234 is written as 1234e-3, so that no decimal mark in the sheet's text can change it."""
    if not isinstance(cell, float) or not math.isfinite(cell):
        return " ".join(str(cell).splitlines())
    digits, _, exponent = f"{cell:.16e}".replace(".", "").partition("e")
    return str(int(cell)) if cell.is_integer() else f"{digits}e{int(exponent) - 16}"
