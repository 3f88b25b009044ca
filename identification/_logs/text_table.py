"""Read the wanted columns of a CSV or TSV file, in blocks, so that memory follows the numbers and not the text."""

import csv
import itertools
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Indices
from .cells import MISSING, decimal_mark, is_number, to_numbers
from .clock import from_clock, from_numbers, is_clock
from .header import COMMENTS, Header, find_header, lines_of, split
from .request import Request, Table

_BLOCK = 50_000
_SUMMARIES = frozenset({"total", "totals", "sum", "mean", "average", "avg", "min", "max", "count", "summe", "gesamt"})
_Row = tuple[int, Sequence[str]]


def read_text_table(file: Path, request: Request, notes: list[str]) -> Table:
    header = find_header(file, request.names, request.columns)
    numeric, episode = request.locate(header.names)
    names = [header.names[i].strip() for i in numeric]
    rows = _rows(file, header, numeric, [] if episode is None else [episode], notes)
    columns: list[list[Array | tuple[str, ...]]] = [[] for _ in numeric]
    marks: list[str | None] = [request.decimal] * len(numeric)
    lines: list[Indices] = []
    episodes: list[str] = []
    labels: dict[str, str] = {}
    clock = False
    while block := list(itertools.islice(rows, _BLOCK)):
        lines.append(np.array([line for line, _ in block]))
        cells = list(zip(*(row for _, row in block), strict=True))
        if len(lines) == 1 and request.time is not None:
            clock = any(":" in cell or is_clock(cell) for cell in cells[-1 - (episode is not None)][:20])
        for i, column in enumerate(columns):
            is_time = clock and i == len(numeric) - 1
            marks[i] = marks[i] or (None if is_time else decimal_mark(cells[i]))
            # Text is kept only while its decimal mark is still unknown.
            column.append(cells[i] if is_time or not marks[i] else to_numbers(cells[i], lines[-1], names[i], marks[i]))
        if episode is not None:
            episodes += [labels.setdefault(cell, cell.strip()) for cell in cells[-1]]
    if not lines:
        raise ScbfError("It has a header but no rows of data. Check the file.")

    shown = {mark for mark in marks if mark}
    values = []
    for i, (name, column) in enumerate(zip(names, columns, strict=True)):
        if clock and i == len(numeric) - 1:
            values.append(from_clock([str(cell) for part in column for cell in part], np.concatenate(lines), name))
            continue
        mark = marks[i] or (next(iter(shown)) if len(shown) == 1 else None)
        if not shown and header.delimiter != ";" and not any("," in cell for part in column for cell in map(str, part)):
            mark = "."
        parts = zip(column, lines, strict=True)
        values.append(np.concatenate([to_numbers(p, at, name, mark) if isinstance(p, tuple) else p for p, at in parts]))
    if request.time is not None and not clock:
        values[-1] = from_numbers(values[-1], names[-1], request.time_unit, notes)
    return Table(np.column_stack(values), np.array(episodes, dtype=object) if episodes else None)


def _rows(file: Path, header: Header, numeric: list[int], others: list[int], notes: list[str]) -> Iterator[_Row]:
    """The wanted cells of each row of data. A row that stands for a break comes back empty, as missing values."""
    pick, nothing = operator.itemgetter(*numeric, *others), [""] * (len(numeric) + len(others))
    width = max(i for i, name in enumerate(header.names) if name.strip()) + 1
    reader = split(itertools.islice(lines_of(file, header.encoding), header.line, None), header.delimiter)
    words: list[_Row] = []  # rows with no number in them: units above the data, a footer below, or a mistake within
    started, indexed, short = False, False, None
    line = header.line
    try:
        for row in reader:
            line, previous = header.line + reader.line_num, line  # type: ignore[attr-defined]
            if line > previous + 50:
                raise ScbfError(f"Line {previous + 1} opens a quotation mark that is not closed. Close or remove it.")
            first = row[0].strip() if row else ""
            if (first.startswith(COMMENTS) and first.casefold() not in MISSING) or not (first or "".join(row).strip()):
                continue
            if not started and len(row) == len(header.names) + 1 and first in ("0", "1") and row[-1].strip():
                indexed = header.delimiter != "," or any("." in cell for cell in row)  # R leaves its index unnamed
            row = row[1:] if indexed else row
            if (
                len(row) > width
                and "".join(row[max(width, len(header.names)) :]).strip()
                and any(map(is_number, row[width:]))
            ):
                raise ScbfError(
                    f"Line {line} has {len(row)} cells, but the header has {len(header.names)}. If numbers have "
                    "decimal commas, save with semicolons or quotes. Otherwise name every column."
                )
            cells = pick(row + [""] * (len(header.names) - len(row)) if len(row) < len(header.names) else row)
            if first.rstrip(":").casefold() in _SUMMARIES or (
                not cells[0][-1:].isdigit() and _is_words(cells[: len(numeric)], row)
            ):
                words.append((line, nothing if cells == pick(header.names) or len(row) < width else cells))
                continue
            if short is not None:
                yield short
            if words and not started:
                notes.append(f"{len(words)} row(s) of text below the header were skipped.")
            yield from words if started else ()
            words, started, short = [], True, None
            if len(row) < width:  # the last line of a log that was cut off may end in half a number
                short = line, nothing if header.delimiter == " " else cells
            else:
                yield line, cells
    except csv.Error as error:
        raise ScbfError(f"Line {line + 1} cannot be read as CSV: {error}. Check its quotation marks.") from error
    if short is not None:
        yield short[0], nothing
    if words:
        notes.append(f"{len(words)} row(s) of text or totals below the data were skipped.")


def _is_words(cells: Sequence[str], row: Sequence[str]) -> bool:
    """Whether a row has text but no value where values belong."""
    if any(is_number(cell) or is_clock(cell) for cell in cells):
        return False
    return any(cell.strip().casefold() not in MISSING and not is_number(cell) for cell in row)
