"""Which columns of a log are wanted, and the table of numbers that any source fills, block by block."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, quote, unknown
from .cells import decimal_mark, is_missing, to_numbers
from .clock import from_numbers, from_stamps, is_clock, to_stamps
from .names import locate


class Request(NamedTuple):
    names: tuple[str, ...]  # the states, the inputs, and then any time
    timed: bool
    episode: str | None
    columns: tuple[str, ...] | None
    sheet: str | None
    decimal: str | None
    time_unit: str | float | None
    day_first: bool | None
    notes: list[str]

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.names if self.episode is None else (*self.names, self.episode)


class Table:
    """The wanted columns of one log. ``places`` says where they are: the request's names, and then any episode."""

    def __init__(self, request: Request, columns: Sequence[str], point: bool = True) -> None:
        """``point`` says that the decimal mark is a point, unless the numbers hold commas."""
        self.places: list[int] = []
        for name in request.wanted:
            if (index := locate(name, columns)) is None:
                raise unknown("column", name, columns)
            if index in self.places:
                raise ScbfError(f"The column {quote(columns[index])} is asked for twice. Give each role its own.")
            self.places.append(index)
        if request.episode is None:
            usual = (locate(name, columns) for name in ("episode", "episode_id", "run", "run_id", "trial"))
            self.places += next(([i] for i in usual if i is not None and i not in self.places), [])
        self.request, self.point, self.rows, self.stamped = request, point, 0, False
        self.names = [columns[i].strip() for i in self.places[: len(request.names)]]
        self.marks = [request.decimal] * len(self.names)
        self._stores = [np.empty(0) for _ in self.places]
        self._undecided: list[tuple[int, int, list[str], Sequence[int]]] = []
        self._episodes: dict[str, int] = {}
        self.counted = True  # while episodes are plain whole numbers, which are quicker to parse than text

    @property
    def mark(self) -> str | None:
        """The decimal mark for a column that does not show its own."""
        shown = set(filter(None, self.marks))
        return shown.pop() if len(shown) == 1 else "." if self.point and not shown else None

    def number(self, labels: Iterable[str]) -> list[float]:
        """Episodes in order of first appearance, with NaN for an empty cell."""
        known, labels = self._episodes, list(labels)
        self.counted &= all(label.isdigit() and label[0] != "0" for label in set(labels) - {"0"})
        return [np.nan if is_missing(label) else known.setdefault(label.strip(), len(known)) for label in labels]

    def add(self, columns: Iterable[Any], lines: Sequence[int], expected: float = 0) -> None:
        """Each column is an array of numbers, or a list of cells. Room is made for the ``expected`` rows in all."""
        end = self.rows + len(lines)
        for i, column in enumerate(columns):
            if isinstance(column, list):
                column = self.number(column) if i == len(self.names) else self._convert(i, column, lines)
            if end > len(store := self._stores[i]):
                self._stores[i] = np.empty((int(max(expected, end, 1.2 * self.rows)), *np.shape(column)[1:]))
                self._stores[i].reshape(-1)[: store[: self.rows].size] = store[: self.rows].ravel()
            self._stores[i][self.rows : end] = column
        self.rows = end

    def _convert(self, i: int, cells: list[str], lines: Sequence[int]) -> Array:
        if self.request.timed and i == len(self.names) - 1:
            first = itertools.islice(itertools.filterfalse(is_missing, cells), 0 if self.rows else 20)
            self.stamped |= any(":" in cell or is_clock(cell) for cell in first)
            if self.stamped:
                return to_stamps(cells, lines, self.names[i])
        self.marks[i] = self.marks[i] or decimal_mark(cells)
        if self.marks[i]:
            return to_numbers(cells, lines, self.names[i], self.marks[i])
        self._undecided.append((i, self.rows, cells, lines))
        return np.zeros(len(cells))

    def finish(self) -> list[Array]:
        """Hand over the columns, with NaN where a value is missing and the time in seconds."""
        request, time = self.request, len(self.names) - 1
        columns, self._stores = [store[: self.rows] for store in self._stores], []
        self.point &= not any("," in "".join(cells) for _, _, cells, _ in self._undecided)
        for i, row, cells, lines in self._undecided:
            columns[i][row : row + len(cells)] = to_numbers(cells, lines, self.names[i], self.marks[i] or self.mark)
        for name, column in zip(request.names, columns, strict=False):
            if len(column) and not np.isfinite(column).any():
                raise ScbfError(f"The column {quote(name)} holds no value, or only formulas. Choose another.")
        if self.stamped:
            columns[time] = from_stamps(columns[time], self.names[time], request.day_first)
        elif request.timed and self.rows:
            from_numbers(columns[time], self.names[time], request.time_unit, request.notes)
        return columns
