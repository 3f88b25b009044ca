"""Read the logs of a real machine."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import check, quote, storage, unknown
from .._transitions import Transitions, adopt, shortest
from .angles import period_of
from .array_table import read_array_table
from .clock import to_seconds
from .episodes import doubt_resets
from .files import read_file
from .log import SAMPLE, Log, Request
from .names import identifiers
from .recorded.minari import read_dataset
from .runs import cut
from .units import stated_tick, to_one_unit

_ONE_CLOCK = "Give either time (--time), the name of the time column, or dt (--dt), the seconds a row."
_Names = Iterable[str] | Mapping[str, str]


def read_log(
    paths: Any,
    *,
    states: _Names,
    inputs: _Names,
    time: str | None = None,
    dt: float | None = None,
    episode: str | None = None,
    angles: Iterable[str] | Mapping[str, float | str | None] = (),
    columns: Iterable[str] | None = None,
    decimal: str | None = None,
    time_unit: str | float | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    disturbances: _Names = (),
) -> Transitions:
    """Read logs into transitions. A row's inputs are taken to hold until the next row.

    Files, episodes, gaps and missing values split runs, and the result's ``notes`` count them. Logs that state
    different units are converted to those of the first.

    Args:
        paths: One log or a list of them: text, workbook, MATLAB, HDF5, Parquet or NumPy files, ULogs, ROS bags,
            Minari data sets or their folders, data frames, or dictionaries.
        states, inputs: Column names, or the sensors' in a log with a row for each reading. Letter case, spaces and a
            unit in brackets need not match. A topic's field is ``"/odom.twist.twist.linear.x"``, and an array's entry
            ``"obs[0]"``. ``{"v": column}`` also gives the name to use in formulas.
        time: The column of seconds, or of dates and times. Give this or ``dt``, except for a ULog or a bag, which
            bring their clock. For a bag, ``"arrival"`` sets the headers' stamps aside, and ``"header"`` trusts them.
        dt: Seconds between rows, for a log with no time column.
        episode: The column that numbers runs, or flags their ends. Names such as ``episode`` and ``done`` are found.
        angles: States that are angles. ``{"heading": "deg", "wheel": 4096}`` also gives a unit or a period, for those
            whose labels or wraps do not show it. The rest are in radians.
        columns: Names for the columns of a file or an array that has none.
        decimal: ``"."`` or ``","``, where the numbers themselves leave it open.
        time_unit: Of a numeric time column: ``s``, ``ms``, ``us``, ``ns``, ``min``, ``h``, ``d``, or seconds a tick.
        day_first: Whether 01/02/2024 is in February, where the dates themselves leave it open.
        sheet: The name of a workbook's sheet. By default, the one that has the columns.
        disturbances: Columns that act on the plant, and that no filter may steer, such as the weather.

    **Clocks.** Without ``time_unit``, a column that states a unit (``t_ms``, ``TimeUS``, ``t [10 ms]``) has it, Unix
    nanoseconds and ``rostopic``'s ``%time`` are recognised, and other numbers are seconds. Dates and times of day may
    pass midnight, and day or month first is settled by which keeps the clock's pace. Of several logs, ``time_unit`` is
    for those that state no known unit. The unit is asked for where the column:

    - states an unknown unit or two, starts above 1e11, or has ``tick`` in its name;
    - holds whole numbers with a step over 30 that is no round number of half minutes, unless they are Unix seconds
      with a step under 1,000;
    - holds whole numbers, other than Unix seconds, with a step under 30, and starts above 1,000 or has ``stamp`` in
      its name (both, for a step of 1);
    - lies among the day numbers of a spreadsheet, MATLAB or the Julian calendar, with a step that suits days.

    The dates of an ``.xlsx`` are read to the microsecond, and those of ``.xls`` and ``.xlsb`` to the millisecond. A
    clock that is rounded by over a tenth of its step gets a note.

    **Bursts** are told from gaps by whether the states move further across the pauses, in the first 100,000 rows. Eight
    or more bursts of up to 100 rows at a steady mean rate are spaced evenly, as is a clock of whole seconds, and a
    pause that is never made up splits the run. Other bursts are read as stamped, with a warning. One pause alone is
    always a gap.

    **Angles.** A period is the one given, or else that of the wraps, or else of the unit, or else 2 pi. One that the
    log contradicts is refused. Wraps are found unasked in a state that lies in ``[0, period]`` or
    ``[-period/2, period/2]`` and moves by under a quarter turn a step. Whole numbers and counts are asked about, and a
    span of over 8 turns gets a warning.

    **Episodes.** In a column named as ``episode``, ``run``, ``trial``, ``rollout`` or ``env_id``, each change of label
    starts one, and interleaved ones are sorted out. One named as ``done``, ``terminated``, ``truncated``, ``timeout``,
    ``reset`` or ``episode_start`` holds flags, and the reset is the step beside the flag on which the states leap. If
    they carry on, it is taken for a switch. In HDF5, groups such as ``episode_0`` or ``data/demo_0`` are episodes.

    **ROS stamps.** Arrival times stand in where there is no header, or over 10% of the stamps are unset or stand still.
    If arrivals lie before the first state's stamps or over 1 s after them, as under a simulator, other topics are
    mapped onto that state's clock by its quickest messages. A smaller offset cannot be told from latency. A joint's
    index means the name that first stands there, and follows it through other orders and publishers.

    **Arrays.** Time runs along the longest axis, or the first within an episode. Rows of over 1,000 entries, such as
    images, are passed over. If several HDF5 groups have the dataset named as ``time``, each signal takes its own
    group's. The attributes ``units``, ``scale_factor``, ``add_offset`` and ``_FillValue`` are applied.
    """
    own = {column: name for group in (states, inputs, disturbances) for name, column in _renamed(group).items()}
    states, inputs = _texts(_columns(states), "states"), _texts(_columns(inputs), "inputs")
    given = {name: angles[name] if isinstance(angles, Mapping) else None for name in _texts(angles, "angles")}
    steered, inputs = len(inputs), inputs + _texts(_columns(disturbances), "disturbances")
    typed = dict(zip(asked := list(dict.fromkeys(states + inputs)), identifiers(asked), strict=True))
    typed |= {column: name for column, name in own.items() if name != column}
    names = check.variables(map(typed.get, states), map(typed.get, inputs))
    if time is not None and dt is not None:
        raise ScbfError(_ONE_CLOCK)
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    _texts([name for name in (time, episode) if name is not None], "time and episode")
    step = None if dt is None else check.positive(dt, "dt")
    columns = None if columns is None else _texts(columns, "columns")
    request = Request(states + inputs, len(states), time, episode, columns, sheet, decimal, day_first, [], [])
    single = (
        isinstance(paths, str | os.PathLike | np.ndarray | Mapping) or hasattr(paths, "columns") or _is_minari(paths)
    )
    if not (sources := [paths] if single or not isinstance(paths, Iterable) else list(paths)):
        raise ScbfError("No log was given. Pass a path, or a list of them.")

    counts, parts = Counter[str](), []
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        logs = _load(sources, request, time_unit)
        described = logs[0][1].variables[: len(states)]
        for title, log in logs:
            with storage.decoding(title, "log"):
                if step is None and log.clock is None:
                    raise ScbfError(_ONE_CLOCK)
                parts.append(cut(log, step, request, counts))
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
        f"{quote(name)} is {each} in formulas."
        for name, each in typed.items()
        if each not in (identifiers([name])[0], own.get(name))
    ]
    given = {typed.get(name) or identifiers([name])[0]: period for name, period in given.items()}
    for name in given.keys() - set(names[0]):
        raise unknown("state", name, names[0], " among the angles")
    (x, u, x_next, _), periods = arrays, {}
    with np.errstate(invalid="ignore", over="ignore"):
        for i, (name, column) in enumerate(zip(names[0], described, strict=True)):
            if period := period_of(column, x[:, i], x_next[:, i], name in given, given.get(name), request):
                periods[name] = period
        doubt_resets(x[:SAMPLE], u[:SAMPLE], shortest(x_next[:SAMPLE] - x[:SAMPLE], names[0], periods), request)
    for doubt in dict.fromkeys(request.doubts):
        warnings.warn(doubt, ScbfWarning, stacklevel=2)
    notes = [summary, *dict.fromkeys(request.notes + request.doubts), *renamed]
    return adopt(
        *arrays,
        states=names[0],
        inputs=names[1][:steered],
        disturbances=names[1][steered:],
        periods=periods,
        notes=notes,
    )


def _load(sources: list[Any], request: Request, time_unit: str | float | None) -> list[tuple[str, Log]]:
    """Each log with its title, in seconds and in the units of the first."""
    logs = []
    for number, source in enumerate(sources, start=1):
        is_path = isinstance(source, str | os.PathLike)
        with storage.decoding(title := str(source) if is_path else f"Log {number}", "log"):
            read = read_dataset if _is_minari(source) else read_array_table
            logs.append((title, read_file(Path(source), request) if is_path else read(source, request)))
    filled = [(title, log) for title, log in logs if len(log.variables[0].values)]
    clocks = [(title, log.clock) for title, log in filled if log.clock and not log.dated]
    # One unit cannot be meant for clocks that state different ones. It is then for those that state no known one.
    mixed = len({stated_tick(clock) for _, clock in clocks}) > 1
    for title, clock in clocks:
        with storage.decoding(title, "log"):
            to_seconds(clock, None if mixed and isinstance(stated_tick(clock), float) else time_unit, request.notes)
    for i in range(len(request.variables) if filled else 0):
        to_one_unit([(title, log.variables[i]) for title, log in filled], request.notes)
    return logs


def _is_minari(source: object) -> bool:
    return hasattr(source, "iterate_episodes")


def _renamed(names: _Names) -> Mapping[str, str]:
    """``{name in formulas: column}``, if the names are given so. A problem's ranges by name are not."""
    return names if isinstance(names, Mapping) and all(isinstance(each, str) for each in names.values()) else {}


def _columns(names: _Names) -> Iterable[str]:
    return list(_renamed(names).values()) or names


def _texts(values: object, what: str) -> tuple[str, ...]:
    names = check.listed(values, what)
    if not all(isinstance(name, str) for name in names):
        raise ScbfError(f"{what} must be column names, got {quote(values)}.")
    return names
