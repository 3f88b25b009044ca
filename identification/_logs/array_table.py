"""Read the wanted columns of a data frame, a dictionary of arrays or a NumPy file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import ScbfError
from scbf.core._internal import Array, quote
from .cells import decimal_mark, to_numbers
from .clock import from_clock, from_numbers, is_clock
from .request import Request, Table


def read_array_table(source: Any, request: Request, notes: list[str]) -> Table:
    names, columns = _columns(source, request)
    numeric, episode = request.locate(names)
    wanted = {i: np.asarray(columns[i]) for i in (*numeric, episode) if i is not None}
    wanted = {i: column[:, 0] if column.shape[1:] == (1,) else column for i, column in wanted.items()}
    if len({column.shape for column in wanted.values()}) > 1 or wanted[numeric[0]].ndim != 1:
        shapes = ", ".join(f"{names[i]} {column.shape}" for i, column in wanted.items())
        raise ScbfError(f"Each column must be one-dimensional and of the same length, got {shapes}.")
    values = [_numbers(wanted[i], names[i], request) for i in numeric[: len(request.variables)]]
    if request.time is not None:
        values.append(_seconds(wanted[numeric[-1]], names[numeric[-1]], request, notes))
    return Table(np.column_stack(values), None if episode is None else np.array(_texts(wanted[episode]), dtype=object))


def _columns(source: Any, request: Request) -> tuple[list[str], list[Any]]:
    if isinstance(source, np.ndarray):
        if source.dtype.names:
            return list(source.dtype.names), [source[name] for name in source.dtype.names]
        if request.columns is None or source.shape[1:] != (len(request.columns),):
            raise ScbfError(
                f"The array, of shape {source.shape}, has no column names. Name each with columns= (--columns), "
                "or save the columns by name with np.savez."
            )
        return list(request.columns), list(source.T)
    if isinstance(source, Mapping):
        return [str(name) for name in source], list(source.values())
    if not hasattr(source, "columns"):
        raise ScbfError(f"A log must be a path, a data frame or a dictionary of columns, got {quote(source)}.")
    names, columns = [str(name) for name in source.columns], [source[name] for name in source.columns]
    index = getattr(source, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        if (label := "index" if name is None else str(name)) not in names and index is not None:
            names.append(label)
            columns.append(index.get_level_values(level))
    return names, columns


def _texts(column: NDArray[Any]) -> list[str]:
    return [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in column.tolist()]


def _numbers(column: NDArray[Any], name: str, request: Request) -> Array:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    cells = _texts(column)
    mark = request.decimal or decimal_mark(cells) or (None if "," in "".join(cells) else ".")
    return to_numbers(cells, np.arange(1, len(cells) + 1), name, mark)


def _seconds(column: NDArray[Any], name: str, request: Request, notes: list[str]) -> Array:
    if column.dtype.kind in "Mm":
        known = column[~np.isnat(column)]
        seconds: Array = (column - known[0]) / np.timedelta64(1, "s") if len(known) else np.full(len(column), np.nan)
        return seconds
    if column.dtype.kind in "OSU" and any(map(is_clock, _texts(column[:20]))):
        return from_clock(_texts(column), np.arange(1, len(column) + 1), name)
    return from_numbers(_numbers(column, name, request), name, request.time_unit, notes)
