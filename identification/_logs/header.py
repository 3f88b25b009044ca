"""Find a text log's header, and with it the delimiter and the code page."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from scbf.core import ScbfError
from scbf.core._internal import storage, unknown
from .cells import is_number
from .names import matches

_DELIMITERS = (",", ";", "\t", "|", " ")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "mac_roman", "cp850")
_SEARCHED_LINES, _LINE_LENGTH = 500, 2**20
COMMENTS = ("#", "%", "//")


class Header(NamedTuple):
    encoding: str
    delimiter: str
    line: int
    """How many lines come before the data."""
    names: list[str]


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def lines_of(file: Path, encoding: str) -> Iterator[str]:
    with file.open(encoding=encoding, errors="replace") as stream:
        while line := stream.readline(_LINE_LENGTH):
            if len(line) == _LINE_LENGTH:
                raise ScbfError(
                    f"It has a line of over {_LINE_LENGTH:,} characters, so it is no table. Save it as CSV."
                )
            yield line.strip("\0\x1a\ufeff")


def find_header(file: Path, wanted: Sequence[str], columns: Sequence[str] | None) -> Header:
    """The header is the line that holds the names asked for. Of several, it is the last before any data."""
    with file.open("rb") as stream:
        if stream.read(4) in (
            b"PK\x03\x04",
            b"\xd0\xcf\x11\xe0",
            b"PAR1",
            b"\x89HDF",
            b"\x1f\x8b\x08\x00",
            b"\x1f\x8b\x08\x08",
        ):
            raise ScbfError("It is a workbook, an archive or another binary file. Save or unpack it as CSV.")
    detected = storage.encoding_of(file)
    # The bytes cannot tell legacy code pages apart, but only the right one spells the names asked for.
    for encoding in _CODE_PAGES if detected == "cp1252" and not "".join(wanted).isascii() else (detected,):
        top = list(itertools.islice(lines_of(file, encoding), _SEARCHED_LINES))
        if columns is not None:
            return _first_data(top, encoding, list(columns))
        found = None
        for header, cells in _candidates(top, encoding):
            if all(matches(name, header.names) for name in wanted):
                found = header if found is None or found.line < header.line else found
            elif (
                found
                and header.delimiter == found.delimiter
                and header.line > found.line
                and any(map(is_number, cells))
            ):
                break
        if found:
            return found
    raise _not_found(list(itertools.islice(lines_of(file, detected), _SEARCHED_LINES)), wanted)


def _candidates(top: list[str], encoding: str) -> Iterator[tuple[Header, list[str]]]:
    """Each line under each delimiter: as a header, which may be commented out, and as cells."""
    for number, line in enumerate(top, start=1):
        for delimiter in _DELIMITERS:
            if len(line) < 100_000 and (delimiter in line or (delimiter == " " and "\t" in line)):
                names = next(
                    split(
                        [
                            line.lstrip().lstrip("#%/").lstrip(" ")
                            if line.lstrip().startswith(COMMENTS) and line.lstrip()[1:2] != delimiter
                            else line
                        ],
                        delimiter,
                    ),
                    [],
                )
                yield Header(encoding, delimiter, number, names), [] if line.lstrip().startswith(COMMENTS) else names


def _first_data(top: list[str], encoding: str, columns: list[str]) -> Header:
    for header, cells in _candidates(top, encoding):
        if len(cells) == len(columns) and sum(map(is_number, cells)) >= max(len(cells) - 2, 1):
            return header._replace(line=header.line - 1, names=columns)
    raise ScbfError(f"It has no row of {len(columns)} numbers to go with the column names given. Name every column.")


def _not_found(top: list[str], wanted: Sequence[str]) -> ScbfError:
    def likeness(header: Header) -> tuple[int, bool, int, int]:
        words = sum(bool(name.strip()) and not is_number(name) for name in header.names)
        return sum(bool(matches(name, header.names)) for name in wanted), header.delimiter != " ", words, header.line

    textual = [h for h, _ in _candidates(top, "") if sum(map(is_number, h.names)) <= len(h.names) / 3]
    if not textual:
        return ScbfError("It has no header with column names. Add one, or name the columns with columns= (--columns).")
    names = max(textual, key=likeness).names
    return unknown(
        "column", next(name for name in wanted if not matches(name, names)), filter(None, map(str.strip, names))
    )
