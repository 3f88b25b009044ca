"""Fit the value: how much of each clearance the backup gives up. Optimism costs far more than pessimism."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scbf.core._internal import Array, Layers, Singles, network
from ..networks.heads import losses

_BATCH, _STEPS_A_CALL = 256, 100
_OPTIMISM = 6.0
_FAR, _DOOMED = 0.3, -0.15
"""Beyond these, a value only has to be on the right side."""
_NEAR, _BESIDE = 0.15, 0.05
"""A label counts half at this clearance. Of a lost rollout, the other boundaries count this much."""
_QUADRATIC = 0.03
"""The error up to which the loss is."""


class ValueTrainer:
    def __init__(self, layers: Layers) -> None:
        self.optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))
        self.layers, self.state, self.update = layers, self.optimiser.init(layers), jax.jit(self._update)

    def fit(self, data: Sequence[Singles], rates: Array, rng: np.random.Generator) -> None:
        """One step at each rate, on batches of ``(features, clearances, labels)``."""
        for part in rates[: len(rates) // _STEPS_A_CALL * _STEPS_A_CALL].reshape(-1, _STEPS_A_CALL):
            rows = rng.integers(len(data[0]), size=(_STEPS_A_CALL, _BATCH))
            batches = (*(column.take(rows, axis=0) for column in data), part.astype(np.float32))
            self.layers, self.state = self.update((self.layers, self.state), batches)

    def _update(self, carried: Any, batches: Any) -> Any:
        def step(carried: Any, batch: Any) -> tuple[Any, None]:
            change, state = self.optimiser.update(jax.grad(_loss)(carried[0], *batch[:3]), carried[1])
            return ([layer - batch[3] * part for layer, part in zip(carried[0], change, strict=True)], state), None

        return jax.lax.scan(step, carried, batches)[0]


def _loss(layers: Layers, features: Any, clearances: Any, labels: Any) -> Any:
    values = clearances - losses(network.forward(layers, features))
    least = labels.min(axis=1, keepdims=True)
    error = jnp.where(labels > _FAR, jnp.minimum(values - _FAR, 0), values - labels)
    error = jnp.where(labels < _DOOMED, jnp.maximum(values - _DOOMED, 0), error)
    weight = jnp.where((least < _DOOMED) & (labels > least), _BESIDE, 1.0) / (1 + (jnp.maximum(labels, 0) / _NEAR) ** 2)
    return (weight * jnp.where(error > 0, _OPTIMISM, 1.0) * optax.huber_loss(error / _QUADRATIC)).sum(axis=1).mean()
