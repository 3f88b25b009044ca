"""Read a CSV or TSV file in blocks. pandas parses those that hold only data, and the others are judged row by row."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scbf.core import ScbfError
from .array_table import read_readings
from .bulk import parse_plain
from .cells import is_missing, is_number
from .clock import is_clock
from .header import COMMENTS, HEADER_LENGTH, LINE_LENGTH, Header, split, unit_rows
from .log import Log, Request
from .names import matches
from .table import Table
from .units import labels_of

_FIRST_BLOCK, _BLOCK, _QUOTED_LINES = 2**15, 2**21, 50
_SUMMARIES = frozenset({"total", "totals", "sum", "mean", "average", "avg", "min", "max", "count", "summe", "gesamt"})


def read_text_table(file: Path, header: Header, request: Request) -> Log:
    if header.layout:
        return _read_readings(file, header, header.layout, request)
    table = Table(request, header.names, point=header.delimiter != ";")
    table.unit_rows = unit_rows(file, header)
    width = max(i for i, name in enumerate(header.names) if name.strip()) + 1
    nothing, titles = [""] * len(table.places), [header.names[i] for i in table.places]
    waiting: list[tuple[int, list[str]]] = []  # rows that count only between data: units, a footer, half a last line
    cut_off = False
    for lines, text in _blocks(file, header):
        last: list[str] = next(split([text[-HEADER_LENGTH:].rstrip("\n").rpartition("\n")[2]], header.delimiter), [])
        plain = table.rows and len(last) >= width and not _is_summary(last)
        if plain and (columns := parse_plain(text, lines, header, table)):
            _add(table, waiting)
            table.add(columns, range(len(columns[0])), 1.02 * len(columns[0]) * file.stat().st_size / len(text))
            cut_off = False
            continue
        rows: list[tuple[int, list[str]]] = []
        for line, row in _rows(text, lines[0], header):
            cells = [row[i] if i < len(row) else "" for i in table.places]
            units = row in table.unit_rows
            if units or _is_summary(row) or _is_words(cells[: len(request.names)], row):
                waiting.append((line, nothing if units or cells == titles or len(row) < width else cells))
                continue
            if waiting and not (rows or table.rows or cut_off):
                request.notes.append(f"{len(waiting)} row(s) of text below the header were skipped.")
                waiting.clear()
            rows += waiting
            waiting.clear()
            cut_off = len(row) < width
            (waiting if cut_off else rows).append((line, nothing if cut_off and header.delimiter == " " else cells))
        _add(table, rows)
    _add(table, [(waiting.pop(0)[0], nothing)] if cut_off else [])
    if not table.rows:
        raise ScbfError("It has a header but no rows of data. Check the file, and that both have the same separator.")
    if waiting:
        request.notes.append(f"{len(waiting)} row(s) of text or totals below the data were skipped.")
    return table.finish()


def _read_readings(file: Path, header: Header, layout: tuple[int, int], request: Request) -> Log:
    """A row that is too short to hold a reading, or is text, names no wanted sensor and drops out."""
    cells, lines, width = [], [], len(header.names)
    for numbers, text in _blocks(file, header):
        for line, row in _rows(text, numbers[0], header):
            cells += (row + [""] * width)[:width]
            lines.append(line)
    table = np.array(cells, dtype=object).reshape(-1, width)
    columns = list(zip(header.names, table.T, strict=True))
    log = read_readings(columns, layout, lines, request, point=header.delimiter != ";")
    if log.clock and request.time is not None:
        place = matches(request.time, header.names)[0]
        units = [row for row in unit_rows(file, header) if not any(matches(name, row) for name in request.variables)]
        log.clock.labels += labels_of("", [cell for row in units for cell in row[place : place + 1]])
    return log


def _add(table: Table, rows: list[tuple[int, list[str]]]) -> None:
    table.add(map(list, zip(*(cells for _, cells in rows), strict=True)), [line for line, _ in rows])
    rows.clear()


def _blocks(file: Path, header: Header) -> Iterator[tuple[range, str]]:
    """Whole lines, with their numbers. No block ends within a quoted cell."""
    with file.open(encoding=header.encoding, errors="replace") as stream:
        for _ in range(header.line):
            stream.readline(HEADER_LENGTH)
        lines, size = range(header.line + 1), _FIRST_BLOCK
        while text := stream.read(size) + (rest := stream.readline(LINE_LENGTH)):
            if len(rest) == LINE_LENGTH:
                raise ScbfError(f"It has a line of over {LINE_LENGTH:,} characters, so it is no table. Save it as CSV.")
            quotes, more = '"' in text and text.count('"'), list[str]()
            while (quotes + "".join(more).count('"')) % 2 and len(more) <= _QUOTED_LINES:
                more.append(stream.readline(LINE_LENGTH))
            text += "".join(more)
            ends = int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == 10))  # str.count is 4 times slower
            lines, size = range(lines.stop, lines.stop + ends + (text[-1] != "\n")), _BLOCK
            yield lines, text


def _rows(text: str, first_line: int, header: Header) -> Iterator[tuple[int, list[str]]]:
    """All but comments and empty rows."""
    reader, line = split(io.StringIO(text), header.delimiter), first_line
    try:
        for row in reader:
            if first_line + reader.line_num > line + _QUOTED_LINES:
                raise csv.Error("a quotation mark is not closed")
            if "".join(row).strip() and (is_missing(row[0]) or not row[0].strip().startswith(COMMENTS)):
                if any(map(is_number, row[len(header.names) :])):
                    raise ScbfError(
                        f"Line {line} has {len(row)} cells, but the header has {len(header.names)}. If numbers have "
                        "decimal commas, save with semicolons or quotes. Otherwise name every column."
                    )
                yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ScbfError(f"Line {line} cannot be read as CSV: {error}. Check its quotation marks.") from error


def _is_summary(row: list[str]) -> bool:
    return row[0].strip().rstrip(":").casefold() in _SUMMARIES


def _is_words(cells: list[str], row: list[str]) -> bool:
    """Whether a row has text but no value where values belong."""
    if cells[0][-1:].isdigit() or any(is_number(cell) or is_clock(cell) for cell in cells):
        return False
    return any(not is_missing(cell) and not is_number(cell) for cell in row)
