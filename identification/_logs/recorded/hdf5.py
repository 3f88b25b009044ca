"""HDF5, and so MATLAB 7.3, NetCDF-4, D4RL and Minari's own files, by h5py."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, require
from ..array_table import read_columns
from ..clock import to_seconds
from ..log import Column, Log, Request, check_size
from ..names import is_episode, is_flag, is_time
from ..units import labels_of
from .arrays import Entry, Episode, describe_episodes, entries, read_episodes
from .catalogue import Summary, candidates, choose, in_order, shown, spelling, summarise
from .topics import merge

_EPISODE = r"(?i)(episode|ep|demo|traj(ectory)?|rollout|run|trial)[ _-]?\d+"
_DEPTH, _CELLS = 16, 1000
"""How deep groups, and how far MATLAB's cells and arrays of structures, are followed."""


class _Array(NamedTuple):
    """A dataset, or one field of a table, or one column of a pandas frame."""

    dataset: Any
    part: str | int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        shape: tuple[int, ...] = self.dataset.shape
        return shape[:1] if isinstance(self.part, int) else shape + self.dtype.shape

    @property
    def dtype(self) -> Any:
        return self.dataset.dtype[self.part] if isinstance(self.part, str) else self.dataset.dtype

    def load(self, place: tuple[int | slice, ...] = ()) -> Any:
        """With NetCDF's fill value and scale applied."""
        dataset, attrs, rank = self.dataset, self.dataset.attrs, self.dataset.ndim
        check_size(8 * max(dataset.shape) if place else 8 * dataset.size)
        if isinstance(self.part, int):
            return dataset[:, self.part]
        values = (dataset if self.part is None else dataset.fields(self.part))[place[:rank]][(..., *place[rank:])]
        if "_FillValue" in attrs:
            values = np.where(values == attrs["_FillValue"], np.nan, values)
        if "scale_factor" in attrs or "add_offset" in attrs:
            values = values.astype(float) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
        return values

    @property
    def units(self) -> tuple[str, ...]:
        return labels_of("", [_text(self.dataset, key) for key in ("units", "unit", "Units", "Unit")])


def read(path: Path, request: Request) -> Log:
    with _opened(path) as file:
        groups = _episodes(file)
        # A name such as run_2.x picks one episode.
        if groups and not any(re.search(rf"(^|_){_EPISODE[4:]}_", spelling(name)) for name in request.variables):
            return read_episodes(*_as_episodes(file, groups), request)
        arrays = dict(_walk(file, "", set()))
        known = _entries(arrays, request.columns)
        others = {name: entry.others for name, entry in known.items()}

        def load(name: str) -> Any:
            return arrays[known[name].array].load(known[name].place)

        count = len(request.variables)
        clocks = candidates(request.time, others) if request.time is not None else []
        if len(clocks) > 1:  # each group has its own
            names = choose([*request.variables, *request.wanted[count + 1 :]], others)
            if strays := [name for name in names if not _clock_of(name, clocks)]:
                raise ScbfError(f"No clock is in the group of {shown(strays)}. Give one in full: {shown(clocks[:5])}.")
            clocks = [_clock_of(name, clocks) for name in names]
        if len(set(clocks)) > 1:
            log = merge(names, [_timed(n, load(c), load(n)) for n, c in zip(names, clocks, strict=True)], [], request)
            if len({arrays[known[clock].array].units for clock in clocks}) > 1:
                raise ScbfError(f"The clocks {shown(dict.fromkeys(clocks))} state different units. Convert them.")
            names, log.dated = [*names[:count], clocks[0]], False
        else:
            names = choose([*request.variables, *clocks[:1], *request.wanted[count + len(clocks[:1]) :]], others)
            time, episode = names[count] if request.time else None, names[-1] if request.episode else None
            marks = [name for name in known if name not in names and (is_flag(name) or is_episode(name))]
            columns = [(name, load(name)) for name in names + marks]
            log = read_columns(columns, request._replace(variables=tuple(names[:count]), time=time, episode=episode))
        for column, name in zip(log.columns, names[: len(request.names)], strict=False):
            column.name, column.labels = name, column.labels + arrays[known[name].array].units
        return log


def describe(path: Path, time: str | None) -> list[Summary]:
    with _opened(path) as file:
        if groups := _episodes(file):
            return describe_episodes(*_as_episodes(file, groups))
        arrays = {name: each for name, each in _walk(file, "", set()) if each.dtype.base.kind in "biuf"}
        known = _entries(arrays, None)

        def column(name: str) -> Column:
            array = arrays[known[name].array]
            return Column(name, array.load(known[name].place).astype(float), array.units)

        others, clocks, found = {name: entry.others for name, entry in known.items()}, {}, []
        for name in filter(is_time, known) if time is None else candidates(time, others) or choose([time], others):
            with contextlib.suppress(ScbfError):  # a clock of no known unit gives no rate
                to_seconds(clock := column(name), None, [])
                clocks[name] = clock.values
        for each in map(column, known):
            own = _clock_of(each.name, [name for name in clocks if len(clocks[name]) == len(each.values)])
            found.append(summarise(each.name, each.values, clocks[own] if own else None))
        return found


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", "An HDF5 or MATLAB 7.3 file")
    with h5py.File(path, "r", locking="best-effort") as file:
        try:
            yield file
        except OSError as error:
            if re.search("plugin|required filter|open directory", str(error)):
                raise ScbfError("It is HDF5, packed by a filter that h5py lacks. Save it with gzip.") from None
            raise


