"""The price of a correction, which teaches an agent to need fewer."""

from typing import Any, Literal, TypeAlias

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, check, quote

Penalty: TypeAlias = float | Literal["auto"]


class Pricing:
    """False if corrections are free. ``limits`` are those of the inputs, shape (2, m).

    ``"auto"`` makes a correction of every input by half its range cost the mean size of the rewards so far.
    """

    def __init__(self, penalty: Penalty, limits: Array) -> None:
        self.limits, self.automatic = limits, isinstance(penalty, str) and penalty == "auto"
        self.rewards, self.total = 0, 0.0
        if self.automatic:
            self.weights = (2 / np.ptp(limits, axis=0)) ** 2 / limits.shape[1]
            return
        if isinstance(penalty, str) or (weight := check.number(penalty, "penalty")) < 0:
            raise ScbfError(f"penalty must be 0 or more, or 'auto', got {quote(penalty)}. It is taken off the reward.")
        self.weights = np.full(limits.shape[1], weight)

    def __bool__(self) -> bool:
        return bool(self.weights[0])

    def __call__(self, applied: Array, proposals: Array, rewards: Any) -> Array:
        """Mere clipping is free, and a NaN costs the most. ``rewards`` are those of the steps that were taken."""
        low, high = self.limits
        change = np.where(np.isnan(proposals), high - low, applied - np.clip(proposals, low, high))
        prices: Array = change**2 @ self.weights
        if not self.automatic:
            return prices
        sizes = np.abs(np.asarray(rewards, dtype=np.float64))
        known = np.isfinite(sizes)
        self.rewards, self.total = self.rewards + int(known.sum()), self.total + float(sizes.sum(where=known))
        return prices * self.total / max(self.rewards, 1)
