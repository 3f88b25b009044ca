"""The risk filter for many states, which reads a learned value and falls back on a learned policy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Indices, Layers, Tape, check, domain, network
from ..networks.heads import FEATURE_LIMIT, directions
from ..networks.rule import ENOUGH, NetworkRule, Networks, restored_layers
from ..networks.slacks import Tuning

_NUDGE = 1e-4
"""Of a half-width, for the slopes of the clearances."""


class Learned(NamedTuple):
    sense: Tape
    """From a state to the networks' features, and then its clearance of each boundary."""
    policy: Layers
    value: Layers
    keep: float
    """The share of a value's surplus over its threshold that must be left after one step."""
    path: Layers = []  # noqa: RUF012
    reach: Array | None = None


class BackupRule(NetworkRule):
    """Allows the actions after which the backup would keep each clearance above its threshold."""

    of_actions, feature_limit = False, FEATURE_LIMIT

    def __init__(
        self, model: Model, problem: Problem, learned: Learned, thresholds: Array,
        tapes: Mapping[str, Any] | None = None, stretch: float = 0.0,
    ) -> None:  # fmt: skip
        networks = Networks(learned.sense, learned.policy, learned.value, learned.path, learned.reach)
        super().__init__(model, problem, networks, Tuning(thresholds, learned.keep, stretch, 2.0, ENOUGH), tapes or {})
        self.learned, self.targets = learned, self.values

    def tightened(self, thresholds: Array, loss: float, stretch: float, entries: int) -> "BackupRule":
        """It expects the backup to give up ``loss`` times as much clearance, which spares a plant at rest."""
        *hidden, last = self.learned.value
        learned = self.learned._replace(value=[*hidden, last * np.float32(loss)])
        twin = BackupRule(self.model, self.problem, learned, thresholds, self.to_stored()[1], stretch)
        if entries and self.problem.parameters:  # half of all attacks aim at them
            twin.entries, twin.targets = entries, 2 * self.values
        return twin

    def alone(self) -> "BackupRule":
        """The rule that allows nothing, and so always applies the backup."""
        return self.tuned(thresholds=np.full(len(self.thresholds), 1e6), freedom=0.0)

    def tracking(self, x: Array, targets: Indices, reaches: Array) -> Array:
        """The backup, told that the plant is farther from the targets than it is."""
        if self.problem.parameters:  # that backup only stops
            return super().tracking(x, targets, reaches)
        half, rows = np.ptp(domain(self.problem).box, axis=0) / 2, np.arange(len(x))[:, None]
        probes = self.learned.sense(x[:, None] + _NUDGE * np.vstack([0 * half, np.diag(half)]))[:, :, -self.targets :]
        normals = np.nan_to_num(probes[:, 1:] - probes[:, :1]).swapaxes(1, 2)[rows, targets]
        away = (normals / np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)).sum(axis=1)
        away /= np.maximum(np.abs(away).max(axis=1, keepdims=True), 1e-300)
        features = np.nan_to_num(self.learned.sense(x + reaches[:, None] * half * away)[:, : -self.targets])
        wishes: Array = directions(network.forward(self.learned.policy, features.clip(-FEATURE_LIMIT, FEATURE_LIMIT)))
        return wishes

    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"thresholds": self.thresholds} | self.learned.sense.to_arrays("sense") | super().to_stored()[1]
        return {"keep": self.learned.keep, "stretch": Tuning(*self.tuning).stretch}, arrays


def untuned(model: Model, problem: Problem, learned: Learned) -> BackupRule:
    """With thresholds of 0."""
    given = domain(problem).parameters
    count = learned.value[-1].shape[1] + (len(given.clearances.names) if given else 0)
    return BackupRule(model, problem, learned, np.zeros(count))


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> BackupRule:
    """Kernels check no index, so every shape is checked here."""
    sense, thresholds = (
        Tape.from_arrays(arrays, "sense", len(model.states)),
        check.floats(arrays["thresholds"], "thresholds"),
    )
    values = len(thresholds) - len(arrays.get("pieces_outputs", ()))
    if check.finite(thresholds, "thresholds").ndim != 1 or not 0 < values < len(sense.outputs):
        raise ScbfError("Its thresholds do not fit its constraints. Build the filter again.")
    keep, stretch = check.number(settings["keep"], "keep"), check.number(settings.get("stretch", 0), "stretch")
    if not 0 <= keep < 1 or stretch < 0:
        raise ScbfError("Its rate of approach is out of range. Build the filter again.")
    features = len(sense.outputs) - values
    policy, value, path, reach = restored_layers(problem, arrays, features, (features, values))
    return BackupRule(model, problem, Learned(sense, policy, value, keep, path, reach), thresholds, arrays, stretch)
