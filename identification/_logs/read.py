"""Read the logs of a real machine."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import check, quote, storage, unknown
from .._transitions import Transitions, adopt
from .array_table import read_array_table
from .files import read_file
from .names import identifiers
from .runs import cut
from .table import Request


def read_log(
    paths: Any,
    *,
    states: Iterable[str],
    inputs: Iterable[str],
    time: str | None = None,
    dt: float | None = None,
    episode: str | None = None,
    angles: Iterable[str] = (),
    columns: Iterable[str] | None = None,
    decimal: str | None = None,
    time_unit: str | float | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    disturbances: Iterable[str] = (),
) -> Transitions:
    """Read logs into transitions. A row's inputs are taken to hold until the next row.

    Files, episodes, gaps and missing values split runs, and the result's ``notes`` count them.

    Args:
        paths: One log or a list of them: text, workbook, MATLAB, Parquet or NumPy files, data frames, or dictionaries.
        states, inputs: Column names. Letter case, spaces and a unit in brackets need not match.
        time: The column of seconds, or of dates and times. Give this or ``dt``.
        dt: Seconds between rows, for a log with no time column.
        episode: The column that tells runs apart. One named ``episode``, ``run`` or ``trial`` is used by default.
        angles: States that are angles, in radians.
        columns: Names for the columns of a file or an array that has none.
        decimal: ``"."`` or ``","``, where the numbers themselves leave it open.
        time_unit: Of a numeric time column: ``s``, ``ms``, ``us``, ``ns``, ``min``, ``h``, ``d``, or seconds a tick.
        day_first: Whether 01/02/2024 is in February, where the dates themselves leave it open.
        sheet: The name of a workbook's sheet. By default, the one that has the columns.
        disturbances: Columns that act on the plant, and that no filter may steer, such as the weather.
    """
    states, inputs, angles = _texts(states, "states"), _texts(inputs, "inputs"), _texts(angles, "angles")
    steered, inputs = len(inputs), inputs + _texts(disturbances, "disturbances")
    typed = dict(zip(asked := list(dict.fromkeys(states + inputs)), identifiers(asked), strict=True))
    names = check.variables(map(typed.get, states), map(typed.get, inputs))
    if (time is None) == (dt is None):
        raise ScbfError("Give either time (--time), the name of the time column, or dt (--dt), the seconds a row.")
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    _texts([name for name in (time, episode) if name is not None], "time and episode")
    step = None if dt is None else check.positive(dt, "dt")
    columns = None if columns is None else _texts(columns, "columns")
    wanted = states + inputs + (() if time is None else (time,))
    request = Request(wanted, not step, episode, columns, sheet, decimal, time_unit, day_first, [])
    single = isinstance(paths, str | os.PathLike | np.ndarray | Mapping) or hasattr(paths, "columns")
    if not (sources := [paths] if single or not isinstance(paths, Iterable) else list(paths)):
        raise ScbfError("No log was given. Pass a path, or a list of them.")

    counts, parts = Counter[str](), []
    for number, source in enumerate(sources, start=1):
        is_path = isinstance(source, str | os.PathLike)
        with storage.decoding(source if is_path else f"Log {number}", "log"), np.errstate(invalid="ignore"):
            table = read_file(Path(source), request) if is_path else read_array_table(source, request)
            parts.append(cut(table.finish(), len(states), step, request, counts))
    arrays = [np.concatenate(part) for part in zip(*parts, strict=True)] if len(parts) > 1 else parts[0]
    summary = (
        f"Read {counts['rows']:,} rows as {counts['runs']:,} run(s), split at {counts['missing']:,} row(s) with "
        f"missing values, {counts['gaps']:,} gap(s) in time and {counts['restarts']:,} restart(s) of the clock"
        + (f", in {counts['episodes']:,} episode(s)." if counts["episodes"] else ".")
    )
    if not len(arrays[0]):
        cure = "If sensors write their own rows, give time in place of dt." if step else "Check the log."
        raise ScbfError(f"There are too few rows: no two complete ones follow each other. {summary} {cure}")
    renamed = [
        f"{quote(name)} is {each} in formulas." for name, each in typed.items() if each != identifiers([name])[0]
    ]
    periods = {typed.get(name) or identifiers([name])[0]: math.tau for name in angles}
    notes = [summary, *dict.fromkeys(request.notes), *renamed]
    return adopt(
        *arrays,
        states=names[0],
        inputs=names[1][:steered],
        disturbances=names[1][steered:],
        periods=periods,
        notes=notes,
    )


def _texts(values: object, what: str) -> tuple[str, ...]:
    names = check.listed(values, what)
    if not all(isinstance(name, str) for name in names):
        raise ScbfError(f"{what} must be column names, got {quote(values)}.")
    return names
