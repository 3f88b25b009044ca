"""Read a problem's parameters out of ``info``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from scbf.core._errors import ScbfError, quote
from scbf.core._plant.parameters import Parameters, stacked
from scbf.core._support.checks import Array, Flags


class LayoutReader:
    """Every reset and every step must give each of them, under its name.

    Attributes:
        now: The layouts in which the next step is decided, shape (environments, entries, parameters).
    """

    def __init__(self, env: Any, parameters: Parameters) -> None:
        self.parameters, self.vector = parameters, isinstance(env, VectorEnv)
        self.now = parameters.none(env.num_envs if self.vector else 1)

    def after_reset(self, info: Mapping[str, Any], fresh: Flags) -> Array:
        if self.parameters and fresh.any():
            self.now = self._read(info, fresh)
        return self.now

    def after_step(self, info: Mapping[str, Any]) -> Array:
        """Gives those in which the steps ended. ``now`` differs where an episode was reset in the same step."""
        if not self.parameters:
            return self.now
        self.now = self._read(info, np.ones(len(self.now), dtype=bool))
        ended = info.get("_final_info") if self.vector else None
        return self._read(info["final_info"], ended) if ended is not None and ended.any() else self.now

    def _read(self, info: Mapping[str, Any], rows: Flags) -> Array:
        for name in self.parameters.names:
            if name not in info or (self.vector and not np.all(info.get(f"_{name}", True), where=rows)):
                given = ", ".join(quote(key) for key in info if not str(key).startswith("_")) or "nothing"
                raise ScbfError(
                    f"The parameter {name} is missing from the environment's info, which has {given}. Have every reset "
                    "and step give it: a number, or a vector with an entry for each obstacle, which may be empty."
                )
        if not self.vector:
            return self.parameters.read(info, None)
        if rows.all():
            return self.parameters.read(info, len(rows))
        values = {name: _some(info[name], rows) for name in self.parameters.names}
        both = stacked([self.now, self.parameters.read(values, int(rows.sum()))])
        both[np.flatnonzero(rows)] = both[len(rows) :]
        return both[: len(rows)]


def _some(value: Any, rows: Flags) -> Any:
    """One that has no row for each environment is shared by all."""
    listed = isinstance(value, list | tuple) or np.ndim(value) > 0
    return [value[i] for i in np.flatnonzero(rows)] if listed and len(value) == len(rows) else value
