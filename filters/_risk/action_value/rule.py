"""The rule that reads an action value, and falls back on the backup policy.

The *exposure* of a boundary is the share of the way to it that a state has gone: 0 at the start, and 1 on it. An
action's *value* is the greatest exposure through that action and then the backup. One more value, with a cap of 1,
is that of the *trust region*: a box around the data, beyond which the model is a guess.
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Ensemble, Layers, Writer, check, domain, dynamics, network
from scbf.filters._status import Status
from ..heads import directions
from ..rule import Rule
from .decide import ACTION_SCALE, Arrays, decide

FIRST_CAP = 0.25
"""Under this cap, actions are also kept ever nearer to the backup's. At 0 the backup acts alone."""


class ActionValue(NamedTuple):
    """What training gives.

    Attributes:
        scales: The clearance of each boundary at which its exposure is 0.
        trusted: The trust region, shape (2, n). A state whose ends are equal is not bounded.
        steps: Of the rollouts that the value looks ahead.
    """

    policy: Layers
    value: Layers
    scales: Array
    trusted: Array
    steps: int


class ActionValueRule(Rule):
    """Allows the actions whose value for each boundary is at most its cap. The model is an ensemble."""

    def __init__(self, model: Model, problem: Problem, learned: ActionValue, caps: Array) -> None:
        super().__init__(model, problem)
        if not isinstance(ensemble := dynamics(model), Ensemble):
            raise ScbfError("Its action value belongs to a network model, and its model is none. Learn it again.")
        where, writer, self.learned, self.caps = domain(problem), Writer(self._n), learned, caps
        self.networks = ensemble.networks
        features = self.networks.scaling.written(writer, writer.variables)
        tape = writer.finish(features + writer.inline(where.clearances.tape, writer.variables))
        self.arrays = tuple(
            Arrays(
                *tape, len(features), np.vstack([where.box, where.wraps]), where.input_box,
                *network.packed(learned.value), *network.packed(learned.policy),
            )
        )  # fmt: skip
        self._set(caps)

    def with_caps(self, caps: Array) -> "ActionValueRule":
        twin = copy.copy(self)
        twin._set(caps)  # noqa: SLF001
        return twin

    def decide(self, x: Array, u: Array, status: Status) -> int:
        return decide(self.arrays, self._all_caps, self._reach, x, u, status)

    def exposures(self, x: Array) -> Array:
        """Shape (batch, boundaries). One that cannot be told is 1."""
        return 1 - np.nan_to_num(self.clearance(domain(self.problem).wrap(x))) / self.learned.scales

    def values(self, x: Array, u: Array | None = None) -> Array:
        """Of actions, or else of the backup's. Shape (batch, boundaries)."""
        z, actions = self.networks.scaling.limited(np, x), domain(self.problem).actions
        push = directions(network.forward(self.learned.policy, z)) if u is None else actions.directions(u)
        values: Array = network.forward(self.learned.value, np.hstack([z, ACTION_SCALE * push]).astype(np.float32))
        return values[:, :-1]

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"caps": self.caps, "scales": self.learned.scales, "trusted": self.learned.trusted}
        arrays |= network.to_arrays(self.learned.policy, "policy") | network.to_arrays(self.learned.value, "value")
        return {"steps": self.learned.steps}, arrays

    def _set(self, caps: Array) -> None:
        self.caps, self._all_caps = caps, np.append(caps, 1.0)
        self._reach = 2 * float(np.clip(caps.min() / FIRST_CAP, 0, 1)) ** 2


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> ActionValueRule:
    """Kernels check no index, so every shape is checked here."""
    n, m, count = len(model.states), len(model.inputs), len(domain(problem).clearances.names)
    caps, scales, trusted = (
        check.finite(check.floats(arrays[name], name), name).reshape(shape)
        for name, shape in (("caps", count), ("scales", count), ("trusted", (2, n)))
    )
    features = n + len(dynamics(model).periods)
    policy = network.from_arrays(arrays, "policy", features, m)
    value = network.from_arrays(arrays, "value", features + m, count + 1)
    learned = ActionValue(policy, value, scales, trusted, check.count(settings["steps"], "steps"))
    return ActionValueRule(model, problem, learned, caps)
