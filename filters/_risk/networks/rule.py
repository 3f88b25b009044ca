"""A rule that reads networks: a backup policy, a value of it, and, with parameters, the path along which it stops."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import (
    ActionBox,
    Array,
    Ensemble,
    Indices,
    Layers,
    Tape,
    Writer,
    check,
    domain,
    dynamics,
    network,
)
from scbf.filters._export.source import Source
from scbf.filters._status import Status
from ..rule import Rule
from .decide import decide, entry_slacks, rate, slopes
from .export import learned_source
from .heads import WAYPOINTS
from .slacks import Arrays, Tuning

ENOUGH, _IN_SIGHT = 0.05, 0.4
"""In half-widths of the box: the slack from which an entry is ignored by the rule, and by attackers."""
_ROOM = 1.5
"""An entry must leave so many times its threshold when it appears."""
_FLAT, _MOST_EFFECT, _NARROW, _LEVELS = 0.1, 0.75, 0.6, 161
"""An input saturates where its slope is under this share of its steepest. The range between counts if it has this share
of the effect, in under this share of the whole range. It is sought at so many levels."""


class Networks(NamedTuple):
    sense: Tape
    """From a state to the networks' features, and then its clearance of each boundary."""
    policy: Layers
    value: Layers
    path: Layers
    """Empty if the problem has no parameters."""
    reach: Array | None
    """The directions between which each input has any effect, shape (2, m). ``None`` is all of them."""


