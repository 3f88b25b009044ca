"""Train the backup policy, by gradients through noisy rollouts of the model, each with an error of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scbf.core._internal import Array, Layers, dynamics, network
from scbf.core._training import with_clipped_gradient
from ..attack.plants import disturbed_stops
from ..networks.heads import FEATURE_LIMIT, steered
from ..networks.learn_path import straight_through, travel_loss
from .setting import ESCAPED, Setting

BATCH = 96
_QUIETER = 0.75
"""The noise of these rollouts, as a share of that in the value's."""
_SOFTNESS, _WANTED = 0.025, 0.1
"""Of the soft minimum of the clearances, and the least clearance beyond which more is worth little."""
_LATE, _ROOMY = 0.6, 0.8
"""From this share of a rollout on, the state should be at rest, with this much of every clearance."""
_RESTING, _SETTLING = 0.3, 0.15
"""The weights of the late speed, and of all that is not the least clearance."""
_AMONG_ENTRIES = 0.15
"""A backup that should stop among entries wants only this much clearance, and within it minds its travel less."""
_DITHER = 30
"""Where inputs curve, they are shaken by this many times the rate, so that a dead zone does not hide the gradient."""
_UNIT_SPEED = 6
"""Half-widths in a rollout."""


class _Batch(NamedTuple):
    """Of rollouts, each on the last axis. States are in half-widths, from the middle of the box."""

    starts: Any
    shocks: Any
    dither: Any
    disturbances: Any
    errors: Any
    """Of each state's drift, as coefficients of 1, the states and the directions. Empty for a written model."""
    length: Any
    """The steps that count."""


