"""Train the backup policy, by gradients through noisy rollouts of the model, each with an error of its own."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from scbf.core._internal import Array, Tape, sde
from scbf.core._internal import opcodes as ops
from ..plants import disturbed_stops
from .network import Layers, directions, forward
from .setting import FEATURE_LIMIT, Setting

BATCH = 96
_ESCAPED = -0.4
_OPERATIONS: dict[int, Callable[..., Any]] = {
    ops.ADD: operator.add, ops.MUL: operator.mul, ops.DIV: operator.truediv, ops.POW: jnp.power,
    ops.ATAN2: jnp.arctan2, ops.MAX: jnp.maximum,
}  # fmt: skip
_FUNCTIONS: dict[int, Callable[..., Any]] = {
    ops.SQRT: jnp.sqrt, ops.SIN: jnp.sin, ops.COS: jnp.cos, ops.TAN: jnp.tan, ops.ASIN: jnp.arcsin,
    ops.ACOS: jnp.arccos, ops.ATAN: jnp.arctan, ops.SINH: jnp.sinh, ops.COSH: jnp.cosh, ops.TANH: jnp.tanh,
    ops.EXP: jnp.exp, ops.LOG: jnp.log, ops.ABS: jnp.abs, ops.SIGN: jnp.sign,
}  # fmt: skip


def run_tape(tape: Tape, variables: list[Any]) -> Any:
    """Trace a tape in JAX. Each variable has the shape (batch,), and the result (outputs, batch)."""
    registers = [*variables, *tape.registers[len(variables) :].tolist()]
    for opcode, left, right, result in tape.steps.tolist():
        a, b = registers[left], registers[right]
        registers[result] = _OPERATIONS[opcode](a, b) if opcode in _OPERATIONS else _FUNCTIONS[opcode](a)
    return jnp.stack(
        [jnp.broadcast_to(jnp.asarray(registers[i], variables[0].dtype), variables[0].shape) for i in tape.outputs]
    )


def _tamed(z: Any) -> Any:
    return z


def _tame(_: None, gradient: Any) -> tuple[Any]:
    """Limit each rollout's gradient at each step. Those through an unstable plant grow without bound."""
    gradient = jnp.nan_to_num(gradient, posinf=0, neginf=0)
    return (gradient * jnp.minimum(1, 3 / jnp.sqrt((gradient**2).sum(axis=0) + 1e-12)),)


_tamed = jax.custom_vjp(_tamed)
_tamed.defvjp(lambda z: (z, None), _tame)  # type: ignore[attr-defined]