class NetworkRule(Rule):
    """``tapes`` may have those that ``to_stored`` gave, which spares deriving them. ``arrays`` are ``Arrays``."""

    worth_threads = 60
    of_actions: bool
    feature_limit: float

    def __init__(
        self, model: Model, problem: Problem, networks: Networks, tuning: Tuning, tapes: Mapping[str, Any]
    ) -> None:
        super().__init__(model, problem)
        where, given, n, m = domain(problem), domain(problem).parameters, self._n, self._m
        self.parts, self.facing_layouts = networks, given.none(0)
        self.tuning: tuple[Any, ...] = tuple(tuning)
        self.places = where.actions.directions(where.actions.rows)
        self.step, members = _mean_step(model, problem, tapes, needed=bool(given) or not self.of_actions)
        self.members = members
        if "pieces_steps" in tapes:
            self.pieces = Tape.from_arrays(tapes, "pieces", n + len(given.names))
        else:
            self.pieces = given.clearances.tape if given else Writer(n).finish([])
        self.values, features = networks.value[-1].shape[1], len(networks.policy[0]) - 1
        if len(tuning.thresholds) != self.values + len(self.pieces.outputs):
            raise ScbfError("Its thresholds do not fit its constraints. Build the filter again.")
        packed = [_packed(layers) for layers in (networks.value, networks.policy, networks.path, *(members or [[]]))]
        weights, sizes = zip(*packed, strict=True)
        stacked = np.array(weights[3:])[: len(members)]
        reach = np.outer([-1.0, 1.0], np.ones(m)) if networks.reach is None else networks.reach
        counts = np.array([*np.cumsum([len(one) for one in sizes[:3]]), features, self.values, self.of_actions])
        self.arrays: tuple[Any, ...] = (
            *self.step.split(n, n + m), self.step.registers, self.step.outputs, stacked, *networks.sense,
            np.vstack([where.box, where.wraps]), np.vstack([where.input_box, reach]), *weights[:3],
            np.concatenate(sizes[:4]), *self.pieces, self.pieces.reads(n + len(given.names))[:, n:].copy(),
            np.flatnonzero(given.exposed), counts, self.feature_limit,
        )  # fmt: skip

    @property
    def thresholds(self) -> Array:
        return Tuning(*self.tuning).thresholds

    def tuned(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        twin.tuning = self._tuning(**changes)
        return twin

    def decide(self, x: Array, u: Array, status: Status) -> int:
        return decide(self.arrays, self.tuning, x, u, self.facing_layouts, status)

    def decide_among(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        return decide(self.arrays, self.tuning, x, u, layouts, status)

    def rate_choices(self, x: Array, layouts: Array) -> Array:
        return rate(self.arrays, self.tuning, np.ascontiguousarray(x), layouts, self.places)

    def room(self, x: Array, layouts: Array) -> Array:
        tuning = self._tuning(thresholds=_ROOM * self.thresholds, enough=_IN_SIGHT)
        return entry_slacks(self.arrays, tuning, np.ascontiguousarray(x), layouts)

    def least_room(self) -> float:
        return _ROOM * float(self.thresholds[self.values :].max(initial=0))

    def clearance(self, x: Array) -> Array:
        return self.parts.sense(x)[:, len(self.parts.policy[0]) - 1 :]

    def facing(self, layouts: Array) -> Self:
        twin = copy.copy(self)
        twin.facing_layouts = layouts
        return twin

    def steepest(self, x: Array, targets: Indices) -> Array:
        """Among entries each input counts alike, since one that only turns the plant has a small slope."""
        layouts = self.facing_layouts if len(self.facing_layouts) == len(x) else self._parameters.none(len(x))
        rises = slopes(self.arrays, self._tuning(enough=_IN_SIGHT), np.ascontiguousarray(x), layouts, targets)
        worst: Array = np.clip(-2 * rises / np.maximum(np.abs(rises).max(axis=1, keepdims=True), 1e-300), -1, 1)
        if not self._parameters:
            return worst
        return np.where((targets >= self.values)[:, None], np.where(rises, -np.sign(rises), np.nan), worst)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = self.step.to_arrays("step") | self.pieces.to_arrays("pieces")
        for name in ("policy", "value", "path"):
            arrays |= network.to_arrays(getattr(self.parts, name), name)
        return {}, arrays | ({} if self.parts.reach is None else {"reach": self.parts.reach})

    def _to_c(self) -> Source:
        value, policy, path = self.parts.value, self.parts.policy, self.parts.path
        networks = {"value": [value], "policy": [policy], "path": [path] if path else [], "member": self.members}
        return learned_source(self.problem, Arrays(*self.arrays), Tuning(*self.tuning), self.step, networks)

    def _tuning(self, **changes: Any) -> tuple[Any, ...]:
        return tuple(Tuning(*self.tuning)._replace(**changes))


def restored_layers(
    problem: Problem, arrays: Mapping[str, Any], features: int, value: tuple[int, int]
) -> tuple[Layers, Layers, Layers, Array | None]:
    """The last four of ``Networks``. ``value`` has the numbers of its inputs and outputs."""
    m, exposed, reach = len(problem.inputs), int(domain(problem).parameters.exposed.sum()), None
    if "reach" in arrays:
        reach = check.floats(arrays["reach"], "reach").reshape(2, m)
        if not np.all((reach[0] >= -1) & (reach[0] < reach[1]) & (reach[1] <= 1)):
            raise ScbfError("The reach of its inputs is out of range. Build the filter again.")
    path = network.from_arrays(arrays, "path", features, WAYPOINTS * exposed) if exposed else []
    return network.from_arrays(arrays, "policy", features, m), network.from_arrays(arrays, "value", *value), path, reach


def find_reach(model: Model, problem: Problem, x: Array) -> Array:
    """The directions between which each input has any effect at the states ``x``, shape (2, m).

    A policy that had to find a narrow range by gradients would not, since there is none outside it.
    """
    actions, levels = ActionBox(domain(problem).input_box), np.linspace(-1, 1, _LEVELS)
    reach = np.outer([-1.0, 1.0], np.ones(len(actions.half)))
    for j, axis in enumerate([] if problem.choices or dynamics(model).affine else np.eye(len(actions.half))):
        rates = np.nan_to_num(model.drift(x[:, None], actions.toward(np.outer(levels, axis))), posinf=0, neginf=0)
        rates /= np.ptp(domain(problem).box, axis=0)
        rates = rates.swapaxes(0, 1).reshape(_LEVELS, -1)
        rises = np.linalg.norm(np.diff(rates, axis=0), axis=1)
        first, last = np.flatnonzero(rises >= _FLAT * rises.max())[[0, -1]] + [0, 1]
        within, whole = np.linalg.norm(rates[[last, -1]] - rates[[first, 0]], axis=1)
        if within >= _MOST_EFFECT * whole and last - first < _NARROW * _LEVELS:
            reach[:, j] = levels[[first, last]]
    return reach


def _packed(layers: Layers) -> tuple[Any, Indices]:
    return network.packed(layers) if layers else (np.zeros(0, np.float32), np.zeros(0, np.int64))


def _mean_step(model: Model, problem: Problem, tapes: Mapping[str, Any], needed: bool) -> tuple[Tape, list[Layers]]:
    """From a state and the directions of an action. Files before version 3 hold no such tape."""
    n, m = len(model.states), len(model.inputs)
    if not needed:
        return (writer := Writer(n + m)).finish(writer.variables[:n]), []
    if "step_steps" in tapes and not isinstance(dynamics(model), Ensemble):
        return Tape.from_arrays(tapes, "step", n + m, n), []
    tape, members = dynamics(model).split_step(problem.dt)
    writer = Writer(n + m)
    u = ActionBox(domain(problem).input_box).toward(np.array(writer.variables[n:]))
    return writer.finish(writer.inline(tape, [*writer.variables[:n], *u])), members
