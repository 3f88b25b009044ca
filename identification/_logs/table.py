"""The table of numbers that a source of rows fills, block by block."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, quote
from .cells import decimal_mark, is_missing, to_flags, to_numbers
from .clock import from_stamps, is_clock, to_stamps
from .log import Column, Log, Request, unknown_column
from .names import is_episode, is_flag, locate
from .units import labels_of


class Table:
    """The columns of one log that matter. ``places`` says where they are: the request's names, episodes, and flags."""

    def __init__(self, request: Request, columns: Sequence[str], point: bool = True) -> None:
        """``point`` says that the decimal mark is a point, unless the numbers hold commas."""
        places: list[int] = []
        for name in request.wanted:
            if (index := locate(name, columns)) is None:
                raise unknown_column(name, columns)
            if index in places:
                raise ScbfError(f"The column {quote(columns[index])} is asked for twice. Give each role its own.")
            places.append(index)
        places, named = places[: len(request.names)], places[len(request.names) :]
        rest = [i for i in range(len(columns)) if i not in places]
        self.flags = [i for i in rest if is_flag(columns[i])]
        self.episodes = [i for i in named or rest if i not in self.flags and (named or is_episode(columns[i]))]
        self.request, self.point, self.rows, self.stamped = request, point, 0, False
        self.places = places + self.episodes + self.flags
        self.names = [columns[i].strip() for i in self.places]
        self.marks = [request.decimal] * len(places)
        self.unit_rows: list[list[str]] = []
        self.counted = True  # while episodes are plain whole numbers, which are quicker to parse than text
        self._stores = [np.empty(0) for _ in self.places]
        self._undecided: list[tuple[int, int, list[str], Sequence[int]]] = []
        self._episodes: dict[int, dict[str, int]] = {place: {} for place in self.episodes}

    @property
    def mark(self) -> str | None:
        """The decimal mark for a column that does not show its own."""
        shown = set(filter(None, self.marks))
        return shown.pop() if len(shown) == 1 else "." if self.point and not shown else None

    def encode(self, place: int, cells: Iterable[str]) -> list[float]:
        """Flags as numbers. Episodes in order of first appearance, with NaN for an empty cell."""
        if place in self.flags:
            return to_flags(cells)
        known, labels = self._episodes[place], list(cells)
        self.counted &= all(label.isdigit() and label[0] != "0" for label in set(labels) - {"0"})
        return [np.nan if is_missing(label) else known.setdefault(label.strip(), len(known)) for label in labels]

    def add(self, columns: Iterable[Any], lines: Sequence[int], expected: float = 0) -> None:
        """Each column is an array of numbers, or a list of cells. Room is made for the ``expected`` rows in all."""
        end = self.rows + len(lines)
        for i, column in enumerate(columns):
            if isinstance(column, list):
                column = self._convert(i, column, lines) if i < len(self.marks) else self.encode(self.places[i], column)
            if end > len(store := self._stores[i]):
                self._stores[i] = np.empty((int(max(expected, end, 1.2 * self.rows)), *np.shape(column)[1:]))
                self._stores[i].reshape(-1)[: store[: self.rows].size] = store[: self.rows].ravel()
            self._stores[i][self.rows : end] = column
        self.rows = end

    def _convert(self, i: int, cells: list[str], lines: Sequence[int]) -> Array:
        if i == len(self.request.variables):
            first = itertools.islice(itertools.filterfalse(is_missing, cells), 0 if self.rows else 20)
            self.stamped |= any(":" in cell or is_clock(cell) for cell in first)
            if self.stamped:
                return to_stamps(cells, lines, self.names[i])
        self.marks[i] = self.marks[i] or decimal_mark(cells)
        if self.marks[i]:
            return to_numbers(cells, lines, self.names[i], self.marks[i])
        self._undecided.append((i, self.rows, cells, lines))
        return np.zeros(len(cells))

    def finish(self) -> Log:
        """Hand over the columns."""
        request, time, count = self.request, len(self.request.variables), len(self.marks)
        values, self._stores = [store[: self.rows] for store in self._stores], []
        self.point &= not any("," in "".join(cells) for _, _, cells, _ in self._undecided)
        for i, row, cells, lines in self._undecided:
            values[i][row : row + len(cells)] = to_numbers(cells, lines, self.names[i], self.marks[i] or self.mark)
        for name, column in zip(request.names, values, strict=False):
            if len(column) and not np.isfinite(column).any():
                raise ScbfError(f"The column {quote(name)} holds no value, or only formulas. Choose another.")
        if self.stamped:
            values[time] = from_stamps(values[time], self.names[time], request.day_first)
        columns = [
            Column(name, column, labels_of(name, [row[place] for row in self.unit_rows if place < len(row)]))
            for name, column, place in zip(self.names, values, self.places, strict=True)
        ]
        clock, flags = columns[time] if count > time else None, count + len(self.episodes)
        return Log(columns[:time], clock, columns[count:flags], columns[flags:], dated=self.stamped)
