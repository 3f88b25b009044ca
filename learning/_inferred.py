"""What is known of a problem that was inferred from an environment, beyond the problem itself."""

import dataclasses
from typing import Any

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain

_WIDTHS_PAST_THE_DATA = 3
"""A provisional edge is kept so far from the data that no region reaches it."""


@dataclasses.dataclass(frozen=True)
class Inferred:
    """The first three have a flag for each state.

    Attributes:
        provisional: Its range is only a scale. Its open edges bound nothing, and it is no failure to cross them.
        outputs: It is a result of the step, on which no later step depends. After a reset it has a stand-in.
        settings: It stays as it is throughout an episode.
        untimed: The environment does not say how long its episodes are, so the horizon is only a guess.
        rests: Its constraints are on ``info`` alone, and held with no action, so that the plant needs no regulator.
    """

    provisional: Flags
    outputs: Flags
    settings: Flags
    untimed: bool
    rests: bool = False

    @classmethod
    def nothing(cls, states: int) -> "Inferred":
        """For a problem that the user wrote."""
        none = np.zeros(states, dtype=bool)
        return cls(none, none, none, untimed=False)

    def free_edges(self, problem: Problem) -> Flags:
        """The provisional ones, shape (2, n)."""
        return self.provisional & ~domain(problem).closed

    def around(self, problem: Problem, x: Array, lengths: list[int]) -> Problem:
        """The problem for which to build a filter, after the states ``x`` and episodes of these ``lengths``.

        Its provisional edges lie far from the states, and are closed, since nothing is known beyond them.
        """
        if self.untimed and lengths:
            longest = max(lengths)  # a length that recurs is the environment's own limit
            problem = dataclasses.replace(problem, horizon=longest if lengths.count(longest) > 1 else 2 * longest)
        if not self.provisional.any():
            return problem
        box, reach = domain(problem).box, _WIDTHS_PAST_THE_DATA * np.ptp(x, axis=0)
        wide = [np.minimum(box[0], x.min(axis=0) - reach), np.maximum(box[1], x.max(axis=0) + reach)]
        ranges = map(tuple, np.where(self.free_edges(problem), wide, box).T.tolist())
        return dataclasses.replace(problem, states=dict(zip(problem.states, ranges, strict=True)), open_edges={})

    def stored(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def restored(cls, stored: dict[str, Any], states: int) -> "Inferred":
        flags = np.array([stored[name] for name in ("provisional", "outputs", "settings")], dtype=bool)
        provisional, outputs, settings = flags.reshape(3, states)
        return cls(provisional, outputs, settings, bool(stored["untimed"]), bool(stored["rests"]))
