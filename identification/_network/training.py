"""Train an ensemble. Each member leaves out one fold of the rows, and learns its noise from its errors on those."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scbf.core._internal import Array, Indices, Layers, Networks, Scaling, Singles, network
from scbf.core._training import STEPS_A_CALL, descend
from .fit import Job

_MEMBERS, _NOISE_WIDTH = 4, 16
_BATCH, _NOISE_BATCH, _RATE = 128, 32, 4e-3
_BEND = 0.3
"""The pseudo-Huber loss turns from square to linear at this share of the linear part's usual error."""
_RIDGE, _REWEIGHTINGS = 1e-3, 4
_CONSTANT = 1e-6
"""A variable that varies by less than this share of its size is a constant, in single precision."""
_SAMPLE = 5000


def train(job: Job, report: Callable[[float], None]) -> Networks:
    rng, scaling, n = np.random.default_rng(job.seed), _scaling(job), job.rates.shape[1]
    kept = scaling.kept(job.ignored, job.points.shape[1])
    features, rows = kept * scaling.features(np, job.points), np.arange(len(job.points))
    # A row's fold follows from its values, so a member that starts from earlier weights has still not seen it.
    folds = np.ascontiguousarray(job.points, np.float32).view(np.uint32).sum(axis=1) // 7 % _MEMBERS
    linear = _linear(features, job.rates, folds)
    targets = job.rates.astype(np.float32) - network.forward([linear], features.astype(np.float32))
    size = np.maximum(np.abs(targets[folds, rows]).mean(axis=0) * np.float32(math.sqrt(math.pi / 2)), 1e-18)
    targets /= size
    z = kept * scaling.limited(np, job.points).astype(np.float32)
    roots = np.sqrt(job.durations, dtype=np.float32)[:, None]
    pool = job.earlier.informative_rows(job.points, rng) if job.earlier else rows
    members = np.arange(_MEMBERS)[:, None]
    pools = [(pool[folds[pool] != k], rows[folds == k] if (folds == k).any() else rows) for k in range(_MEMBERS)]
    drawn = 0

    def draw() -> tuple[Any, ...]:
        nonlocal drawn
        report(min((drawn := drawn + STEPS_A_CALL) / job.steps, 1))
        own = np.stack([rng.choice(seen, (STEPS_A_CALL, _BATCH)) for seen, _ in pools], axis=1)
        held = np.stack([rng.choice(unseen, (STEPS_A_CALL, _NOISE_BATCH)) for _, unseen in pools], axis=1)
        return z[own], targets[members, own], z[held], targets[members, held], roots[held]

    start = _start(job, scaling, size, rng)
    residual, noise = descend(_loss, start, _weights(job.emphasis, size), draw, job.steps, _RATE)
    residual, noise = network.masked(residual, kept), network.masked(noise, scaling.kept(job.ignored, n))
    networks = Networks(scaling, [linear], residual, noise, size, np.eye(n, dtype=np.float32))
    return _calibrated(networks, job, rng.permutation(rows)[:_SAMPLE], folds)


def _loss(weights: Any, emphasis: Any, z: Any, targets: Any, held_z: Any, held_targets: Any, roots: Any) -> Any:
    """The noise has a hyperbolic likelihood, whose gradient a rare large error cannot swamp."""
    residual, noise = weights
    misses = network.forward(residual, z) - targets
    errors = roots * jax.lax.stop_gradient(network.forward(residual, held_z) - held_targets)
    logarithm = network.forward(noise, held_z[..., : noise[0].shape[1] - 1])
    surprise = logarithm + 4 * jnp.sqrt(1 + (errors * jnp.exp(-logarithm.clip(-12))) ** 2 / 4)
    return (emphasis * jnp.sqrt(misses**2 + _BEND**2)).mean() + 0.1 * jnp.where(logarithm > -12, surprise, 0).mean()


def _scaling(job: Job) -> Scaling:
    centre, spread, wraps = job.points.mean(axis=0), job.points.std(axis=0), job.periods > 0
    scale = np.where(spread > np.maximum(_CONSTANT * np.abs(centre), 1e-18), spread, np.maximum(np.abs(centre), 1))
    centre, scale = np.where(wraps, 0, centre), np.where(wraps, job.periods / math.tau, scale)
    return Scaling(centre.astype(np.float32), scale.astype(np.float32), np.flatnonzero(wraps))


def _linear(features: Array, rates: Array, folds: Indices) -> Singles:
    """Robust least squares, which carries the model beyond its data, and leaves the networks only the rest."""
    terms, weights = np.c_[features, np.ones(len(features))], np.ones(len(features))

    def solve(weights: Array) -> Array:
        weighted = terms.T * weights
        return np.asarray(np.linalg.solve(weighted @ terms + _RIDGE * np.eye(len(weighted)), weighted @ rates))

    for _ in range(_REWEIGHTINGS):
        misses = np.abs(rates - terms @ solve(weights))
        weights = 1 / (1 + ((misses / (2 * misses.mean(axis=0) + 1e-300)) ** 2).mean(axis=1))  # Cauchy's
    return np.array([solve(weights * (folds != k)) for k in range(_MEMBERS)], dtype=np.float32)


def _start(job: Job, scaling: Scaling, size: Singles, rng: np.random.Generator) -> tuple[Layers, Layers]:
    """The earlier networks in the new units, or new ones, which are wider for more variables."""
    (n,), variables, angles = size.shape, job.points.shape[1], len(scaling.angles)
    if old := job.earlier:
        *hidden, last = scaling.carried(old.residual, old.scaling, variables)
        return [*hidden, last * np.minimum(old.size / size, 2)], scaling.carried(old.noise, old.scaling, n)
    width = 32 if variables <= 4 else 48 if variables <= 8 else 96
    residual, noise = (
        [np.stack(layer) for layer in zip(*(network.new_layers(sizes, rng) for _ in range(_MEMBERS)), strict=True)]
        for sizes in ([angles + variables, width, width, n], [angles + n, _NOISE_WIDTH, n])
    )
    return residual, noise


def _weights(emphasis: Array | None, size: Singles) -> Singles:
    """Of each state's loss. A quarter of the whole goes to the states in proportion to what their errors cost."""
    costs = np.ones(len(size)) if emphasis is None else emphasis * size + 1e-300
    weights: Singles = (0.75 + 0.25 * costs / costs.mean()).astype(np.float32)
    return weights


def _calibrated(networks: Networks, job: Job, rows: Indices, folds: Indices) -> Networks:
    """With the variance and the correlation that held-out errors show. A robust loss learns too little of either."""
    points, held, n = job.points[rows], (folds[rows], np.arange(len(rows))), len(networks.size)
    errors = (job.rates[rows] - networks.drifts(np, points)[held]) * np.sqrt(job.durations[rows, None])
    errors = (errors / networks.levels(np, points[:, :n])[held]).clip(-6, 6)
    moments = errors.T @ errors / len(rows) + 1e-4 * np.eye(n)
    spread = np.sqrt(np.diag(moments))
    *hidden, last = networks.noise
    last = last + np.eye(last.shape[1], dtype=np.float32)[:, -1:] * np.log(spread, dtype=np.float32)
    mixing = np.linalg.cholesky(moments / spread / spread[:, None]).astype(np.float32)
    return networks._replace(noise=[*hidden, last], mixing=mixing)
