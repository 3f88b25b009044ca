"""The risk filter for many states, which reads a learned value and falls back on a learned policy."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Indices, Tape, check, compile_tape, domain, restore_tape, sde, symbols
from scbf.filters._filter import Status
from ..engine import Rule
from .decide import decide, steepest
from .network import Layers, directions, forward, packed
from .setting import FEATURE_LIMIT


class Learned(NamedTuple):
    sense: Tape
    """From a state to the networks' features, and then its clearance of each way to fail."""
    policy: Layers
    value: Layers
    keep: float
    """The share of a value's surplus over its threshold that must be left after one step."""


class BackupRule(Rule):
    """Allows the actions after which the backup would keep each clearance above its threshold."""

    worth_threads = 60

    def __init__(self, model: Model, problem: Problem, learned: Learned, thresholds: Array) -> None:
        super().__init__(model, problem)
        where, self.learned, self.thresholds, self.aims = domain(problem), learned, thresholds, len(thresholds)
        middle, half = where.input_box.mean(axis=0).tolist(), (np.ptp(where.input_box, axis=0) / 2).tolist()
        moves = []
        for name, (f, *g) in zip(symbols(model.states), sde(model).f_and_g, strict=True):
            moves.append(name + problem.dt * (f + sum(gain * u for gain, u in zip(g, middle, strict=True))))
            moves += [problem.dt * swing * gain for gain, swing in zip(g, half, strict=True)]
        self.tapes = (*compile_tape(moves, model.states), *learned.sense, np.vstack([where.box, where.wraps]))
        self.value, self.policy, self.limits = packed(learned.value), packed(learned.policy), where.input_box

    def with_thresholds(self, thresholds: Array) -> "BackupRule":
        twin = copy.copy(self)
        twin.thresholds = thresholds
        return twin

    def with_losses_stretched(self, factor: float) -> "BackupRule":
        """It expects the backup to give up that much more of each clearance. A plant at rest is held as before."""
        twin, (*hidden, last) = copy.copy(self), self.learned.value
        twin.learned = self.learned._replace(value=[*hidden, last * np.float32(factor)])
        twin.value = packed(twin.learned.value)
        return twin

    def alone(self) -> "BackupRule":
        """The rule that allows nothing, and so always applies the backup."""
        return self.with_thresholds(np.full(self.aims, 1e6))

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        return decide(
            *self.tapes, self.limits, *self.value, *self.policy, self.thresholds, self.learned.keep, x, u, status
        )

    def clearance(self, x: Array) -> Array:
        return self.learned.sense(x)[:, -self.aims :]

    def dangers(self, x: Array, targets: Indices) -> Array:
        slopes = steepest(*self.tapes, *self.value, self.thresholds, np.ascontiguousarray(x), targets)
        worst: Array = np.clip(-2 * slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300), -1, 1)
        return worst

    def lures(self, x: Array, targets: Indices, reaches: Array) -> Array:
        """The backup, told that the plant is farther from the targets than it is."""
        half, rows = np.ptp(domain(self.problem).box, axis=0) / 2, np.arange(len(x))[:, None]
        probes = self.learned.sense(x[:, None] + 1e-4 * np.vstack([0 * half, np.diag(half)]))[:, :, -self.aims :]
        slopes = np.nan_to_num(probes[:, 1:] - probes[:, :1]).swapaxes(1, 2)[rows, targets]
        away = (slopes / np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), 1e-300)).sum(axis=1)
        away /= np.maximum(np.abs(away).max(axis=1, keepdims=True), 1e-300)
        features = np.nan_to_num(self.learned.sense(x + reaches[:, None] * half * away)[:, : -self.aims])
        wishes: Array = directions(forward(self.learned.policy, features.clip(-FEATURE_LIMIT, FEATURE_LIMIT)))
        return wishes

    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {f"sense_{name}": part for name, part in self.learned.sense._asdict().items()}
        for name, layers in (("policy", self.learned.policy), ("value", self.learned.value)):
            arrays |= {f"{name}_{k}": layer for k, layer in enumerate(layers)}
        return {"keep": self.learned.keep}, arrays | {"thresholds": self.thresholds}


def restore(model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> BackupRule:
    """Kernels check no index, so every shape is checked here."""
    sense = restore_tape(arrays["sense_steps"], arrays["sense_registers"], arrays["sense_outputs"], len(model.states))
    thresholds = check.finite(check.floats(arrays["thresholds"], "thresholds"), "thresholds")
    if thresholds.ndim != 1 or not 0 < len(thresholds) < len(sense.outputs):
        raise ScbfError("Its thresholds do not fit its constraints. Build the filter again.")
    features = len(sense.outputs) - len(thresholds)
    policy, value = (
        _layers(arrays, "policy", features, len(model.inputs)),
        _layers(arrays, "value", features, len(thresholds)),
    )
    if not 0 <= (keep := check.number(settings["keep"], "keep")) < 1:
        raise ScbfError("Its rate of approach is out of range. Build the filter again.")
    return BackupRule(model, problem, Learned(sense, policy, value, keep), thresholds)


def _layers(arrays: Mapping[str, Any], name: str, inputs: int, outputs: int) -> Layers:
    keys = itertools.takewhile(arrays.__contains__, (f"{name}_{k}" for k in itertools.count()))
    layers = [check.finite(check.floats(arrays[key], key), key).astype(np.float32) for key in keys]
    widths = [inputs, *(layer.shape[-1] for layer in layers[:-1]), outputs]
    if [layer.shape for layer in layers] != [(a + 1, b) for a, b in itertools.pairwise(widths)] or 0 in widths:
        raise ScbfError(f"Its {name} network does not fit its problem. Build the filter again.")
    return layers