class PolicyTrainer:
    """Lowers the soft minimum of every clearance along a rollout, and ends it deep in the safe set."""

    def __init__(self, setting: Setting, layers: Layers) -> None:
        self.setting, self.layers, self.errors = setting, layers, setting.drift_errors()
        self.optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))
        self.state, self.update = self.optimiser.init(layers), jax.jit(self._update, static_argnums=0)
        ends = np.abs(np.hstack([setting.where.box, setting.where.input_box])).max(axis=0)
        widths = np.ptp(np.hstack([setting.where.box, setting.where.input_box]), axis=0)
        constants = np.abs(np.r_[sde(setting.model).drift_tape.registers, setting.sense.registers, ends])
        plain = (ends / widths).max() < 30 and np.abs(np.log10(ends)).max() < 4 and constants.max() < 1e5
        self.dtype = np.float32 if plain else np.float64  # single precision is twice as fast

    def restart(self, layers: Layers) -> None:
        self.layers, self.state = layers, self.optimiser.init(layers)

    def step(self, x: Array, rate: float, share: float, rng: np.random.Generator) -> Any:
        """One update from these starts, on the first ``share`` of each rollout. Returns the loss."""
        setting = self.setting
        level = np.nan_to_num(setting.model.noise(x)) / setting.half[:, None]
        shocks = np.einsum("bik,tbk->tib", level, rng.standard_normal((setting.steps, len(x), level.shape[2])))
        shocks *= 0.75 * setting.loudness * (setting.stride * setting.problem.dt) ** 0.5
        z = ((x - setting.centre) / setting.half).T
        bounds = setting.where.disturbance_box[1]
        d = bounds[:, None] * rng.choice([-1, 1], (len(bounds), len(x)))
        errors = [
            0.75 * setting.loudness * factor @ rng.standard_normal((factor.shape[1], len(x))) for factor in self.errors
        ]
        arguments = (np.asarray(part, np.float32) for part in (z, shocks, d, errors, rate, share * setting.steps))
        self.layers, self.state, loss = self.update(setting.stride, self.layers, self.state, *arguments)
        return loss

    def _update(
        self, stride: int, layers: Layers, state: Any, z: Any, shocks: Any, d: Any, errors: Any, rate: Any, length: Any
    ) -> Any:
        loss, gradient = jax.value_and_grad(self._loss)(layers, stride, z, shocks, d, errors, length)
        change, state = self.optimiser.update([part / BATCH for part in gradient], state)
        return [layer - rate * part for layer, part in zip(layers, change, strict=True)], state, loss / BATCH

    def _loss(self, layers: Layers, stride: int, z: Any, shocks: Any, d: Any, errors: Any, length: Any) -> Any:
        setting, where = self.setting, self.setting.where
        centre, half = (np.asarray(part[:, None], self.dtype) for part in (setting.centre, setting.half))
        low, high = np.asarray(where.input_box[:, :, None], self.dtype)
        dt, stops = stride * setting.problem.dt, disturbed_stops(setting.model, setting.problem)

        def advance(z: Any, shock: Any) -> tuple[Any, Any]:
            z = _tamed(z)
            x = centre + half * z
            seen = run_tape(setting.sense, list(x)).astype(np.float32)
            features, clearances = (
                seen[: setting.features].clip(-FEATURE_LIMIT, FEATURE_LIMIT),
                seen[setting.features :],
            )
            push = directions(forward(layers, features.T)).T
            u = (low + high) / 2 + (high - low) / 2 * push
            move = (dt * run_tape(sde(setting.model).drift_tape, [*x, *u, *d]) / half).astype(np.float32)
            z_next = z + move + shock
            if len(errors):
                z_next += dt * (errors[:, 0] + (errors[:, 1:] * jnp.vstack([z, push])).sum(axis=1))
            if stops is not None:
                z_next = z_next.clip(*np.asarray((stops - setting.centre) / setting.half, np.float32)[:, :, None])
            if where.periodic:
                z_next = jnp.where(where.wraps[:, None], (z_next + 1) % 2 - 1, z_next)
            moves = (clearances.min(axis=0) > _ESCAPED) & (jnp.abs(z_next).max(axis=0) < 1e3)
            return jnp.where(moves, z_next, z), (clearances, move, (push**2).mean(axis=0))

        clearances, moves, effort = jax.lax.scan(advance, z, shocks)[1]
        clearances = jnp.nan_to_num(clearances, nan=-1.0).clip(-1, 3)
        time = jnp.arange(setting.steps, dtype=np.float32)[:, None]
        within = time < length
        late = within & (time >= 0.6 * length)
        least = -0.025 * jax.nn.logsumexp(jnp.where(within[:, None], -clearances / 0.025, -1e3), axis=(0, 1))
        crowding = (jax.nn.relu(0.8 - clearances) ** 2).sum(axis=1)
        speed = (jnp.nan_to_num(moves * ~setting.roaming[:, None]).clip(-1, 1) ** 2).sum(axis=1) * (
            setting.steps / 6
        ) ** 2
        settle = ((crowding + jnp.sqrt(speed + 0.01) * 0.3) * late).sum(axis=0) / late.sum()
        # A calm backup gives a smooth value, along whose edge a policy can slide without bouncing off.
        settle += ((effort + speed) * within).sum(axis=0) / within.sum()
        return (jnp.log1p(jax.nn.softplus((0.1 - least) / 0.1)) + 0.15 * jnp.log1p(2 * settle)).sum()
