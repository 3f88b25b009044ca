"""Where a simulation's obstacles, walls and limits stand."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._plant.domain import draw_in
from scbf.core._plant.parameters import Parameters, stacked
from scbf.core._support import checks, limits
from scbf.core._support.checks import Array, Flags

Layout = int | Mapping[str, ArrayLike] | Callable[[Array, np.random.Generator], Mapping[str, ArrayLike]] | None
"""How many entries to scatter, their values, or a function that gives those from a start (n,) and a generator."""
Values = dict[str, Array]

_SCATTERED = 4
"""Entries of each kind by default. A parameter that stands alone is taken for a limit, and gets one."""
_CLEAR = 0.1
"""The clearance that a scattered entry leaves the start, in half-widths of the box, if its ranges allow."""
_CANDIDATES = 64
"""Drawn for each entry that is kept."""


class Layouts:
    """The parameters' values in a batch of episodes. Each change makes new ``values`` and a new ``array``.

    Attributes:
        each: For each episode, a number or a vector by name.
        values: By name, as a filter takes them with a batch of states.
        array: Shape (batch, entries, parameters).
    """

    def __init__(self, parameters: Parameters, count: int, layout: Layout = None) -> None:
        self.parameters, self.layout = parameters, layout
        self.each: list[Values] = [{}] * count
        self.values: Values = {}
        self.array = parameters.none(count)

    def reset(self, x: Array, rng: np.random.Generator, mask: Flags | None = None, given: Any = None) -> None:
        """Lay out the episodes that start at ``x``: all, or the mask's. ``given`` is a layout, or one for each."""
        if given is None and not self.parameters:
            return
        listed = given if isinstance(given, list | tuple) else [given] * len(x)
        if len(listed) != len(x):
            raise ScbfError(f"There are {len(listed)} layouts for {len(x)} environment(s). Give one, or one for each.")
        each = list(self.each)
        for i in range(len(x)) if mask is None else np.flatnonzero(mask).tolist():
            layout = self.layout if listed[i] is None else check_layout(listed[i], self.parameters)
            each[i] = _laid(layout, self.parameters, x[i], rng)
        self.put(each)

    def put(self, each: Sequence[Values]) -> None:
        if self.parameters:
            values = {name: _joined([one[name] for one in each]) for name in self.parameters.names}
            self.array, self.values, self.each = self.parameters.read(values, len(each)), values, list(each)


def check_layout(layout: Any, parameters: Parameters) -> Layout:
    """The same, with its own copy of any values."""
    if layout is not None and not parameters:
        raise ScbfError("A layout was given, but the problem has no parameters. Declare them, or leave it out.")
    if layout is None or callable(layout):
        return layout  # type: ignore[no-any-return]
    if isinstance(layout, int | np.integer):
        return checks.count(layout, "layout", least=0, most=limits.ENTRIES)
    return _values(layout, parameters)


def values_in(given: Mapping[str, Any], parameters: Parameters) -> Values:
    return {name: checks.floats(given[name], f"The parameter {name}") for name in parameters.names}


def _values(layout: object, parameters: Parameters) -> Values:
    if not isinstance(layout, Mapping):
        raise ScbfError(
            f"A layout gives a number or a vector for each of {', '.join(parameters.names)}, got {quote(layout)}."
        )
    for name in layout:
        if name not in parameters.names:
            raise unknown("parameter", name, parameters.names, " in the layout")
    parameters.read(layout, None)
    return values_in(layout, parameters)


def _laid(layout: Layout, parameters: Parameters, x: Array, rng: np.random.Generator) -> Values:
    if callable(layout):
        return _values(layout(x.copy(), rng), parameters)
    return values_in(layout, parameters) if isinstance(layout, Mapping) else _scattered(parameters, layout, x, rng)


def _scattered(parameters: Parameters, count: int | None, x: Array, rng: np.random.Generator) -> Values:
    """Evenly over the part of their ranges that is clear of ``x``. If too little is, the clearest candidates."""
    values: Values = {}
    drawn = draw_in(parameters.box, rng, _CANDIDATES * max(count or 0, _SCATTERED))
    clearances = np.nan_to_num(parameters.evaluate(parameters.clearances.tape, x[None], drawn[None])[0], nan=-np.inf)
    for group in parameters.groups:
        room = clearances[:, parameters.clearance_uses @ group].min(axis=1, initial=_CLEAR)
        order = np.argsort(-room, kind="stable")
        kept = order[:count] if count is not None else order[:_SCATTERED] if group.sum() > 1 else order[0]
        values |= {parameters.names[k]: np.array(drawn[kept, k]) for k in np.flatnonzero(group)}
    return values


def _joined(rows: list[Array]) -> Array:
    if len({row.shape for row in rows}) == 1:
        return np.array(rows)
    return stacked([row.reshape(1, row.size, 1) for row in rows])[..., 0]
