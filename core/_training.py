"""Stochastic gradient descent. This imports JAX, so only the training process imports it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

STEPS_A_CALL = 50
_WARM_UP = 0.05
"""The share of the steps over which the rate rises, so that weights which were good are not thrown away."""
_STEEPEST = 3.0
"""The norm to which a rollout's gradient is cut at each step. Through an unstable plant it grows without bound."""
_OPTIMISER = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


def descend(
    loss: Callable[..., Any], start: Any, fixed: Any, draw: Callable[[], Any], steps: float, rate: float
) -> Any:
    """Minimise ``loss(weights, fixed, *batch)`` by Adam, at a rate that falls to 0.

    ``draw`` gives ``STEPS_A_CALL`` batches, stacked. A loss is compiled once for each shape of its arguments.
    """
    calls = max(round(steps / STEPS_A_CALL), 1)
    done, carried = np.arange(calls * STEPS_A_CALL) / (calls * STEPS_A_CALL), (start, _initial(start))
    for rates in (rate * np.minimum(1 - done, 0.1 + done / _WARM_UP)).astype(np.float32).reshape(calls, -1):
        carried = _steps(loss, carried, fixed, draw(), rates)
    return jax.tree.map(np.asarray, carried[0])


def _initial(weights: Any) -> Any:
    """The optimiser's state, which is all zeros. Making those in JAX would compile once for each shape."""
    return jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), jax.eval_shape(_OPTIMISER.init, weights))


@functools.partial(jax.jit, static_argnums=0)
def _steps(loss: Callable[..., Any], carried: Any, fixed: Any, batches: Any, rates: Any) -> Any:
    def step(carried: Any, given: Any) -> tuple[Any, None]:
        (weights, state), (batch, rate) = carried, given
        change, state = _OPTIMISER.update(jax.grad(loss)(weights, fixed, *batch), state)
        return (jax.tree.map(lambda old, move: old - rate * move, weights, change), state), None

    return jax.lax.scan(step, carried, (batches, rates))[0]


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))  # type: ignore[untyped-decorator, unused-ignore]
def with_clipped_gradient(states: Any, axis: int) -> Any:
    """The states of rollouts, which lie along ``axis``, with the gradient of each cut to a bounded norm."""
    return states


def _clip_gradient(axis: int, _: None, gradient: Any) -> tuple[Any]:
    gradient = jnp.nan_to_num(gradient, posinf=0, neginf=0)
    return (gradient * jnp.minimum(1, _STEEPEST / jnp.sqrt((gradient**2).sum(axis=axis, keepdims=True) + 1e-12)),)


with_clipped_gradient.defvjp(lambda states, axis: (states, None), _clip_gradient)
