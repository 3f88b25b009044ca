"""Signals that are entries of arrays, in one table or in one for each episode. An array is read only if asked for."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array
from ..log import Column, Log, Request, check_size
from .catalogue import Summary, choose, shown, summarise

_WIDEST = 1000
"""A row with more entries than this is an image or the like, and has no signals."""
_SHORT = {"observations": "obs", "actions": "action", "rewards": "reward", "infos": "info"}
_OTHERWISE = {
    "obs": ("observations", "observation"),
    "action": ("actions", "act"),
    "info": ("infos",),
    "reward": ("rewards",),
}
_ENDS = ("terminations", "truncations")

Episode = Callable[[str], Any]
"""Gives the array under a name, or None. Time is its first axis."""


class Entry(NamedTuple):
    array: str
    place: tuple[int | slice, ...]
    others: list[str]  # names that also mean it


def entries(name: str, shape: tuple[int, ...], axis: int = 0, backwards: bool = False) -> Iterator[tuple[str, Entry]]:
    """``x[0]``, ``x[1]`` and so on. A lone entry is ``x`` too, and leading groups may be left out."""
    sizes = [1 if k == axis else size for k, size in enumerate(shape)]
    tails = [name, *(name[dot.end() :] for dot in re.finditer(r"\.", name))]
    for place in itertools.product(*map(range, sizes)) if shape and math.prod(sizes) <= _WIDEST else ():
        brackets = [f"[{i}]" for i, size in zip(place, sizes, strict=True) if size > 1]
        suffix = "".join(brackets[::-1] if backwards else brackets)
        others = [tail + each for tail in tails for each in ([suffix] if suffix else ["", "[0]"])]
        yield name + suffix, Entry(name, tuple(slice(None) if k == axis else i for k, i in enumerate(place)), others)


def read_episodes(shapes: Mapping[str, tuple[int, ...]], episodes: Iterable[Episode], request: Request) -> Log:
    """``shapes`` are those of the first episode's arrays. States may have one more row than inputs: the last."""
    known = _episode_entries(shapes)
    names = choose(request.names, {name: entry.others for name, entry in known.items()})
    chosen, inputs = [known[name] for name in names], range(request.states, len(request.variables))
    tables, follows, rows, discrete = [], [], 0, set[int]()
    for number, episode in enumerate(episodes):
        arrays = {name: episode(name) for name in {entry.array for entry in chosen}}
        if lacking := [name for name, array in arrays.items() if array is None]:
            raise ScbfError(f"Episode {number} has no {shown(lacking)}. Choose signals that every episode has.")
        columns = [arrays[entry.array][entry.place] for entry in chosen]
        length = max(map(len, columns))
        if any(len(column) < length - (i in inputs) for i, column in enumerate(columns)):
            lengths = ", ".join(f"{name} {len(column)}" for name, column in zip(names, columns, strict=True))
            raise ScbfError(f"In episode {number} the lengths differ: {lengths}. Only an input may lack the last row.")
        if length > 1:
            check_size(8 * len(names) * (rows := rows + length))
            discrete.update(i for i in inputs if columns[i].dtype.kind in "iub")
            tables.append(np.array([np.r_[column, column[-1:]][:length] for column in columns], dtype=float))
            follows.append(_follows(episode, length))
    if not tables:
        raise ScbfError("It has no episode with a step. Check the data set.")
    found = [Column(name, np.concatenate([table[i] for table in tables])) for i, name in enumerate(names)]
    for column in (found[i] for i in sorted(discrete)):
        request.notes.append(
            f"{shown([column.name])} is discrete, from {column.values.min():g} to {column.values.max():g}. The input "
            "is that number, so a problem's choices must be those numbers."
        )
    clock = None if request.time is None else found.pop()
    return Log(found, clock, [], [], same=np.concatenate(follows)[:-1])


def describe_episodes(shapes: Mapping[str, tuple[int, ...]], episodes: Iterable[Episode]) -> list[Summary]:
    known = _episode_entries(shapes)
    totals: dict[str, Array] = {}
    for episode in episodes:
        for name in {entry.array for entry in known.values()}:
            if (array := episode(name)) is not None and len(array):
                array = np.where(finite := np.isfinite(array), array, np.nan)
                count, low, high = totals.get(name, (0, np.nan, np.nan))
                ends = np.fmin(low, np.fmin.reduce(array)), np.fmax(high, np.fmax.reduce(array))
                totals[name] = np.array([count + finite.sum(axis=0), *ends])
    columns = {name: totals[entry.array][entry.place] for name, entry in known.items() if entry.array in totals}
    return [summarise(name, each[1:])._replace(readings=int(each[0])) for name, each in columns.items()]


def _episode_entries(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Entry]:
    """Under the names that Gymnasium's users know: ``obs[0]``, ``obs.speed``, ``action``."""
    found = {}
    for array, shape in shapes.items():
        root, dot, rest = array.partition(".")
        root = _SHORT.get(root, root)
        for name, entry in entries(root + dot + re.sub(r"(?<![^.])_index_(?=\d)", "", rest), shape):
            full = [other.removeprefix(root) for other in entry.others if re.match(rf"{re.escape(root)}\b", other)]
            others = entry.others + [word + each for word in _OTHERWISE.get(root, ()) for each in full]
            found[name] = Entry(array, entry.place, others)
    return found


def _follows(episode: Episode, rows: int) -> Any:
    """Whether each row leads to the next. Where an end is flagged early, a reset may lie on that step or the next."""
    follows = np.arange(rows) < rows - 1
    for flags in (flags for name in _ENDS if (flags := episode(name)) is not None):
        early = np.flatnonzero(np.ravel(flags)[: rows - 2])
        follows[early] = follows[early + 1] = False
    return follows
