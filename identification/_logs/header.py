"""Find a text log's header, and with it the delimiter and the code page."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scbf.core import ScbfError
from scbf.core._internal import storage
from .cells import BINARY, is_missing, is_number
from .clock import is_clock
from .log import Request, unknown_column
from .names import matches
from .readings import TOP_ROWS, find_layout
from .units import is_unit, seconds_in

COMMENTS, LINE_LENGTH = ("#", "%", "//"), 2**20
TOP_LINES, HEADER_LENGTH, _UNIT_ROWS = 500, 100_000, 8
"""The lines in which a header is sought, the characters that it may have, and the rows of text that may follow it."""
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "mac_roman", "cp850", "cp950")


class Header(NamedTuple):
    encoding: str
    delimiter: str
    line: int  # how many lines come before the data
    names: list[str]
    layout: tuple[int, int] | None = None  # of a long-format log: the columns of the sensors and of their values


def split(lines: Iterable[str], delimiter: str) -> Any:
    lines = (line.strip("\0\x1a\ufeff") for line in lines)
    lines = (line.strip().replace("\t", " ") for line in lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(file: Path, request: Request) -> Header:
    """The header is the line that holds the names asked for. Of several, it is the last before any data."""
    detected, found, wanted, columns = storage.encoding_of(file), None, request.wanted, request.columns
    # A few words cannot tell legacy code pages apart, but only the right one spells the names asked for.
    for encoding in _CODE_PAGES if detected == "cp1252" and not "".join(wanted).isascii() else (detected,):
        for header, cells in _candidates(file, encoding, columns is None):
            if columns is not None:
                if len(cells) == len(columns) and sum(map(is_number, cells)) >= max(len(cells) - 2, 1):
                    return _with_layout(file, header._replace(line=header.line - 1, names=list(columns)), request)
            elif all(matches(name, header.names) for name in wanted):
                found = header if found is None or found.line < header.line else found
            elif found and header.delimiter == found.delimiter and header.line > found.line and _is_data(cells):
                return found._replace(names=_match_row(found, cells))
        if found:
            return found
    headers = [header for header, _ in _candidates(file, detected, False)]
    if sum(bool(BINARY.search("".join(header.names))) for header in headers) > len(headers) / 4:
        raise ScbfError("It is a binary file of a kind that is not read. Export it as CSV.")
    if columns is not None:
        raise ScbfError(f"It has no row of {len(columns)} numbers to go with the column names given. Name each column.")
    titles = (each for each in headers if len(each.names) > 1 and not _is_data(each.names))
    titles = (each for each in titles if request.time is None or matches(request.time, each.names))
    for header in itertools.islice(titles, TOP_ROWS // 10):
        if (header := _with_layout(file, header, request)).layout:
            return header
    raise _not_found(headers, wanted)


def unit_rows(file: Path, header: Header) -> list[list[str]]:
    """The rows of text between the header and the data. A comment or the line above counts if it looks like units."""
    rows, lines = list[list[str]](), _top(file, header.encoding)
    for i in (header.line - 2, *range(header.line, header.line + _UNIT_ROWS)):
        if not 0 <= i < len(lines):
            continue
        bare = re.sub(r"(?i)^\s*(#+|%+(?![,;\t|])|//)\s*(units?\s*:)? *", "", lines[i])
        cells: list[str] = next(split([bare], header.delimiter), [])
        is_text = not any(is_clock(cell) or (is_number(cell) and cell.strip() != "1") for cell in cells)
        is_text &= any(not is_missing(cell) and not is_number(cell) for cell in cells)
        if i < header.line or bare != lines[i]:
            symbols = all(re.fullmatch(r"[\W\d]*([^\W\d]{1,3}(?![^\W\d])[\W\d]*)*", cell[:30]) for cell in cells)
            is_text &= len(cells) == len(header.names) and ((symbols and i >= header.line) or any(map(is_unit, cells)))
        elif not is_text and _is_data(cells):
            break
        if is_text and cells != header.names and (not _is_data(cells) or any(map(is_unit, cells))):  # 1 may be a unit
            rows.append(cells)
    return rows


def _with_layout(file: Path, header: Header, request: Request) -> Header:
    lines = _top(file, header.encoding)[header.line :][:TOP_ROWS]
    rows: list[list[str]] = [next(split([line], header.delimiter), []) for line in lines]
    top = [[row[i] for row in rows if i < len(row)] for i in range(len(header.names))]
    return header._replace(layout=find_layout(header.names, top, request))


def _top(file: Path, encoding: str) -> list[str]:
    with file.open(encoding=encoding, errors="replace") as stream:
        lines = iter(lambda: stream.readline(HEADER_LENGTH), "")
        return [line.lstrip("\ufeff") for line in itertools.islice(lines, TOP_LINES)]


def _candidates(file: Path, encoding: str, folded: bool) -> Iterator[tuple[Header, list[str]]]:
    """Each of the first lines under each delimiter: as a header, which may be commented out, and as cells."""
    top = _top(file, encoding)
    for (i, line), delimiter in itertools.product(enumerate(top), ",;\t| "):
        if len(line) < HEADER_LENGTH and (delimiter in line or (delimiter == " " and "\t" in line)):
            # A name in quotes may be folded onto the next lines.
            closed = line.count('"') % 2 and not "".join(top[i : i + 9]).count('"') % 2
            more = [each[:3000] for each in top[i + 1 : i + 9] if folded and closed]
            comment = (bare := line.lstrip()).startswith(COMMENTS)
            for text in (bare.lstrip("#%/").lstrip(" "), line) if comment and bare[1:2] != delimiter else (line,):
                names: list[str] = next(reader := split([text, *more], delimiter), [])
                yield Header(encoding, delimiter, i + reader.line_num, names), [] if comment else names


def _is_data(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _match_row(header: Header, row: list[str]) -> list[str]:
    """The names, one a cell of the first row. R leaves its index unnamed, and NumPy puts a # before the names."""
    names, is_index = header.names, row[0].strip() in ("0", "1") and (header.delimiter != "," or "." in "".join(row))
    if len(row) == len(names) + 1 and is_index and row[-1].strip():
        return ["", *names]
    return names[1:] if names[0] in COMMENTS and len(row) == len(names) - 1 else names


def _not_found(headers: list[Header], wanted: Sequence[str]) -> ScbfError:
    def likeness(header: Header) -> tuple[int, bool, int, bool, int]:
        words = sum(bool(name.strip()) and not is_number(name) for name in header.names)
        fitting = sum(bool(matches(name, header.names)) for name in wanted)
        has_units = any(seconds_in(name.strip("()[] ")) for name in header.names)  # as the row below the names may
        return fitting, header.delimiter != " ", words, not has_units, header.line

    textual = [h for h in headers if sum(map(is_number, h.names)) <= len(h.names) / 3]
    if not (textual := [h for h in textual if not BINARY.search("".join(h.names))]):
        return ScbfError("It has no header with column names. Add one, or name the columns with columns= (--columns).")
    names = [name.strip() for name in max(textual, key=likeness).names if name.strip()]
    return unknown_column(next(name for name in wanted if not matches(name, names)), names)
