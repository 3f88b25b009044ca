"""What the data say of where the plant may be taken: the trust region, and where episodes end by themselves."""

from typing import Any

import numpy as np

from scbf.core._internal import Array, Flags, check

_USUAL, _PAST = 0.005, 0.5
"""The trust region spans the data but for this share at each end, and so much of that span again on each side."""
_NOISE_QUANTILE, _DEVIATIONS = 0.9, 4
"""It also leaves room for so many deviations of a step's noise, at this quantile over the states. Otherwise noise alone
would take every rollout out of it, where some states are as erratic as contact forces."""
_BEFORE_FAILING, _SHORT_OF = 32, 0.8
"""The steps before a failure that may hold its cause, and the share of the way to that at which a wall is put."""
_ENDINGS = 3
NOWHERE = 1e30
_SIDES = np.array([[-1.0], [1.0]])


class Support:
    """Each box has a row of lows and a row of highs.

    Attributes:
        survived: The span of the episodes that did not fail.
        walls: The trust region ends here for good. A plant that fails just after going where none has been, though the
            filter saw no danger, has met something that the constraints do not name, such as the end of a rail.
        enforced: The walls that the last filter was trained with. Only a failure in spite of one moves it in again, so
            parallel copies that all fail in one way count once.
    """

    def __init__(self, centre: Array) -> None:
        self.centre, self.survived = centre, np.array([centre, centre])
        self.walls = self.enforced = NOWHERE * _SIDES * np.ones(len(centre))

    @property
    def walled(self) -> bool:
        return bool((np.abs(self.walls) < NOWHERE).any())

    def survive(self, x: Array) -> None:
        self.survived = _span(np.vstack([self.survived, x]))

    def fail(self, x: Array, calm: Flags) -> bool:
        """Take in the states of an episode that failed, and which were under the caps. Gives whether it met a wall."""
        reached = _span(np.vstack([self.centre, x[-_BEFORE_FAILING:][calm[-_BEFORE_FAILING:]]]))
        far, survived, walls, enforced = (
            _SIDES * (box - self.centre) for box in (reached, self.survived, self.walls, self.enforced)
        )
        moved = far > np.minimum(survived, enforced)
        nearer = np.minimum(_SHORT_OF * np.minimum(far, enforced), walls)
        self.walls = np.where(moved, self.centre + _SIDES * nearer, self.walls)
        return bool(moved.any())

    def trusted(self, x: Array, noise: Array, earlier: Array | None, bounded: Flags) -> Array:
        """The trust region after the states ``x``. Only a wall makes it smaller than the ``earlier`` one.

        ``noise`` has the deviations of one step, from a sample of those states.
        """
        box, self.enforced = np.quantile(x, [_USUAL, 1 - _USUAL], axis=0), self.walls
        span = np.ptp(box, axis=0)
        box += _SIDES * np.maximum(_PAST * span, (span > 0) * _DEVIATIONS * np.quantile(noise, _NOISE_QUANTILE, axis=0))
        if earlier is not None:
            box = _span(np.vstack([box, np.where(np.ptp(earlier, axis=0) > 0, earlier, box)]))
        return np.where(bounded, np.clip(box, *self.walls), 0.0)

    def stored(self) -> dict[str, Any]:
        return {name: box.tolist() for name, box in vars(self).items()}

    def restore(self, stored: dict[str, Any]) -> None:
        for name, box in vars(self).items():
            setattr(self, name, check.finite(check.floats(stored[name], name), name).reshape(box.shape))


def ends(x: Array, safe_next: Array) -> Array:
    """The box outside which episodes end by themselves: several safe steps led past a side, and none went on."""
    span = _span(x)
    passed = np.array([(safe_next < span[0]).sum(axis=0), (safe_next > span[1]).sum(axis=0)])
    return np.where(passed >= _ENDINGS, span, NOWHERE * _SIDES)


def _span(x: Array) -> Array:
    return np.array([x.min(axis=0), x.max(axis=0)])