class PolicyTrainer:
    """Lowers the soft minimum of every clearance along a rollout, and ends it deep in the safe set."""

    def __init__(self, setting: Setting, layers: Layers) -> None:
        self.setting, self.layers, self.errors = setting, layers, setting.drift_errors()
        self.optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))
        self.state, self.update = self.optimiser.init(layers), jax.jit(self._update, static_argnums=0)
        self.curves = dynamics(setting.model).affine is None and not setting.problem.choices
        self.dtype = np.float32 if _is_well_scaled(setting) else np.float64  # single precision is twice as fast

    def restart(self, layers: Layers) -> None:
        self.layers, self.state = layers, self.optimiser.init(layers)

    def step(self, x: Array, rate: float, share: float, rng: np.random.Generator) -> None:
        """One update from these starts, on the first ``share`` of each rollout."""
        setting, scale = self.setting, _QUIETER * self.setting.noise_scale
        level = (
            np.nan_to_num(setting.model.noise(x)) / setting.half[:, None] * (setting.stride * setting.problem.dt) ** 0.5
        )
        shocks = scale * np.einsum("bik,tbk->tib", level, rng.standard_normal((setting.steps, len(x), level.shape[2])))
        bounds = setting.where.disturbance_box[1]
        d = bounds[:, None] * rng.choice([-1, 1], (len(bounds), len(x)))
        errors = [scale * factor @ rng.standard_normal((factor.shape[1], len(x))) for factor in self.errors]
        dither = self.curves * _DITHER * rate * rng.standard_normal((setting.steps, len(setting.reach.T), len(x)))
        parts = ((x - setting.centre) / setting.half).T, shocks, dither, d, errors, share * setting.steps
        batch = _Batch(*(np.asarray(part, np.float32) for part in parts))
        self.layers, self.state = self.update(setting.stride, self.layers, self.state, batch, np.float32(rate))

    def _update(self, stride: int, layers: Layers, state: Any, batch: _Batch, rate: Any) -> Any:
        gradient = jax.grad(self._loss)(layers, stride, batch)
        change, state = self.optimiser.update([part / BATCH for part in gradient], state)
        return [layer - rate * part for layer, part in zip(layers, change, strict=True)], state

    def _loss(self, layers: Layers, stride: int, batch: _Batch) -> Any:
        def advance(z: Any, shock: Any) -> Any:
            return self._advance(layers, stride * self.setting.problem.dt, batch, with_clipped_gradient(z, 0), shock)

        clearances, moves, effort = jax.lax.scan(advance, batch.starts, (batch.shocks, batch.dither))[1]
        clearances = jnp.nan_to_num(clearances, nan=-1.0).clip(-1, FEATURE_LIMIT)
        time = jnp.arange(self.setting.steps, dtype=np.float32)[:, None]
        within, late = time < batch.length, (time < batch.length) & (time >= _LATE * batch.length)
        least = -_SOFTNESS * jax.nn.logsumexp(jnp.where(within[:, None], -clearances / _SOFTNESS, -1e3), axis=(0, 1))
        moves, travel, roomy = jnp.nan_to_num(moves).clip(-1, 1), 0.0, _ROOMY
        if (exposed := self.setting.exposed).any():
            weight, roomy = (clearances[0].min(axis=0) / _AMONG_ENTRIES).clip(0, 1) ** 2, _AMONG_ENTRIES
            travel = weight * travel_loss((moves[:, exposed] * within[:, None]).swapaxes(1, 2))
        moves *= ~self.setting.roaming[:, None]
        speed = (moves**2).sum(axis=1) * (self.setting.steps / _UNIT_SPEED) ** 2
        crowding = (jax.nn.relu(_ROOMY - clearances * (_ROOMY / roomy)) ** 2).sum(axis=1)
        # A calm backup gives a smooth value, along whose edge a policy can slide without bouncing off.
        unrest = _mean(crowding + _RESTING * jnp.sqrt(speed + 0.01), late) + _mean(effort + speed, within)
        return (jnp.log1p(jax.nn.softplus(1 - least / _WANTED)) + _SETTLING * jnp.log1p(2 * unrest) + travel).sum()

    def _advance(self, layers: Layers, dt: float, batch: _Batch, z: Any, shocks: Any) -> tuple[Any, Any]:
        """An Euler step for JAX to differentiate, in half-widths. Also gives the clearances, move and effort."""
        setting, where, (shock, dither) = self.setting, self.setting.where, shocks
        frame = setting.centre, setting.half, where.actions.middle, where.actions.half
        centre, half, middle, swing = (np.asarray(part[:, None], self.dtype) for part in frame)
        x = centre + half * z
        features, clearances = jnp.split(setting.sense.run_in(jnp, list(x)).astype(np.float32), [setting.features])
        outputs = network.forward(layers, features.clip(-FEATURE_LIMIT, FEATURE_LIMIT).T) + dither.T
        places = where.actions.directions(where.actions.rows).astype(np.float32)
        action = straight_through(steered(outputs, setting.reach.astype(np.float32)), places).T
        rate = dynamics(setting.model).drift_in(jnp, [*x, *(middle + swing * action), *batch.disturbances])
        move = (dt * rate / half).astype(np.float32)
        z_next = z + move + shock
        if len(batch.errors):
            z_next += dt * (batch.errors[:, 0] + (batch.errors[:, 1:] * jnp.vstack([z, action])).sum(axis=1))
        if (stops := disturbed_stops(setting.model, setting.problem)) is not None:
            z_next = z_next.clip(*np.asarray((stops - setting.centre) / setting.half, np.float32)[:, :, None])
        if where.periodic:
            z_next = jnp.where(where.wraps[:, None], (z_next + 1) % 2 - 1, z_next)
        goes_on = (clearances.min(axis=0) > ESCAPED) & (jnp.abs(z_next).max(axis=0) < 1e3)
        return jnp.where(goes_on, z_next, z), (clearances, move, (action**2).mean(axis=0))


def _mean(values: Any, steps: Any) -> Any:
    return (values * steps).sum(axis=0) / steps.sum()


def _is_well_scaled(setting: Setting) -> bool:
    """Whether single precision is enough: no range is far from its origin, and no number is huge or tiny."""
    box = np.hstack([setting.where.box, setting.where.input_box])
    ends = np.abs(box).max(axis=0)
    constants = np.abs(np.r_[dynamics(setting.model).drift_tape.registers, setting.sense.registers, ends])
    return bool((ends / np.ptp(box, axis=0)).max() < 30 and np.abs(np.log10(ends)).max() < 4 and constants.max() < 1e5)
