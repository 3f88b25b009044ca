"""What every filter is: a pure function of a state and a proposed action."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, check, check_pair, dynamics, helper
from ._loop.estimator import StateSpace
from ._loop.loop import Loop

Status = NDArray[np.uint8]
INTERVENED, INFEASIBLE, BAD_PROPOSAL, BAD_STATE, UNSOLVED = 1, 2, 4, 8, 16
"""The bits of a status."""
_FLOAT, _UNREAD = np.dtype(np.float64), np.empty(1, np.uint8)


class InputNeverReaches(ScbfError):
    """No input has any effect on a constraint, at any order."""


class Decision(NamedTuple):
    """A filter's answer. For a batch, each field has one entry for each state.

    Attributes:
        action: What to apply, within the input limits. Shape (m,) or (batch, m).
        intervened: Whether it differs from the proposal.
        feasible: Whether ``action`` meets the filter's condition. If not, it is the filter's best effort. A risk
            filter's condition includes that the state is in the safe set, and inside each closed edge of the box.
    """

    action: Array
    intervened: Any
    feasible: Any


class Filter(abc.ABC):
    """Base of every filter. Call one as ``shield(x, proposal)``.

    Attributes:
        model: The model that it was built from.
        problem: The problem that it was built for.
    """

    _knows_noise = _checks_pair = True
    _needs_loop = _reminds = False
    _shortcut: Callable[[Array, Array, Status], int] | None = None
    """A kernel that does ``_solve``'s work for one state, or leaves it ``UNSOLVED``. It spares the frames between."""

    def __init__(self, model: Model, problem: Problem) -> None:
        if self._checks_pair:
            check_pair(model, problem)
        self.model, self.problem = model, problem
        self._n, self._m = len(model.states), len(model.inputs)
        self._state_shape, self._action_shape = (self._n,), (self._m,)
        self._warned = False
        self._needs_loop = self._reminds = dynamics(model).flaws.needs_loop

    def __call__(self, x: ArrayLike, proposal: ArrayLike) -> Decision:
        """Filter ``proposal``, (m,) or (batch, m), at ``x``, (n,) or (batch, n). Neither is written to."""
        if self._reminds:
            self._remind()
        if type(x) is np.ndarray is type(proposal) and x.dtype is _FLOAT is proposal.dtype:
            x, u = x.copy(), proposal.copy()
        else:
            x, u = check.floats(x, "The state"), check.floats(proposal, "The proposal")
        if x.shape != self._state_shape or u.shape != self._action_shape:
            return self._decide(*self._align(x, u))
        found = self._shortcut(x, u, _UNREAD) if self._shortcut else UNSOLVED
        if found >= BAD_PROPOSAL:
            if found & UNSOLVED:
                found = self._solve(x, u, np.empty(1, np.uint8))
            self._report(found, x)
        return tuple.__new__(Decision, (u, found & INTERVENED != 0, found & INFEASIBLE == 0))  # skips a Python frame

    def loop(self) -> Loop[Decision]:
        """A filter with memory, for a model with a delay, sensor noise or persistent pushes. Each call gives a new one.

        Example:
            >>> from scbf.filters import ZeroingFilter
            >>> model = Model.from_equations({"x": "u"}, inputs=["u"], delay=2)
            >>> problem = Problem({"x": (-1, 2)}, {"u": (-1, 1)}, ["x <= 1"], {"x": 0}, dt=0.25, horizon=50)
            >>> loop = ZeroingFilter(model, problem).loop()
            >>> [loop([0.0], [1.0]).action.item() for step in range(3)]  # nothing has moved yet, but it will
            [1.0, 0.75, 0.5625]
        """
        return Loop(self._read, self._decide, StateSpace(self.model, self.problem) if self._needs_loop else None)

    def __deepcopy__(self, memo: object) -> "Filter":
        """A filter never changes, so the copies that Gymnasium makes of a spec can share it."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickled kernel would be compiled again."""
        return {name: value for name, value in vars(self).items() if name != "_shortcut"}

    @abc.abstractmethod
    def _solve(self, x: Array, u: Array, status: Status) -> int:
        """Turn the flat proposals ``u`` into actions in place, fill ``status``, and return the union of its bits."""

    def _read(self, x: ArrayLike, proposal: ArrayLike) -> tuple[Array, Array]:
        """Copies, of matching shapes."""
        x, u = check.floats(x, "The state"), check.floats(proposal, "The proposal")
        return (x, u) if x.shape == self._state_shape and u.shape == self._action_shape else self._align(x, u)

    def _decide(self, x: Array, u: Array) -> Decision:
        status = np.empty(len(x) if x.ndim == 2 else 1, np.uint8)
        found = self._solve(x.ravel(), u.ravel(), status)
        self._report(found, x)
        flags = status if x.ndim == 2 else found
        return Decision(u, flags & INTERVENED != 0, flags & INFEASIBLE == 0)

    def _remind(self) -> None:
        self._reminds = False
        warnings.warn(
            "This model has a delay, sensor noise or a persistent push, and a plain call has no memory for them. "
            "Make loop = shield.loop(), and call that once a step. No certificate covers plain calls.",
            ScbfWarning,
            stacklevel=3,
        )

    def _align(self, x: Array, u: Array) -> tuple[Array, Array]:
        x = check.vectors(x, self.model.states, "The state")
        if x.ndim > 2:
            raise ScbfError(f"The state has shape {x.shape}. Give one of shape ({self._n},) or (batch, {self._n}).")
        if x.ndim == 2 and self._m == 1 and u.shape == (len(x),):
            u = u[:, None]
        u = check.vectors(u, self.model.inputs, "The proposal")
        if u.shape[:-1] == x.shape[:-1]:
            return x, u
        if u.ndim > 1:
            raise ScbfError(f"Proposals of shape {u.shape} do not match states of shape {x.shape}. Give one for each.")
        return x, np.tile(u, (len(x), 1))

    def _report(self, found: int, x: Array) -> None:
        if found & BAD_STATE:
            check.finite(x, "The state")
        if found & BAD_PROPOSAL and not self._warned:
            self._warned = True
            warnings.warn(
                "The policy proposed NaN or infinity, and may have diverged. The filter applies finite actions "
                "in their place, and will not warn again.",
                ScbfWarning,
                stacklevel=3,
            )


