"""Checks that turn a user's arguments into plain values, or say what is wrong with them."""

import keyword
import math
import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scbf.core._errors import ScbfError, quote
from scbf.core._support import limits

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
_PLAIN = frozenset({float, int, np.float64, np.float32, np.ndarray})


def number(value: object, what: str) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = math.nan if np.ma.is_masked(value) else value.item()
    size = value.item() if isinstance(value, np.generic) else value  # the bounds would overflow a float32
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and -(10**300) < cast(float, size) < 10**300:
        return float(value)
    raise ScbfError(f"{what} must be a finite number, got {quote(value)}.")


def positive(value: object, what: str) -> float:
    """A finite number above zero."""
    result = number(value, what)
    if result <= 0:
        raise ScbfError(f"{what} must be above 0, got {result:g}.")
    return result


def probability(value: object, what: str) -> float:
    """A number strictly between 0 and 1."""
    result = number(value, what)
    if not 0 < result < 1:
        raise ScbfError(f"{what} must lie strictly between 0 and 1, got {result:g}. Write 1% as 0.01.")
    return result


def count(value: object, what: str, least: int = 1, most: float = math.inf) -> int:
    """A whole number in a range."""
    result = number(value, what)
    if result != int(result) or result < least:
        raise ScbfError(f"{what} must be a whole number of at least {least}, got {quote(value)}.")
    if result > most:
        raise ScbfError(f"{what} is {result:,.0f}, and the limit is {most:,.0f}. Use a smaller one.")
    return int(result)


def generator(seed: object) -> np.random.Generator:
    """A random generator from ``None``, a whole number or another generator."""
    if seed is None or isinstance(seed, np.random.Generator) or (isinstance(seed, int) and seed >= 0):
        return np.random.default_rng(seed)
    return np.random.default_rng(count(seed, "seed", least=0))


def listed(values: object, what: str) -> tuple[Any, ...]:
    """The items of a list. A lone string counts as a list of one."""
    if isinstance(values, str):
        return (values,)
    if not isinstance(values, Iterable):
        raise ScbfError(f"{what} must be a list, got {quote(values)}.")
    return tuple(values)


def variables(states: object, inputs: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Names of states and inputs, each usable in an expression and none used twice."""
    groups = listed(states, "states"), listed(inputs, "inputs")
    first = _names(groups[0], "state", 1, ())
    return first, _names(groups[1], "input", 1, first)


def disturbances(names: object, taken: Sequence[str], kind: str = "disturbance") -> tuple[str, ...]:
    """Names of disturbances or the like, if there are any, that differ from those ``taken`` by states and inputs."""
    return _names(listed(() if names is None else names, f"{kind}s"), kind, 0, taken)


def _names(names: Sequence[object], kind: str, least: int, taken: Sequence[str]) -> tuple[str, ...]:
    if not least <= len(names) <= limits.VARIABLES:
        raise ScbfError(f"Give between {least} and {limits.VARIABLES} {kind}s, got {len(names)}.")
    seen = {unicodedata.normalize("NFKC", name) for name in taken}
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ScbfError(
                f"{quote(name)} cannot name a {kind}. Use letters, digits and underscores, "
                "starting with a letter, and no Python keyword."
            )
        if (normal := unicodedata.normalize("NFKC", name)) in seen:
            raise ScbfError(f"The name {name!r} is used twice. Give each state, input and disturbance its own.")
        seen.add(normal)
    return tuple(map(str, names))


def floats(values: ArrayLike, what: str) -> Array:
    """A new, writable, C-ordered float64 array, which is the one layout that kernels are compiled for.

    A masked cell becomes NaN.
    """
    try:
        return np.array(values if type(values) is np.ndarray else _unmasked(values), dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ScbfError(f"{what} must be an array of numbers, got {quote(values)}.") from error


def _unmasked(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if isinstance(values, list | tuple) and not _PLAIN.issuperset(map(type, values)):
        return [_unmasked(item) for item in values]
    return values


def vectors(values: ArrayLike, names: Sequence[str], what: str) -> Array:
    """An array whose last axis has one entry for each name."""
    array = floats(values, what)
    if array.ndim == 0 and len(names) == 1:
        return array.reshape(1)
    if array.ndim == 0 or array.shape[-1] != len(names):
        raise ScbfError(
            f"{what} has shape {array.shape}, but its last axis must hold {len(names)}: {', '.join(names)}."
        )
    return array


def finite(array: Array, what: str) -> Array:
    """The array, if it holds no NaN or infinity."""
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ScbfError(
            f"{what} holds NaN or infinity at index {where}, or is masked there. Check the sensor or the simulator."
        )
    return array
