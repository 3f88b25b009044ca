"""What every filter is: a pure function of a state and a proposed action."""

import abc
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, Choices, Flags, check, check_pair, domain, dynamics, storage
from ._choices import allowed_by, choose
from ._export.episodes import Subject
from ._export.export import Export, Order, export, targets
from ._export.frame import finish
from ._export.source import Source
from ._loop.estimator import StateSpace
from ._loop.loop import Loop, Values
from ._status import BAD_PROPOSAL, BAD_STATE, INFEASIBLE, INTERVENED, UNSOLVED, Status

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
        self._actions, self._parameters = domain(problem).actions, domain(problem).parameters
        self._is_plain = not (problem.choices or problem.parameters)
        self._needs_loop = self._reminds = dynamics(model).flaws.needs_loop

    def __call__(self, x: ArrayLike, proposal: ArrayLike, parameters: Values = None) -> Decision:
        """Filter ``proposal``, (m,) or (batch, m), at ``x``, (n,) or (batch, n). Neither is written to.

        ``parameters`` has a value for each of the problem's: a number, or a vector with an entry for each obstacle.
        With a batch of states, its first axis is the batch, and NaN pads a shorter row.
        """
        if self._reminds:
            self._remind()
        if type(x) is np.ndarray is type(proposal) and x.dtype is _FLOAT is proposal.dtype:
            x, u = x.copy(), proposal.copy()
        else:
            x, u = check.floats(x, "The state"), check.floats(proposal, "The proposal")
        if x.shape != self._state_shape or u.shape != self._action_shape:
            x, u = self._align(x, u)
        if x.ndim == 2 or parameters is not None or not self._is_plain:
            return self._decide(x, u, self._layouts(x, parameters))
        found = self._shortcut(x, u, _UNREAD) if self._shortcut else UNSOLVED
        if found >= BAD_PROPOSAL:
            if found & UNSOLVED:
                found = self._solve(x, u, np.empty(1, np.uint8))
            self._report(found, x)
        return tuple.__new__(Decision, (u, found & INTERVENED != 0, found & INFEASIBLE == 0))  # skips a Python frame

    def allowed(self, x: ArrayLike, parameters: Values = None) -> Flags:
        """Which of the problem's choices would pass, shape (choices,) or (batch, choices). At least one always does."""
        if self._reminds:
            self._remind()
        x, _, layouts = self._read(x, self._actions.middle, parameters)
        return self._allowed(x, layouts)

    def loop(self) -> Loop[Decision]:
        """A filter with memory, for a model with a delay, sensor noise or coloured noise. Each call gives a new one.

        Example:
            >>> from scbf.filters import ZeroingFilter
            >>> model = Model.from_equations({"x": "u"}, inputs=["u"], delay=2)
            >>> problem = Problem({"x": (-1, 2)}, {"u": (-1, 1)}, ["x <= 1"], {"x": 0}, dt=0.25, horizon=50)
            >>> loop = ZeroingFilter(model, problem).loop()
            >>> [loop([0.0], [1.0]).action.item() for step in range(3)]  # nothing has moved yet, but it will
            [1.0, 0.75, 0.5625]
        """
        return Loop(self._read, self._decide, self._allowed, self._space(), self._m)

    def export(
        self, folder: storage.PathLike, name: str = "shield", *, max_bytes: int | None = None, verify: bool = True,
        seed: int | None = 0,
    ) -> Export:  # fmt: skip
        """Write the filter, with its loop, as C99: ``name.h``, ``name.c`` and ``name_selftest.c``.

        Args:
            folder: Where. It is made if need be, and only files that an export wrote are replaced.
            name: Also the prefix of every name that the header declares.
            max_bytes: Of flash. A larger table is built again on a coarser grid, certified anew, and saved as
                ``name_fitted.npz``. Any other filter that is larger is refused.
            verify: Whether to compile the C and run it against the Python, and a risk filter's under the attackers.
                Without a compiler, a warning says that this was not done.
            seed: For those simulations, and the self-test's cases.

        Returns:
            The ``files``, and what was found. ``print`` it.

        Raises:
            RiskUnreachable: If no table within ``max_bytes`` holds the risk.
        """
        most = None if max_bytes is None else check.count(max_bytes, "max_bytes")
        return self._export(Order(targets(folder, name), most, verify, int(check.generator(seed).integers(2**62))))

    def __deepcopy__(self, memo: object) -> "Filter":
        """A filter never changes, so the copies that Gymnasium makes of a spec can share it."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickled kernel would be compiled again."""
        return {name: value for name, value in vars(self).items() if name != "_shortcut"}

    @abc.abstractmethod
    def _solve(self, x: Array, u: Array, status: Status) -> int:
        """Turn the flat proposals ``u`` into actions in place, fill ``status``, and return the union of its bits."""

    def _solve_among(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        """``_solve``, for a problem with parameters. ``layouts`` have the shape (batch, entries, parameters)."""
        raise ScbfError(f"{type(self).__name__} takes no parameters. Use RiskFilter.")

    def _rate_choices(self, x: Array, layouts: Array) -> Array:
        """For states (batch, n), shape (batch, choices): at least 0 if allowed. If none is, the greatest is applied."""
        raise ScbfError(f"{type(self).__name__} takes no choices. Use RiskFilter.")

    def _to_c(self) -> Source:
        """What decides, in C."""
        raise ScbfError(f"{type(self).__name__} cannot be written as C. Export one of this library's filters.")

    def _export(self, order: Order) -> Export:
        return export(*self._as_c(self._to_c()), order, f"This is a {type(self).__name__}. It promises no risk.")

    def _as_c(self, decision: Source) -> tuple[Subject, Source]:
        space = self._space()
        return Subject(self.model, self.problem, space, self._decide), finish(decision, self.problem, space)

    def _space(self) -> StateSpace | None:
        return StateSpace(self.model, self.problem) if self._needs_loop else None

    def _read(self, x: ArrayLike, proposal: ArrayLike, parameters: Values) -> tuple[Array, Array, Array | None]:
        """Copies, of matching shapes, and the layouts."""
        x, u = check.floats(x, "The state"), check.floats(proposal, "The proposal")
        if x.shape != self._state_shape or u.shape != self._action_shape:
            x, u = self._align(x, u)
        return x, u, self._layouts(x, parameters)

    def _layouts(self, x: Array, parameters: Values) -> Array | None:
        """``None`` if there are neither parameters nor choices."""
        if self._is_plain and parameters is None:
            return None
        layouts = self._parameters.read(parameters, len(x) if x.ndim == 2 else None)
        return None if self._is_plain else layouts

    def _decide(self, x: Array, u: Array, layouts: Array | None) -> Decision:
        status, actions = np.empty(len(x) if x.ndim == 2 else 1, np.uint8), self._actions
        if layouts is None:
            found = self._solve(x.ravel(), u.ravel(), status)
        elif isinstance(actions, Choices):
            ratings = self._ratings(x, layouts)
            found = choose(ratings, actions.rows, actions.limits, actions.unordered, x.ravel(), u.ravel(), status)
        else:
            found = self._solve_among(x.ravel(), u.ravel(), layouts, status)
        if found >= BAD_PROPOSAL:
            self._report(found, x)
        flags = status if x.ndim == 2 else found
        return tuple.__new__(Decision, (u, flags & INTERVENED != 0, flags & INFEASIBLE == 0))

    def _allowed(self, x: Array, layouts: Array | None) -> Flags:
        if layouts is None or not self.problem.choices:
            raise ScbfError("Only choices can be allowed or masked, and the problem has none. Give Problem(choices=).")
        return allowed_by(self._ratings(x, layouts)).reshape(*x.shape[:-1], len(self.problem.choices))

    def _ratings(self, x: Array, layouts: Array) -> Array:
        return self._rate_choices(check.finite(x, "The state").reshape(-1, self._n), layouts)

    def _remind(self) -> None:
        self._reminds = False
        warnings.warn(
            "This model has a delay, sensor noise or coloured noise, and a plain call has no memory for them. "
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
