"""Read the wanted columns of a data frame, or of arrays by name."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import quote
from .log import Columns, Log, Request
from .names import matches
from .readings import TOP_ROWS, find_layout, merge, spread
from .table import Table


def read_array_table(source: Any, request: Request) -> Log:
    if isinstance(source, np.ndarray) and not source.dtype.names:
        if request.columns is None or source.shape[1:] != (len(request.columns),):
            cure = "Name each with columns= (--columns), or save the columns by name."
            raise ScbfError(f"The array, of shape {source.shape}, has no column names. {cure}")
        source = dict(zip(request.columns, source.T, strict=True))
    if not isinstance(source, np.ndarray | Mapping) and not hasattr(source, "columns"):
        raise ScbfError(f"A log must be a path, a data frame or a dictionary of columns, got {quote(source)}.")
    found = list(flatten(source, ""))
    for level, name in enumerate(getattr(getattr(source, "index", None), "names", ())):
        if (label := "index" if name is None else str(name)) not in dict(found):
            found.append((label, source.index.get_level_values(level)))
    return read_columns(found, request)


def read_columns(found: Columns, request: Request) -> Log:
    """A log from named arrays of any type, wide or long."""
    if not all(matches(name, [name for name, _ in found]) for name in request.variables):
        rows = max((len(column) for _, column in found if _is_column(column)), default=0)
        arrays = [(name, np.ma.asarray(column)) for name, column in found if _is_column(column) and len(column) == rows]
        top = [list(map(_text, column[:TOP_ROWS].tolist())) for _, column in arrays]
        if layout := find_layout([name for name, _ in arrays], top, request):
            return read_readings(arrays, layout, range(1, rows + 1), request)
    return _read_wide(found, request)


def read_readings(
    found: Columns, layout: tuple[int, int], lines: Sequence[int], request: Request, point: bool = True
) -> Log:
    """A long-format log, whose sensors and values are in the columns ``layout``."""
    found, kept, sensors = spread(found, layout, request)
    return merge(_read_wide(found, request, np.compress(kept, lines).tolist(), point), sensors)


def _read_wide(found: Columns, request: Request, lines: Sequence[int] = (), point: bool = True) -> Log:
    wanted = {i for name in request.wanted for i in matches(name, [name for name, _ in found])}
    rows = [len(found[i][1]) for i in wanted if _is_column(found[i][1])]
    if len(wanted) >= len(request.wanted):  # a setting named run or timeout is no column
        found = [(n, c) for i, (n, c) in enumerate(found) if i in wanted or (_is_column(c) and len(c) in rows)]
    table, time = Table(request, [name for name, _ in found], point), len(request.variables)
    columns: list[Any] = [np.ma.asarray(found[i][1]) for i in table.places]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        shapes = ", ".join(f"{found[i][0]} {column.shape}" for i, column in zip(table.places, columns, strict=True))
        raise ScbfError(f"Each column must be one-dimensional and of the same length, got {shapes}.")
    _check_indexes([found[i] for i in table.places])
    if dated := request.time is not None and columns[time].dtype.kind in "Mm" and len(columns[time]) > 0:
        columns[time] = (columns[time] - columns[time][(~np.isnat(columns[time])).argmax()]) / np.timedelta64(1, "s")
    numeric = [c.dtype.kind in "biuf" and i not in table.episodes for i, c in zip(table.places, columns, strict=True)]
    cells = (
        c.astype(float).filled(np.nan) if numeric[i] else list(map(_text, c.tolist())) for i, c in enumerate(columns)
    )
    table.add(cells, lines or range(1, len(columns[0]) + 1))
    log = table.finish()
    log.dated |= dated
    return log


def _is_column(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or len(getattr(value, "shape", ())) == 1


def _check_indexes(columns: Columns) -> None:
    """Rows are paired by position, while pandas pairs those of separate series by label."""
    labelled = [(name, column.index) for name, column in columns if hasattr(column, "iloc")]
    for (first, ours), (second, theirs) in itertools.pairwise(labelled):
        # Row numbers that merely start elsewhere say nothing about time.
        if not ours.equals(theirs) and (ours.dtype.kind not in "iu" or ours.isin(theirs).all()):
            raise ScbfError(
                f"The series {quote(first)} and {quote(second)} have different indexes, so their rows may not belong "
                "together. Align them with pandas.DataFrame(columns), or pass each .to_numpy()."
            )


def flatten(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The fields of a structure are ``log.x``, and the columns of a matrix ``x[0]``, ``x[1]`` and so on."""
    dtype = getattr(value, "dtype", None)
    fields = getattr(dtype, "names", None) or getattr(value, "columns", None)
    if isinstance(value, Mapping) or fields is not None:
        for field, part in value.items() if hasattr(value, "items") else ((key, value[key]) for key in fields or ()):
            yield from flatten(part, f"{name}.{field}" if name else str(field))
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        for i, column in enumerate((value.T if len(value) >= value.shape[1] else value)[:1000]):
            yield name if 1 in value.shape else f"{name}[{i}]", column
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        yield from (column for i, each in enumerate(value[:1000]) for column in flatten(each, f"{name}[{i}]"))
    elif getattr(dtype, "tz", None):
        yield name, value.to_numpy(dtype=f"M8[{dtype.unit}]")  # type: ignore[union-attr]  # in UTC
    elif isinstance(value, list) and value and isinstance(value[0], list | np.ndarray):
        yield from flatten(np.array(value) if len(set(map(np.shape, value))) == 1 else None, name)
    else:
        yield name, value


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else "" if cell is None else str(cell)
