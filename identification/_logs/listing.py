"""List the signals of any log."""

import warnings
from pathlib import Path

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import storage
from .clock import to_seconds
from .files import RECORDED, opened, read_file
from .log import Request, UnknownColumn
from .names import is_time, matches
from .recorded.catalogue import Summary, summarise

_NO_NAME = "?\0?"


def list_signals(path: Path, time: str | None = None, sheet: str | None = None) -> list[Summary]:
    """``time`` is a table's clock. By default it is the column that is named like one."""
    with np.errstate(all="ignore"), storage.decoding(path, "log"), opened(path) as (file, kind):
        found: list[Summary] = RECORDED[kind].describe(file, time) if kind in RECORDED else _of_table(file, time, sheet)
        if not any(each.readings for each in found):
            raise ScbfError("It holds no numeric signals. Check the file.")
        return found


def _of_table(file: Path, time: str | None, sheet: str | None) -> list[Summary]:
    """The reader finds a header by the names in it, and tells those that it has when one is not there."""

    def describe(names: list[str], clock: str | None) -> list[Summary]:
        log = read_file(file, Request(tuple(names), len(names), clock, None, None, sheet, None, None, [], []))
        if log.clock and not log.dated:
            to_seconds(log.clock, None, [])
        seconds = log.clock.values if log.clock else None
        return [summarise(name, each.values, seconds) for name, each in zip(names, log.variables, strict=True)]

    def numeric(names: list[str]) -> list[Summary]:
        """Columns of text are found by halving, and have no readings."""
        try:
            return describe(names, None)
        except ScbfError:
            if len(names) == 1:
                return [summarise(names[0], np.empty(0))]
            return numeric(names[: len(names) // 2]) + numeric(names[len(names) // 2 :])

    try:
        return describe([_NO_NAME], None)
    except UnknownColumn as error:
        names = [name for name in dict.fromkeys(error.known) if name.strip()]
    found = numeric(names) if names else []
    clock = time or next(filter(is_time, names), None)
    if clock and (others := [each.name for each in found if each.readings and not matches(clock, [each.name])]):
        try:
            return [each for each in found if each.name not in others] + describe(others, clock)
        except ScbfError as error:
            if time:
                raise
            warnings.warn(f"The rates are not known. {error}", ScbfWarning, stacklevel=2)
    return found
