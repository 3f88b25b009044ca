"""The numbers in an observation and in an ``info``, each under a name that a formula can use."""

import keyword
import numbers
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from scbf.core._errors import ScbfError, quote
from scbf.core._formulas.syntax import Keys
from scbf.core._support import limits

_OF_VECTORS = ("final_obs", "final_info")


def parts(space: gym.Space[Any], keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """Each array of an observation, after the path to it."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        for key, part in space.spaces.items() if isinstance(space, gym.spaces.Dict) else enumerate(space.spaces):
            yield from parts(part, (*keys, key))
    else:
        yield keys, space


def of_observation(space: gym.Space[Any]) -> dict[str, Keys]:
    """In the space's order. ``obs[2]`` is called ``obs_2``, ``obs['speed']`` ``speed``, and ``obs['q'][0]`` ``q_0``."""
    arrays = list(parts(space))
    if any(part.shape is None for _, part in arrays):
        raise ScbfError(f"The observation must consist of arrays of numbers, but its space is {quote(space)}.")
    if (size := sum(int(np.prod(part.shape)) for _, part in arrays)) > limits.VARIABLES:
        raise ScbfError(
            f"The observation has {size:,} numbers, and the limit is {limits.VARIABLES}. "
            "Write a Problem, and pick its states with state=."
        )
    found: dict[str, Keys] = {}
    for keys, part in arrays:
        for index in np.ndindex(part.shape):
            shown = keys if keys and np.prod(part.shape) == 1 else (*keys, *index)
            found[_name(shown if keys and isinstance(keys[0], str) else ("obs", *shown), found)] = (*keys, *index)
    return found


def of_info(info: Mapping[str, Any], row: int | None, taken: Collection[str]) -> dict[str, Keys]:
    """Those of one environment, which is ``row`` of a vector's. No name is one of those ``taken``."""
    found: dict[str, Keys] = {}
    for keys, value in _values(info, row, ()):
        for index in np.ndindex(value.shape):
            shown = keys if value.size == 1 else (*keys, *index)
            found[_name(("info", *shown) if _name(shown, ()) in taken else shown, {*taken, *found})] = (*keys, *index)
    return found


def look_up(info: Mapping[str, Any], keys: Keys, row: int | None) -> float | None:
    """``None`` if it is not there, or is no number."""
    value: Any = info
    try:
        for key in keys:
            value = _of_row(value, key, row) if isinstance(value, Mapping) else value[key]
        return float(value)
    except (LookupError, TypeError, ValueError):
        return None


def _of_row(info: Mapping[Any, Any], key: Any, row: int | None) -> Any:
    """A vector's info has an array, or a dictionary of them, under each key, and a mask beside it."""
    value = info[key]
    if row is not None and (mask := info.get(f"_{key}")) is not None and not mask[row]:
        raise KeyError(key)
    return value if row is None or isinstance(value, Mapping) else value[row]


def _values(info: Mapping[Any, Any], row: int | None, keys: Keys) -> Iterator[tuple[Keys, Any]]:
    for key in info:
        of_vector = row is not None and (key in _OF_VECTORS or (str(key).startswith("_") and str(key)[1:] in info))
        try:
            value = None if of_vector else _of_row(info, key, row)
            if isinstance(value, Mapping):
                yield from _values(value, row, (*keys, key))
            elif isinstance(value, numbers.Real | np.bool_ | np.ndarray | list | tuple):
                array = np.asarray(value)
                if array.dtype.kind in "biuf" and array.size <= limits.VARIABLES:
                    yield (*keys, key), array
        except (LookupError, TypeError, ValueError):  # it is another environment's, or no array
            continue


def _name(keys: Keys, taken: Collection[str]) -> str:
    name = re.sub(r"\W", "_", "_".join(map(str, keys)))
    name = name if name.isidentifier() else f"_{name}"
    while keyword.iskeyword(name) or name in taken:
        name += "_"
    return name
