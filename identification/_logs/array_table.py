"""Read the wanted columns of a data frame, or of arrays by name."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import quote
from .table import Request, Table


def read_array_table(source: Any, request: Request) -> Table:
    if isinstance(source, np.ndarray) and not source.dtype.names:
        if request.columns is None or source.shape[1:] != (len(request.columns),):
            cure = "Name each with columns= (--columns), or save the columns by name."
            raise ScbfError(f"The array, of shape {source.shape}, has no column names. {cure}")
        source = dict(zip(request.columns, source.T, strict=True))
    if not isinstance(source, np.ndarray | Mapping) and not hasattr(source, "columns"):
        raise ScbfError(f"A log must be a path, a data frame or a dictionary of columns, got {quote(source)}.")
    found = list(_columns(source, ""))
    for level, name in enumerate(getattr(getattr(source, "index", None), "names", ())):
        if (label := "index" if name is None else str(name)) not in dict(found):
            found.append((label, source.index.get_level_values(level)))
    table = Table(request, [name for name, _ in found])
    columns: list[Any] = [np.ma.asarray(found[i][1]) for i in table.places]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
        shapes = ", ".join(f"{found[i][0]} {column.shape}" for i, column in zip(table.places, columns, strict=True))
        raise ScbfError(f"Each column must be one-dimensional and of the same length, got {shapes}.")
    _check_indexes([found[i] for i in table.places])
    if request.timed and (time := columns[len(table.names) - 1]).dtype.kind in "Mm" and len(time):
        columns[len(table.names) - 1] = (time - time[(~np.isnat(time)).argmax()]) / np.timedelta64(1, "s")
        table.request = request._replace(time_unit="s")
    numeric = [c.dtype.kind in "biuf" and i < len(table.names) for i, c in enumerate(columns)]
    cells = (
        c.astype(float).filled(np.nan) if numeric[i] else list(map(_text, c.tolist())) for i, c in enumerate(columns)
    )
    table.add(cells, range(1, len(columns[0]) + 1))
    return table


def _check_indexes(columns: list[tuple[str, Any]]) -> None:
    """Rows are paired by position, while pandas pairs those of separate series by label."""
    labelled = [(name, column.index) for name, column in columns if hasattr(column, "iloc")]
    for (first, ours), (second, theirs) in itertools.pairwise(labelled):
        # Row numbers that merely start elsewhere say nothing about time.
        if not ours.equals(theirs) and (ours.dtype.kind not in "iu" or ours.isin(theirs).all()):
            raise ScbfError(
                f"The series {quote(first)} and {quote(second)} have different indexes, so their rows may not belong "
                "together. Align them with pandas.DataFrame(columns), or pass each .to_numpy()."
            )


def _columns(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The fields of a structure are ``log.x``, and the columns of a matrix ``x[0]``, ``x[1]`` and so on."""
    dtype = getattr(value, "dtype", None)
    fields = getattr(dtype, "names", None) or getattr(value, "columns", None)
    if isinstance(value, Mapping) or fields is not None:
        for field, part in value.items() if hasattr(value, "items") else ((key, value[key]) for key in fields or ()):
            yield from _columns(part, f"{name}.{field}" if name else str(field))
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        for i, column in enumerate((value.T if len(value) >= value.shape[1] else value)[:1000]):
            yield name if 1 in value.shape else f"{name}[{i}]", column
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        yield from (column for i, each in enumerate(value[:1000]) for column in _columns(each, f"{name}[{i}]"))
    elif getattr(dtype, "tz", None):
        yield name, value.to_numpy(dtype=f"M8[{dtype.unit}]")  # type: ignore[union-attr]  # in UTC
    elif isinstance(value, list) and value and isinstance(value[0], list | np.ndarray):
        yield from _columns(np.array(value) if len(set(map(np.shape, value))) == 1 else None, name)
    else:
        yield name, value


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
