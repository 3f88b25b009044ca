"""A filter with memory."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, check
from .estimator import Estimator, StateSpace

Answer = TypeVar("Answer", bound=tuple[Array, object, object])
Values = Mapping[str, ArrayLike] | Array | None
"""Of a problem's parameters."""


class Loop(Generic[Answer]):
    """What ``shield.loop()`` gives. Call it once a step, as ``loop(measured, proposal)``, and apply its action.

    It estimates the state from the measurements, predicts it through the actions that are still on their way, and
    filters the proposal there. The rows of a batch are separate episodes. If the model needs none of that, it is the
    plain filter.
    """

    def __init__(
        self,
        read: Callable[[ArrayLike, ArrayLike, Values], tuple[Array, Array, Array | None]],
        decide: Callable[[Array, Array, Array | None], Answer],
        allowed: Callable[[Array, Array | None], Flags],
        space: StateSpace | None,
        inputs: int,
    ) -> None:
        self._read, self._decide, self._allowed, self._space, self._inputs = read, decide, allowed, space, inputs
        self._estimator: Estimator | None = None
        self._sent: Array = np.zeros(0)

    def __call__(self, measured: ArrayLike, proposal: ArrayLike, parameters: Values = None) -> Answer:
        """Shapes are those of a filter's own call. A call that raises an error leaves the memory as it was."""
        x, u, layouts = self._read(measured, proposal, parameters)
        if self._space is None:
            return self._decide(x, u, layouts)
        estimator = self._follower(self._space, x)
        decision = self._decide(estimator(self._sent, x.ravel()).reshape(x.shape), u, layouts)
        self._sent = decision[0].flatten()
        return decision

    def allowed(self, measured: ArrayLike, parameters: Values = None) -> Flags:
        """Which choices the next call, on the same measurement, would pass. It leaves the memory as it is."""
        x, _, layouts = self._read(measured, np.zeros(self._inputs), parameters)
        return self._allowed(predicted(self, x), layouts)

    def reset(self, mask: ArrayLike | None = None) -> None:
        """All episodes start again, or those for which ``mask``, of shape (batch,), is true."""
        if mask is None:
            self._estimator = None
            return
        flags = np.asarray(mask)
        if flags.dtype != bool or flags.ndim > 1 or (self._estimator and flags.size != len(self._estimator.fresh)):
            raise ScbfError(f"mask must hold True or False for each episode, got {flags.dtype} of shape {flags.shape}.")
        if self._estimator:
            self._estimator.fresh |= flags

    def _follower(self, space: StateSpace, x: Array) -> Estimator:
        count = len(x) if x.ndim == 2 else 1
        if not abs(x.sum()) < np.inf:
            check.finite(x, "The state")
        if self._estimator is None:
            self._estimator, self._sent = Estimator(space, count), np.zeros(count * self._inputs)
        if count != len(self._estimator.fresh):
            raise ScbfError(
                f"The loop follows {len(self._estimator.fresh)} episode(s), but was given {count}. "
                "Keep a row for each, also once it has ended, or call reset()."
            )
        return self._estimator


def predicted(loop: Loop[Any], measured: Array) -> Array:
    """The state at which the loop's next call would decide."""
    if (space := loop._space) is None:  # noqa: SLF001
        return measured
    return loop._follower(space, measured).peek(loop._sent, measured.ravel()).reshape(measured.shape)  # noqa: SLF001
