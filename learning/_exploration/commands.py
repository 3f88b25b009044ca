"""From what a regulator commands, which is continuous, to actions that the plant takes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import ActionBox, ActionMap, Array, Flags, check

Fallback = Callable[[Array], Any]
_JITTER = 0.3
"""Of the thresholds between choices, in directions. In a strict cycle, a choice's effect is confounded with its lag."""
_SUM_WEIGHT = 1e3
"""Of the equation by which a mixture's shares sum to 1."""


class Directions:
    """Coordinates of the inputs, from -1 to 1. A box is scaled. Choices are whitened, so that 0 is their even mixture,
    and indicators are the corners of a regular simplex, among which there is no order.

    Attributes:
        choices: Their directions, shape (choices, m). A box has none.
        idle: That of no input, or the middle where that is a limit.
    """

    def __init__(self, actions: ActionBox) -> None:
        self.actions, self.size, places = actions, len(actions.half), actions.directions(actions.rows)
        self.centre, self.to, self.back = np.zeros(self.size), np.eye(self.size), np.eye(self.size)
        if len(places):
            self.centre = places.mean(axis=0)
            _, spreads, axes = np.linalg.svd(places - self.centre, full_matrices=False)
            spreads, axes = spreads[spanned := spreads > 1e-9], axes[spanned]
            spreads *= np.abs((places - self.centre) @ axes.T / spreads @ axes).max()
            self.to, self.back = axes.T / spreads @ axes, axes.T * spreads @ axes
        self.choices, zero = self.of(actions.rows), actions.directions(np.zeros(self.size))
        self.idle = np.where(np.abs(zero) < 1, zero - self.centre, 0) @ self.to

    def of(self, u: Array) -> Array:
        found: Array = (self.actions.directions(u) - self.centre) @ self.to
        return found

    def inputs(self, directions: Array) -> Array:
        """Among choices, the mean of a mixture."""
        places = self.centre + np.clip(directions, -1, 1) @ self.back
        u: Array = np.clip(self.actions.middle + self.actions.half * places, *self.actions.limits)
        return u

    def strength(self, gains: Array) -> Array:
        """The most by which any action moves each of the quantities that have these ``gains`` (count, m)."""
        most: Array = np.abs(gains @ self.choices.T).max(axis=1) if len(self.choices) else np.abs(gains).sum(axis=1)
        return most


class Modulator:
    """Gives each of ``count`` plants choices whose running mean follows its commands, by error diffusion.

    Rounding each command alone would ignore a small one, and give a large one at full strength for as long as it lasts.
    """

    def __init__(self, directions: Directions, count: int) -> None:
        self.directions, self.errors = directions, np.zeros((count, directions.size))

    def begin(self, fresh: Flags) -> None:
        self.errors[fresh] = 0

    def __call__(self, commands: Array, rows: Flags, rng: np.random.Generator) -> Array:
        """The inputs of the plants in ``rows``. A box takes its commands as they are."""
        if not len(choices := self.directions.choices):
            return self.directions.inputs(commands)
        owed = self.errors[rows] + [self._nearest_mixture(command) for command in commands]
        jittered = owed + rng.uniform(-_JITTER, _JITTER, owed.shape)
        taken = ((jittered[:, None] - choices) ** 2).sum(axis=2).argmin(axis=1)
        self.errors[rows] = owed - choices[taken]
        u: Array = self.directions.actions.rows[taken]
        return u

    def _nearest_mixture(self, command: Array) -> Array:
        """The errors stay bounded only for commands within the convex hull of the choices."""
        from scipy.optimize import nnls

        choices = self.directions.choices
        shares = nnls(np.vstack([choices.T, np.full(len(choices), _SUM_WEIGHT)]), np.r_[command, _SUM_WEIGHT])[0]
        mixture: Array = shares @ choices / shares.sum()
        return mixture


class FallbackInputs:
    """The inputs (count, m) that a user's fallback means at states (count, n). It gives actions of the space."""

    def __init__(self, fallback: Fallback, actions: ActionMap, states: list[str], inputs: list[str]) -> None:
        self.fallback, self.actions, self.states, self.inputs = fallback, actions, states, inputs

    def __call__(self, x: Array) -> Array:
        return np.array([self._at(state) for state in x])

    def _at(self, x: Array) -> Array:
        action, actions = check.floats(self.fallback(x.copy()), "The fallback's action").ravel(), self.actions
        if len(action) == actions.size and np.isfinite(u := actions.known(action[None])[0]).all():
            return np.asarray(u)
        at = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.states, x, strict=True))
        wanted = f"one finite number for each input: {', '.join(self.inputs)}"
        raise ScbfError(
            f"At ({at}) the fallback gave {action.tolist()}. It must give "
            f"{f'an action of the space {actions.space}' if actions.sizes else wanted}."
        )
