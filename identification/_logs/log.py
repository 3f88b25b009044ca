"""What is asked of a log, and the columns that any source gives in answer."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, Indices, caps, unknown

Columns = list[tuple[str, Any]]
"""Arrays by name, as a source gives them."""
SAMPLE = 100_000
"""The rows of a long log on which its clock and its habits are judged."""


class Request(NamedTuple):
    variables: tuple[str, ...]  # the states, and then the inputs
    states: int
    time: str | None
    episode: str | None
    columns: tuple[str, ...] | None
    sheet: str | None
    decimal: str | None
    day_first: bool | None
    notes: list[str]
    doubts: list[str]  # notes that are also warnings

    @property
    def names(self) -> tuple[str, ...]:
        return self.variables if self.time is None else (*self.variables, self.time)

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.names if self.episode is None else (*self.names, self.episode)


@dataclasses.dataclass
class Column:
    """``values`` are NaN where the row has none. ``labels`` are the texts that may give their unit."""

    name: str
    values: Array
    labels: tuple[str, ...] = ()


@dataclasses.dataclass
class Log:
    """Columns of one length. Where each sensor has its own rows, they are aligned when the log is cut into steps."""

    variables: list[Column]
    clock: Column | None
    episodes: list[Column]  # of each, the number of the row's label in order of first appearance
    flags: list[Column]  # not 0 where an episode ends or starts
    dated: bool = False  # the clock came as dates or durations, and is in seconds
    by_reading: bool = False  # an empty cell is a sensor that was not read, and no lost value
    same: Flags | None = None  # whether each row follows the one before it, where the source itself knows

    @property
    def columns(self) -> list[Column]:
        return [*self.variables, *([self.clock] if self.clock else []), *self.episodes, *self.flags]

    def reorder(self, rows: Indices | Flags | slice) -> None:
        for column in self.columns:
            column.values = column.values[rows]


class UnknownColumn(ScbfError):
    """It keeps the names that the log does have."""

    known: Sequence[str] = ()


def unknown_column(name: str, known: Sequence[str], kind: str = "column", where: str = "") -> UnknownColumn:
    error = UnknownColumn(str(unknown(kind, name, known, where)))
    error.known = known
    return error


def check_size(size: int) -> None:
    if size > caps.DATA_FILE_BYTES:
        raise ScbfError(f"It unpacks to more than the limit of {caps.DATA_FILE_BYTES // 2**20:,} MiB. Split it.")
