"""Read a problem's states out of the observations of someone else's environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Keys, check, compile_tape, domain, entries, entry_name, quote, unknown

_NUMERIC = "biuf"


class Observer:
    """A function from one observation to the state, shape (n,), with each periodic state in its range.

    Args:
        formulas: One for each state, in entries such as ``obs[0]``. With none, the observation is the state.
    """

    def __init__(self, formulas: Mapping[str, str] | None, problem: Problem) -> None:
        self.problem = problem
        self.entries = {name: keys for text in (formulas or {}).values() for name, keys in entries(text).items()}
        self.tape = compile_tape(formulas.values(), self.entries) if formulas else None

    def __call__(self, observation: Any) -> Array:
        if self.tape is None:
            return domain(self.problem).wrap(check.floats(observation, "The observation").ravel())
        values = np.empty(len(self.entries))
        for i, keys in enumerate(self.entries.values()):
            value = observation
            for key in keys:
                value = value[key]
            values[i] = value
        return domain(self.problem).wrap(self.tape(values))

    def check(self, observation: Any) -> None:
        """Refuse an observation that does not hold what is to be read from it."""
        for keys in self.entries.values():
            _check_entry(observation, keys)
        n, cure = len(self.problem.states), "Give each state a formula in [environment.states]"
        if self.tape is None and isinstance(observation, Mapping | tuple):
            raise ScbfError(f"The observation is {_described(observation)}. {cure}, as in {_first(observation, ())}.")
        if self.tape is None and (np.size(observation) != n or np.asarray(observation).dtype.kind not in _NUMERIC):
            raise ScbfError(
                f"The observation is {_described(observation)}, but the problem has {n} states. "
                f"{cure}, as in {_first(observation, ())}."
            )


def _check_entry(value: Any, keys: Keys) -> None:
    for depth, key in enumerate(keys):
        if isinstance(value, Mapping):
            if key not in value:
                raise unknown("key", key, map(str, value), f" in {entry_name(keys)}")
        elif not (_has_items(value) and isinstance(key, int) and -len(value) <= key < len(value)):
            raise ScbfError(
                f"There is no {entry_name(keys)}: {entry_name(keys[:depth])} is {_described(value)}. "
                "Check the formula, whose indices count from 0."
            )
        value = value[key]
    if isinstance(value, Mapping) or _has_items(value) or np.asarray(value).dtype.kind not in _NUMERIC:
        raise ScbfError(
            f"{entry_name(keys)} is {_described(value)}. A formula takes single numbers, as in {_first(value, keys)}."
        )


def _has_items(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _described(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a dictionary of {', '.join(map(quote, value))}"
    if isinstance(value, list | tuple):
        return f"a tuple of {len(value)}"
    if np.ndim(value):
        return f"an array of shape {np.shape(value)}"
    return "one number" if np.asarray(value).dtype.kind in _NUMERIC else f"a {type(value).__name__}"


def _first(value: Any, keys: Keys) -> str:
    """The name of the first number in ``value``, which stands at ``keys``."""
    while (isinstance(value, Mapping) or _has_items(value)) and len(value):
        keys = (*keys, next(iter(value)) if isinstance(value, Mapping) else 0)
        value = value[keys[-1]]
    return entry_name(keys)
