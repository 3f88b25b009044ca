"""What is known of a problem that was inferred from an environment, beyond the problem itself."""

import dataclasses

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, domain

_WIDTHS_PAST_THE_DATA = 3
"""A provisional edge is kept so far from the data that no region reaches it."""


@dataclasses.dataclass(frozen=True)
class Inferred:
    """Each has a flag for each state.

    Attributes:
        provisional: Its range is only a scale. Its open edges bound nothing, and it is no failure to cross them.
        outputs: It is a result of the step, on which no later step depends. After a reset it has a stand-in.
        settings: It stays as it is throughout an episode.
    """

    provisional: Flags
    outputs: Flags
    settings: Flags

    @classmethod
    def nothing(cls, states: int) -> "Inferred":
        """For a problem that the user wrote."""
        return cls(*np.zeros((3, states), dtype=bool))

    def free_edges(self, problem: Problem) -> Flags:
        """The provisional ones, shape (2, n)."""
        return self.provisional & ~domain(problem).closed

    def around(self, problem: Problem, x: Array) -> Problem:
        """With its provisional edges far from the states ``x``, and closed, since nothing is known beyond them."""
        if not self.provisional.any():
            return problem
        box, reach = domain(problem).box, _WIDTHS_PAST_THE_DATA * np.ptp(x, axis=0)
        wide = [np.minimum(box[0], x.min(axis=0) - reach), np.maximum(box[1], x.max(axis=0) + reach)]
        ranges = map(tuple, np.where(self.free_edges(problem), wide, box).T.tolist())
        return dataclasses.replace(problem, states=dict(zip(problem.states, ranges, strict=True)), open_edges={})