def _walk(node: Any, name: str, seen: set[Any], depth: int = 0) -> Iterator[tuple[str, _Array]]:
    """The arrays within the file. Links to other files, and data that are kept in them, are not followed."""
    import h5py

    kind = _text(node, "MATLAB_class")
    if (
        depth > _DEPTH
        or kind == "char"
        or any(f"MATLAB_{k}" in node.attrs for k in ("empty", "sparse", "object_decode"))
    ):
        return
    if isinstance(node, h5py.Group) and node.id not in seen:
        seen.add(node.id)
        prefix = f"{name}." if name else ""
        for key in in_order(key for key in node if not key.startswith("#")):
            if (child := _child(node, key)) is None:
                continue
            if (
                kind == "struct"
                and getattr(child, "dtype", None) == h5py.ref_dtype
                and "MATLAB_class" not in child.attrs
            ):
                for i, each in enumerate(_cells(child)):  # an array of structures is stored field by field
                    yield from _walk(each, f"{name}[{i}].{key}", seen, depth + 1)
            elif "pandas_type" in node.attrs and (block := re.fullmatch(r"(block\d+)_values", key)):
                for i, column in enumerate(_child(node, f"{block[1]}_items")[:_CELLS].astype("S")):
                    yield from [(prefix + column.decode(errors="replace"), _Array(child, i))] * (child.ndim == 2)
            elif "pandas_type" not in node.attrs or key in ("table", "values", "index"):
                yield from _walk(child, prefix + key, seen, depth + 1)
            elif key == "axis1":
                index = _text(child, "name")
                yield prefix + (index if index.isidentifier() else "index"), _Array(child)
    elif isinstance(node, h5py.Dataset) and node.shape and node.size:
        if kind == "cell":
            for i, each in enumerate(_cells(node)):
                yield from _walk(each, f"{name}[{i}]", seen, depth + 1)
        else:
            for field in node.dtype.names or (None,):
                array = _Array(node, field)
                if array.dtype.base.kind in "biufS" or h5py.check_string_dtype(array.dtype):
                    yield name if field is None else f"{name}.{field}", array


def _child(group: Any, key: str) -> Any:
    import h5py

    child = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
    return None if isinstance(child, h5py.Dataset) and (child.is_virtual or child.external) else child


def _cells(references: Any) -> list[Any]:
    cells = [references.file[each] for each in references[()].ravel()] if references.size <= _CELLS else []
    return [each for each in cells if not (getattr(each, "is_virtual", False) or getattr(each, "external", None))]


def _text(node: Any, attribute: str) -> str:
    value = node.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _entries(arrays: dict[str, _Array], columns: tuple[str, ...] | None) -> dict[str, Entry]:
    """Time runs along an array's longest axis. MATLAB stores its axes in reverse."""
    known: dict[str, Entry] = {}
    for name, array in arrays.items():
        shape, is_matlab = array.shape, "MATLAB_class" in array.dataset.attrs
        axis = len(shape) - 1 - int(np.argmax(shape[::-1])) if is_matlab else int(np.argmax(shape))
        found = dict(entries(name, shape, axis, is_matlab))
        if columns and len(found) == len(columns) and columns[0] not in known:
            found = {column: entry._replace(others=[]) for column, entry in zip(columns, found.values(), strict=True)}
        known |= found
    if not known:
        raise ScbfError("It holds no arrays. Only MATLAB reads its tables and other objects, so use writetable.")
    return known


def _clock_of(name: str, clocks: list[str]) -> str:
    """That of the innermost group around a signal, if there is one."""
    around = [clock for clock in clocks if name.startswith("".join(clock.rpartition(".")[:2]))]
    return max(around, key=lambda clock: clock.count("."), default="")


def _timed(name: str, time: Any, values: Any) -> tuple[Array, Array]:
    if len(time) != len(values) or not (time[1:] >= time[:-1]).all():
        raise ScbfError(f"The clock beside {shown([name])} must have a row for each value, and never go back.")
    return time.astype(float), values.astype(float)


def _episodes(file: Any) -> list[str]:
    """The paths of groups such as Minari's ``episode_0`` and robomimic's ``data/demo_0``."""
    for parent in (file, _child(file, "data")):
        keys = in_order(key for key in parent if re.fullmatch(_EPISODE, key)) if hasattr(parent, "keys") else []
        if keys and hasattr(first := _child(parent, keys[0]), "keys") and "MATLAB_class" not in first.attrs:
            return [f"{parent.name.rstrip('/')}/{key}" for key in keys if _child(parent, key) is not None]
    return []


def _as_episodes(file: Any, groups: list[str]) -> tuple[dict[str, tuple[int, ...]], Iterator[Episode]]:
    first = {name: each for name, each in _walk(file[groups[0]], "", set()) if each.dtype.base.kind in "biuf"}
    paths = {name: each.dataset.name.removeprefix(f"{groups[0]}/").split("/") for name, each in first.items()}

    def load(group: Any, name: str) -> Any:
        for key in paths.get(name, ()):
            if (group := _child(group, key)) is None:
                return None
        return _Array(group, first[name].part).load() if name in paths else None

    return {name: each.shape for name, each in first.items()}, (functools.partial(load, file[g]) for g in groups)
