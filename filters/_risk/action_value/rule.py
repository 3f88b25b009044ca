"""The rule that reads an action value, and falls back on the backup policy.

The *exposure* of a boundary is the share of the way to it that a state has gone: 0 at the start, and 1 on it. An
action's *value* is the greatest exposure through that action and then the backup. One more value, with a cap of 1,
is that of the *trust region*: a box around the data, beyond which the model is a guess.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import FEATURE_LIMIT, Array, Ensemble, Layers, Writer, check, domain, dynamics, network
from ..networks.decide import entry_slacks
from ..networks.heads import ACTION_SCALE, snapped, steered
from ..networks.rule import ENOUGH, NetworkRule, Networks, restored_layers
from ..networks.slacks import Tuning

FIRST_CAP = 0.25
"""Under this cap, actions are also kept ever nearer to the backup's. At 0 the backup acts alone."""
_STRETCH = 0.2
"""The share of the path's length that is allowed for its error."""


class ActionValue(NamedTuple):
    """What training gives.

    Attributes:
        scales: The clearance of each boundary at which its exposure is 0. The pieces of entries come last.
        trusted: The trust region, shape (2, n). A state whose ends are equal is not bounded.
        steps: Of the rollouts that the value looks ahead.
        path, reach: As in ``Networks``.
    """

    policy: Layers
    value: Layers
    scales: Array
    trusted: Array
    steps: int
    path: Layers
    reach: Array


class ActionValueRule(NetworkRule):
    """Allows the actions whose value for each boundary is at most its cap. The model is an ensemble."""

    of_actions, feature_limit = True, FEATURE_LIMIT

    def __init__(self, model: Model, problem: Problem, learned: ActionValue, caps: Array) -> None:
        if not isinstance(ensemble := dynamics(model), Ensemble):
            raise ScbfError("Its action value belongs to a network model, and its model is none. Learn it again.")
        writer, self.learned, self.caps, self.networks = Writer(len(model.states)), learned, caps, ensemble.networks
        features = self.networks.scaling.written(writer, writer.variables)
        sense = writer.finish(features + writer.inline(domain(problem).clearances.tape, writer.variables))
        parts = Networks(sense, learned.policy, learned.value, learned.path, learned.reach)
        super().__init__(model, problem, parts, _tuning(learned, caps), {})

    def with_caps(self, caps: Array) -> "ActionValueRule":
        twin = self.tuned(**_tuning(self.learned, caps)._asdict())
        twin.caps = caps
        return twin

    def exposures(self, x: Array, layouts: Array) -> Array:
        """Shape (batch, boundaries). One that cannot be told is 1."""
        x = domain(self.problem).wrap(x)
        clearances = np.nan_to_num(np.hstack([self.clearance(x), self._parameters.clearance(x, layouts)]))
        exposures: Array = 1 - np.minimum(clearances, 2 * self.learned.scales) / self.learned.scales
        return exposures

    def action_values(self, x: Array, layouts: Array, u: Array | None = None) -> Array:
        """Of actions, or else of the backup's. Shape (batch, boundaries). For entries, they are always the backup's."""
        z = self.networks.scaling.limited(np, x)
        backup = snapped(steered(network.forward(self.learned.policy, z), self.learned.reach), self.places)
        push = backup if u is None else self._actions.directions(u)
        inputs = np.hstack([z, ACTION_SCALE * push]).astype(np.float32)
        values: Array = network.forward(self.learned.value, inputs)[:, :-1]
        if not self._parameters:
            return values
        slacks = entry_slacks(self.arrays, self._tuning(enough=np.inf), np.ascontiguousarray(x), layouts)
        caps, scales = self.caps[values.shape[1] :], self.learned.scales[values.shape[1] :]
        return np.hstack([values, np.maximum(caps - slacks.min(axis=1, initial=np.inf) / scales, -1)])

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"caps": self.caps, "scales": self.learned.scales, "trusted": self.learned.trusted}
        return {"steps": self.learned.steps}, arrays | super().to_stored()[1]


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> ActionValueRule:
    """Kernels check no index, so every shape is checked here."""
    where, n, m = domain(problem), len(model.states), len(model.inputs)
    count = (fixed := len(where.clearances.names)) + len(where.parameters.clearances.names)
    caps, scales, trusted = (
        check.finite(check.floats(arrays[name], name), name).reshape(shape)
        for name, shape in (("caps", count), ("scales", count), ("trusted", (2, n)))
    )
    features = n + len(dynamics(model).periods)
    policy, value, path, reach = restored_layers(problem, arrays, features, (features + m, fixed + 1))
    if reach is None:
        raise ScbfError("It lacks the reach of its inputs. Learn it again.")
    learned = ActionValue(policy, value, scales, trusted, check.count(settings["steps"], "steps"), path, reach)
    return ActionValueRule(model, problem, learned, caps)


def _tuning(learned: ActionValue, caps: Array) -> Tuning:
    """A value's slack is its cap less itself, and an entry's threshold the clearance that its cap leaves."""
    fixed, freedom = learned.value[-1].shape[1] - 1, 2 * float(np.clip(caps.min() / FIRST_CAP, 0, 1)) ** 2
    return Tuning(np.r_[-caps[:fixed], -1.0, ((1 - caps) * learned.scales)[fixed:]], 0.0, _STRETCH, freedom, ENOUGH)
