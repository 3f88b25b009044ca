"""A filter with memory."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import ScbfError
from scbf.core._internal import Array, check
from .estimator import Estimator, StateSpace

Answer = TypeVar("Answer", bound=tuple[Array, object, object])


class Loop(Generic[Answer]):
    """What ``shield.loop()`` gives. Call it once a step, as ``loop(measured, proposal)``, and apply its action.

    It estimates the state from the measurements, predicts it through the actions that are still on their way, and
    filters the proposal there. The rows of a batch are separate episodes. If the model needs none of that, it is the
    plain filter.
    """

    def __init__(
        self,
        read: Callable[[ArrayLike, ArrayLike], tuple[Array, Array]],
        decide: Callable[[Array, Array], Answer],
        space: StateSpace | None,
    ) -> None:
        self._read, self._decide, self._space = read, decide, space
        self._estimator: Estimator | None = None

    def __call__(self, measured: ArrayLike, proposal: ArrayLike) -> Answer:
        """Shapes are those of a filter's own call. A call that raises an error leaves the memory as it was."""
        x, u = self._read(measured, proposal)
        if self._space is None:
            return self._decide(x, u)
        flat = x.ravel()
        if not abs(flat.sum()) < np.inf:
            check.finite(x, "The state")
        if self._estimator is None:
            self._estimator, self._sent = Estimator(self._space, len(x) if x.ndim == 2 else 1), np.zeros(u.size)
        if u.size != len(self._sent):
            raise ScbfError(
                f"The loop follows {len(self._estimator.fresh)} episode(s), but was given {flat.size // x.shape[-1]}. "
                "Keep a row for each, also once it has ended, or call reset()."
            )
        decision = self._decide(self._estimator(self._sent, flat).reshape(x.shape), u)
        self._sent = decision[0].flatten()
        return decision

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
