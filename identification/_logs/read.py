"""Read the logs of a real machine."""

import math
import os
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import caps, check, quote, storage, unknown
from .._transitions import Transitions
from .array_table import read_array_table
from .names import identifier
from .request import Request, Table
from .runs import cut
from .text_table import read_text_table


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
    time_unit: str | None = None,
) -> Transitions:
    """Read logs into transitions. A row's inputs are taken to hold until the next row.

    Files, episodes, gaps and missing values split runs, and the result's ``notes`` count them.

    Args:
        paths: One log or a list of them: CSV, TSV, ``.npy`` or ``.npz`` files, data frames, or dictionaries of columns.
        states, inputs: Column names. Letter case, spaces and a unit in brackets need not match.
        time: The column of seconds, or of dates and times. Give this or ``dt``.
        dt: Seconds between rows, for a log with no time column.
        episode: The column that tells runs apart. One named ``episode``, ``run`` or ``trial`` is used by default.
        angles: States that are angles, in radians.
        columns: Names for the columns of a file or an array that has none.
        decimal: ``"."`` or ``","``, where the numbers themselves leave it open.
        time_unit: Of a numeric time column: ``s``, ``ms``, ``us``, ``ns``, ``min``, ``h`` or ``d``.
    """
    states, inputs, angles = _texts(states, "states"), _texts(inputs, "inputs"), _texts(angles, "angles")
    names = check.variables(map(identifier, states), map(identifier, inputs))
    if (time is None) == (dt is None):
        raise ScbfError("Give either time (--time), the name of the time column, or dt (--dt), the seconds a row.")
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    _texts([name for name in (time, episode) if name is not None], "time and episode")
    step = None if dt is None else check.positive(dt, "dt")
    request = Request(
        states + inputs, time, episode, None if columns is None else _texts(columns, "columns"), decimal, time_unit
    )
    single = (
        isinstance(paths, str | os.PathLike | np.ndarray | dict)
        or hasattr(paths, "columns")
        or not isinstance(paths, Iterable)
    )
    sources = [paths] if single else list(paths)
    if not sources:
        raise ScbfError("No log was given. Pass a path, or a list of them.")

    notes: list[str] = []
    counts: Counter[str] = Counter()
    parts = []
    for number, source in enumerate(sources, start=1):
        with storage.decoding(source if isinstance(source, str | os.PathLike) else f"Log {number}", "log"):
            table = _read(source, request, notes)
            if len(table.values) and (empty := np.flatnonzero(~np.isfinite(table.values).any(axis=0))).size:
                raise ScbfError(f"The column {quote(request.names[empty[0]])} holds no value. Choose another.")
            parts.append(cut(table, step, counts))
    first, last, steps = (np.concatenate(part) for part in zip(*parts, strict=True))
    summary = (
        f"Read {counts['rows']:,} rows as {counts['runs']:,} run(s), split at {counts['missing']:,} row(s) with "
        f"missing values, {counts['gaps']:,} gap(s) in time and {counts['restarts']:,} restart(s) of the clock"
        + (f", in {counts['episodes']:,} episode(s)." if counts["episodes"] else ".")
    )
    if not len(steps):
        raise ScbfError(f"There are too few rows: no two complete ones follow each other. {summary} Check the log.")
    n, m = len(states), len(inputs)
    return Transitions(
        first[:, :n], first[:, n : n + m], last[:, :n], dt=steps, states=names[0], inputs=names[1],
        periods={identifier(name): math.tau for name in angles}, notes=[summary, *dict.fromkeys(notes)],
    )  # fmt: skip


def _texts(values: object, what: str) -> tuple[str, ...]:
    names = check.listed(values, what)
    if not all(isinstance(name, str) for name in names):
        raise ScbfError(f"{what} must be column names, got {quote(values)}.")
    return names


def _read(source: Any, request: Request, notes: list[str]) -> Table:
    if not isinstance(source, str | os.PathLike):
        return read_array_table(source, request, notes)
    file = storage.readable(source, caps.DATA_FILE_BYTES)
    if file.suffix.lower() not in (".npy", ".npz"):
        return read_text_table(file, request, notes)
    arrays = storage.read_arrays(file)
    return read_array_table(next(iter(arrays.values())) if len(arrays) == 1 else arrays, request, notes)
