"""Give each sensor its own column in a long-format log, which has a row for each reading: ``time, sensor, value``."""

import re
from collections.abc import Sequence

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Flags, Indices, quote
from .cells import is_missing, is_number
from .log import Columns, Log, Request, unknown_column
from .names import is_episode, is_flag, matches
from .runs import is_newest_first

TOP_ROWS = 200
"""Those that show a log's layout."""
_SENSOR = r"(?i)_?(sensor|signal|variable|channel|tag|topic|key|field|param(eter)?|metric|name)[ _]?(name|id)?"
_VALUE = r"(?i)(.*[ _.])?(val(ue)?|reading|data|measurement|wert)\b"
_UNIT = r"(?i)units?|uom|einheit"


def find_layout(names: Sequence[str], top: Sequence[Sequence[str]], request: Request) -> tuple[int, int] | None:
    """The columns of the sensors' names and of their values, if the first cells of each show a long-format log."""
    absent = [name for name in request.variables if not matches(name, names)]
    if not absent or (request.time is not None and not matches(request.time, names)):
        return None
    taken = {i for name in request.wanted for i in matches(name, names)}
    free = [i for i, name in enumerate(names) if not (i in taken or is_episode(name) or is_flag(name))]
    seen = [i for i in free if any(matches(name, list(set(top[i]))) for name in absent)]
    usual = [i for i in free if re.fullmatch(_SENSOR, names[i].strip()) and len(absent) == len(request.variables)]
    if not (sensors := [i for i in seen if i in usual] or seen or usual):
        return None
    free = [i for i in free if i != sensors[0] and not re.match(r"(index|Unnamed: 0)?\s*$", names[i])]
    numeric = [i for i in free if any(map(is_number, top[i]))]
    values = [i for i in numeric or free if re.match(_VALUE, names[i].strip())] or numeric
    if len(values) > 1 and seen:
        raise ScbfError(
            f"It is a long log, with the sensors' names in {quote(names[sensors[0]])}, but their values may be in "
            f"{quote(names[values[0]])} or {quote(names[values[1]])}. Name only that column 'value'."
        )
    return (sensors[0], values[0]) if len(values) == 1 else None


def spread(columns: Columns, layout: tuple[int, int], request: Request) -> tuple[Columns, Flags, Indices]:
    """Named columns with one for each wanted sensor, the rows of the log that they have, and each row's sensor."""
    (title, labels), (_, values) = (columns[i] for i in layout)
    sensors, codes = np.unique(np.char.strip(np.asarray(labels).astype(str)), return_inverse=True)
    others = [each for i, each in enumerate(columns) if i not in layout]
    names, chosen = sensors.tolist(), set[int]()
    for name in request.wanted:
        if not matches(name, [name for name, _ in others]):
            if not (found := matches(name, names)):
                raise unknown_column(name, names, "sensor", f" in the column {quote(title)} of this long log")
            chosen.update(found)
    chosen.update(i for i, name in enumerate(names) if is_flag(name) or is_episode(name))
    rows = np.isin(codes, list(chosen))
    values, codes, others = values[rows], codes[rows], [(name, column[rows]) for name, column in others]
    units = [column for name, column in others if re.fullmatch(_UNIT, name.strip())]
    for i in sorted(chosen):
        stated = sorted({str(unit).strip() for column in units for unit in column[codes == i].tolist()})
        stated = [unit for unit in stated if not is_missing(unit)]
        if len(stated) > 1:
            raise ScbfError(f"The unit of {quote(names[i])} changes between {quote(stated)}. Convert it to one.")
        name = names[i] if not stated or names[i].endswith((")", "]")) else f"{names[i]} ({stated[0]})"
        others.append((name, np.ma.masked_where(codes != i, values)))
    return others, rows, codes


def merge(log: Log, sensors: Indices) -> Log:
    """Put the readings in the order of time, with those of one moment in one row."""
    time = log.clock.values if log.clock else np.zeros(len(sensors))
    own = [np.flatnonzero(sensors == each) for each in np.unique(sensors)]
    if not log.clock and len({len(rows) for rows in own}) > 1:
        raise ScbfError("The sensors of this long log have different numbers of readings. Give time in place of dt.")
    grouped = np.concatenate(own)
    if is_newest_first(time[grouped], np.diff(sensors[grouped]) == 0):
        log.reorder(slice(None, None, -1))
        return merge(log, sensors[::-1])
    restarts, repeats = np.zeros((2, len(time)), dtype=int)
    for rows in own:
        restarts[rows[1:]] = np.cumsum(np.diff(time[rows]) < 0)
        # A coarse clock stamps several readings alike. The k-th of one sensor goes with the k-th of another.
        count = np.arange(len(rows))
        repeats[rows] = count - np.maximum.accumulate(count * (np.diff(time[rows], prepend=np.nan) != 0))
    if len({restarts[rows[-1]] for rows in own}) == 1:
        order = np.lexsort((repeats, time, restarts))
    elif np.count_nonzero(np.diff(sensors)) >= min(map(len, own)):  # as they were written, and a slow one missed a run
        order = np.arange(len(time))
    else:
        raise ScbfError(
            "This long log lists one sensor after another, and their clocks restart a different number of times. "
            "Give each run its own file."
        )
    log.reorder(order)
    keys = [time[order], repeats[order], *(each.values for each in log.episodes if np.isfinite(each.values).all())]
    firsts = np.flatnonzero(np.r_[True, np.any(np.diff(keys) != 0, axis=0)])
    for column in log.columns:
        column.values = np.fmax.reduceat(column.values, firsts)
    log.by_reading = True
    return log
