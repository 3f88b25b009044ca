"""The risk filter for many states, which reads a learned value and falls back on a learned policy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import ActionBox, Array, Indices, Layers, Tape, Writer, check, domain, dynamics, network
from scbf.filters._status import Status
from ..heads import FEATURE_LIMIT, directions
from ..rule import Rule
from .decide import decide, slopes

_NUDGE = 1e-4
"""Of a half-width, for the slopes of the clearances."""


class Learned(NamedTuple):
    sense: Tape
    """From a state to the networks' features, and then its clearance of each boundary."""
    policy: Layers
    value: Layers
    keep: float
    """The share of a value's surplus over its threshold that must be left after one step."""


class BackupRule(Rule):
    """Allows the actions after which the backup would keep each clearance above its threshold."""

    worth_threads = 60

    def __init__(
        self, model: Model, problem: Problem, learned: Learned, thresholds: Array, step: Tape | None = None
    ) -> None:
        super().__init__(model, problem)
        where, self.learned, self.thresholds, self.targets = domain(problem), learned, thresholds, len(thresholds)
        self.step = step = step or _step_tape(model, problem)
        tapes: tuple[Any, ...] = *step.split(self._n, self._n + self._m), step.registers, step.outputs, *learned.sense
        networks = *network.packed(learned.value), *network.packed(learned.policy)
        self.arrays = *tapes, np.vstack([where.box, where.wraps]), where.input_box, *networks

    def tightened(self, thresholds: Array, stretch: float) -> "BackupRule":
        """It expects the backup to give up ``stretch`` times as much clearance, which spares a plant at rest."""
        *hidden, last = self.learned.value
        learned = self.learned._replace(value=[*hidden, last * np.float32(stretch)])
        return BackupRule(self.model, self.problem, learned, thresholds, self.step)

    def alone(self) -> "BackupRule":
        """The rule that allows nothing, and so always applies the backup."""
        return self.tightened(np.full(self.targets, 1e6), 1.0)

    def decide(self, x: Array, u: Array, status: Status) -> int:
        return decide(self.arrays, self.thresholds, self.learned.keep, x, u, status)

    def clearance(self, x: Array) -> Array:
        return self.learned.sense(x)[:, -self.targets :]

    def steepest(self, x: Array, targets: Indices) -> Array:
        rises = slopes(self.arrays, self.thresholds, np.ascontiguousarray(x), targets)
        worst: Array = np.clip(-2 * rises / np.maximum(np.abs(rises).max(axis=1, keepdims=True), 1e-300), -1, 1)
        return worst

    def tracking(self, x: Array, targets: Indices, reaches: Array) -> Array:
        """The backup, told that the plant is farther from the targets than it is."""
        half, rows = np.ptp(domain(self.problem).box, axis=0) / 2, np.arange(len(x))[:, None]
        probes = self.learned.sense(x[:, None] + _NUDGE * np.vstack([0 * half, np.diag(half)]))[:, :, -self.targets :]
        normals = np.nan_to_num(probes[:, 1:] - probes[:, :1]).swapaxes(1, 2)[rows, targets]
        away = (normals / np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)).sum(axis=1)
        away /= np.maximum(np.abs(away).max(axis=1, keepdims=True), 1e-300)
        features = np.nan_to_num(self.learned.sense(x + reaches[:, None] * half * away)[:, : -self.targets])
        wishes: Array = directions(network.forward(self.learned.policy, features.clip(-FEATURE_LIMIT, FEATURE_LIMIT)))
        return wishes

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"thresholds": self.thresholds} | self.learned.sense.to_arrays("sense") | self.step.to_arrays("step")
        arrays |= network.to_arrays(self.learned.policy, "policy") | network.to_arrays(self.learned.value, "value")
        return {"keep": self.learned.keep}, arrays


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> BackupRule:
    """Kernels check no index, so every shape is checked here. Files before version 3 hold no step."""
    n, m = len(model.states), len(model.inputs)
    sense, thresholds = Tape.from_arrays(arrays, "sense", n), check.floats(arrays["thresholds"], "thresholds")
    if check.finite(thresholds, "thresholds").ndim != 1 or not 0 < len(thresholds) < len(sense.outputs):
        raise ScbfError("Its thresholds do not fit its constraints. Build the filter again.")
    if not 0 <= (keep := check.number(settings["keep"], "keep")) < 1:
        raise ScbfError("Its rate of approach is out of range. Build the filter again.")
    features = len(sense.outputs) - len(thresholds)
    policy, value = (
        network.from_arrays(arrays, "policy", features, m),
        network.from_arrays(arrays, "value", features, len(thresholds)),
    )
    step = Tape.from_arrays(arrays, "step", n + m, n) if "step_steps" in arrays else None
    return BackupRule(model, problem, Learned(sense, policy, value, keep), thresholds, step)


def _step_tape(model: Model, problem: Problem) -> Tape:
    """From a state and the directions of an action to the mean next state."""
    writer, n = Writer(len(model.states + model.inputs)), len(model.states)
    u = ActionBox(domain(problem).input_box).toward(np.array(writer.variables[n:]))
    return writer.finish(writer.inline(dynamics(model).step_tape(problem.dt), [*writer.variables[:n], *u]))
