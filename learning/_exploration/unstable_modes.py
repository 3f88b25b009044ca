"""How near an unstable plant is to where its inputs can no longer bring it back, by the local model."""

import numpy as np

from scbf.core._internal import Array
from .local_model import LocalModel

_GROWTH = 2.0
"""A mode counts if it would grow by e to this power in an episode."""
_HOPELESS = 0.9
"""One that needs this share of the inputs even at the operating point is taken for an error of the fit."""


class UnstableModes:
    """To stay as it is, a growing mode needs a share of the inputs' strength. Past all of it, there is no return."""

    def __init__(self, local: LocalModel, rest: Array, horizon: int) -> None:
        point, rest = np.zeros((1, len(local.point.x))), rest[None]
        (slopes,), (gains,), _ = local.slopes(point, rest)
        rates, modes = np.linalg.eig(slopes.T)
        growth, strength = np.abs(1 + rates) - 1, local.point.directions.strength(modes.T @ gains)
        unstable = (growth * horizon > _GROWTH) & (strength > 0)
        scaled = modes[:, unstable] * (growth / np.maximum(strength, 1e-300))[unstable]
        needs = (local.step(point, rest) - rest @ gains.T)[0] @ scaled / rates[unstable]
        held = (np.abs(needs) < _HOPELESS) & (not local.point.roams)
        self.modes, self.needs = scaled[:, held], needs[held]

    def __call__(self, offsets: Array) -> Array:
        """The share of the way there from the operating point, for each row."""
        at_point = np.abs(self.needs)
        shares: Array = ((np.abs(offsets @ self.modes + self.needs) - at_point) / (1 - at_point)).max(axis=1, initial=0)
        return shares