def knows_noise(shield: Filter) -> bool:
    """Whether the model's noise is the plant's, so that a wrapper can watch it."""
    return shield._knows_noise  # noqa: SLF001


@helper
def load(x: Array, u: Array, row: int, n: int, m: int, limits: Array, state: Array, proposal: Array) -> int:
    """Copy one state and one proposal out of a batch, making the proposal finite. Returns status bits."""
    found = 0
    for i in range(n):
        state[i] = x[row * n + i]
        if not abs(state[i]) < np.inf:
            found |= BAD_STATE
    for j in range(m):
        value, low, high = u[row * m + j], limits[0, j], limits[1, j]
        if not abs(value) < np.inf:
            found |= BAD_PROPOSAL
            value = min(max(0.0 if value != value else value, low), high)
        far = 1e6 * (high - low)  # any farther, and rounding would swamp the limits
        proposal[j] = min(max(value, low - far), high + far)
    return found


@helper
def store(u: Array, row: int, m: int, action: Array) -> int:
    """Write one action over its proposal. Returns the bit for having changed it."""
    found = 0
    for j in range(m):
        if u[row * m + j] != action[j]:
            u[row * m + j] = action[j]
            found = INTERVENED
    return found


@helper
def assign(to: Array, values: Array) -> None:
    """``to[:] = values[:len(to)]``, which numba would compile slowly."""
    for j in range(len(to)):
        to[j] = values[j]
