"""Keep a learner from seeing the same noise twice."""

import numbers
import warnings
from typing import Any

import numpy as np

from scbf.core import ScbfWarning
from scbf.core._internal import Flags


class Seeds:
    """``reset(seed=)`` restarts an environment's generator, so a seed that has given data before is replaced.

    Args:
        count: The environments.
        separate: Whether each has a generator of its own, so that a batch's seed ``s`` gives them ``s + i``.

    Attributes:
        spent: The seeds under which steps were recorded, in order. A folder keeps them.
    """

    def __init__(self, count: int, separate: bool) -> None:
        self.count, self.separate = count, separate
        self.spent: list[int] = []
        self._known: set[int] = set()
        self._pending: dict[int, int] = {}
        self._warned = False

    def choose(self, seed: Any, fresh: Flags, rng: np.random.Generator, quietly: bool) -> Any:
        """The seed with which to reset the ``fresh`` environments, when ``seed`` was asked for."""
        asked = seed
        while self._replays(own := self._of_each(seed, fresh)):
            seed = int(rng.integers(2**31))
        self._pending |= own
        if seed is not asked and not (quietly or self._warned):
            self._warned = True
            warnings.warn(
                f"The seed {asked} would repeat noise that the learner already has as data, so it takes a new one, "
                "now and from now on. Seed only the first reset. To replay episodes, use SafetyWrapper.",
                ScbfWarning,
                stacklevel=4,
            )
        return seed

    def spend(self, plant: int) -> None:
        """An environment's episode has given data."""
        if (seed := self._pending.pop(plant, None)) is not None and seed not in self._known:
            self.extend([seed])

    def extend(self, seeds: list[int]) -> None:
        self.spent += seeds
        self._known.update(seeds)

    def _of_each(self, seed: Any, fresh: Flags) -> dict[int, int]:
        """What is no seed at all is left for the environment to refuse."""
        if isinstance(seed, numbers.Integral):
            seed = [int(seed) + self.separate * plant for plant in range(self.count)]
        pairs = enumerate(seed[: self.count]) if isinstance(seed, list | tuple | np.ndarray) else ()
        return {i: int(one) % 2**63 for i, one in pairs if fresh[i] and isinstance(one, numbers.Integral)}

    def _replays(self, own: dict[int, int]) -> bool:
        distinct = set(own.values())
        return not self._known.isdisjoint(distinct) or (self.separate and len(distinct) < len(own))
