"""Rollouts of the backup through each member of an ensemble, in JAX. States have the shape (members, batch, n)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from scbf.core._internal import Layers, Networks, Tape, network
from scbf.core._training import with_clipped_gradient
from ..networks.heads import snapped, squashed, steered
from ..networks.learn_path import straight_through, travel_loss

_FARTHEST = 30
"""In standard deviations of the data. A member that diverges stops there."""
_LOST = 1.3
"""The exposure past which a rollout teaches the backup nothing more."""
_NEAR_FIXED = 0.3
"""Within this much exposure of a fixed boundary, a backup among entries minds its travel less."""
_SOFTNESS = 0.03
"""Of the soft maximum of the exposures."""
_LINGERING, _EFFORT, _RESTING, _TRUST, _ENDING = 0.5, 0.05, 0.1, 0.5, 10.0
"""Beside the peak: the weights of the mean exposure, the effort, the late distance from rest, the exposure of the trust
region, and, within that distance, of going where an episode ends."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Compiled:
    """A tape that JAX compiles in. Equal ones share what was compiled."""

    key: bytes
    tape: Tape = dataclasses.field(compare=False)

    @classmethod
    def of(cls, tape: Tape) -> "Compiled":
        return cls(b"".join(part.tobytes() for part in tape), tape)


class Plant(NamedTuple):
    """The fields are those of a ``Job``, in single precision.

    Attributes:
        trust: The middle of the trust region, and the inverse of its half-widths.
        partners: The other state of each one's circle, or -1.
        exposed: Their indices.
        kept: 0 for the features of cyclic states, and 1 for the others.
    """

    networks: Networks
    dt: Any
    limits: Any
    centre: Any
    box: Any
    clearances: Compiled
    scales: Any
    trust: Any
    walled: Any
    ends: Any
    partners: Any
    reach: Any
    places: Any
    exposed: Any
    kept: Any

    def outputs(self, xp: Any, policy: Layers, x: Any) -> Any:
        return network.forward(policy, self.kept * self.networks.scaling.limited(xp, x))

    def act(self, xp: Any, policy: Layers, x: Any) -> Any:
        wishes = steered(self.outputs(xp, policy, x), self.reach)
        return snapped(wishes, self.places) if xp is np else straight_through(wishes, self.places)

    def moves(self, path: Any) -> Any:
        """Of the exposed states along a path, in half-widths."""
        low, high, wraps = self.box[:, self.exposed]
        moves = 2 * jnp.diff(path[..., self.exposed], axis=0) / (high - low)
        return jnp.where(wraps > 0, (moves + 1) % 2 - 1, moves)

    def exposures(self, x: Any) -> Any:
        """Of each boundary, and last of the trust region."""
        clearances = self.clearances.tape.run_in(jnp, [x[..., i] for i in range(x.shape[-1])])
        outside = jnp.abs((x - self.trust[0]) * self.trust[1]).max(axis=-1, keepdims=True)
        return jnp.concatenate([1 - jnp.nan_to_num(jnp.moveaxis(clearances, 0, -1)) / self.scales, outside], axis=-1)

    def step(self, x: Any, push: Any, d: Any, shocks: Any) -> Any:
        """Off its circle, an angle's sine and cosine would be like none in the data, so they are put back on it.

        With no shocks, it is the members' mean step.
        """
        (low, high), (centre, scale) = self.limits, (part[: x.shape[-1]] for part in self.networks.scaling[:2])
        point = jnp.concatenate([x, low + (push + 1) / 2 * (high - low), d], axis=-1)
        drifts = self.networks.drifts(jnp, point)
        x = x + self.dt * (drifts.mean(axis=0) if shocks is None else drifts + self.networks.levels(jnp, x) * shocks)
        if self.partners is not None:
            x = x / jnp.sqrt(jnp.where(self.partners < 0, 1, x**2 + x[..., self.partners] ** 2))
        if len(self.networks.scaling.angles):
            x = jnp.where(self.box[2] > 0, self.box[0] + (x - self.box[0]) % (self.box[1] - self.box[0]), x)
        return x.clip(centre - _FARTHEST * scale, centre + _FARTHEST * scale)

    def past_end(self, x: Any) -> Any:
        return jnp.maximum(jnp.maximum(self.ends[0] - x, x - self.ends[1]), 0)


@jax.jit  # type: ignore[untyped-decorator]
def peaks(
    plant: Plant, policy: Layers, x: Any, push: Any, d: Any, shocks: Any, steps: Any, ends: Any
) -> tuple[Any, Any]:
    """Each member's greatest exposures through the action ``push`` and then the backup, and its first next state.

    If it ``ends``, a rollout stops where an episode would.
    """
    x, push, d = (jnp.broadcast_to(part, (plant.networks.members, *part.shape)) for part in (x, push, d))

    def advance(t: Any, carried: Any) -> Any:
        x, peak, first = carried
        x_next = plant.step(x, jnp.where(t == 0, push, plant.act(jnp, policy, x)), d, shocks[t])
        x_next = jnp.where(ends & (t > 0) & (plant.past_end(x) > 0).any(axis=-1, keepdims=True), x, x_next)
        return x_next, jnp.maximum(peak, plant.exposures(x_next)), jnp.where(t == 0, x_next, first)

    peak = jnp.full((*x.shape[:-1], len(plant.scales) + 1), -1, x.dtype)
    _, peak, first = jax.lax.fori_loop(0, steps, advance, (x, peak, x))
    return jnp.nan_to_num(peak, nan=2).clip(max=2), first


@functools.partial(jax.jit, static_argnums=4)  # type: ignore[untyped-decorator, unused-ignore]
def mean_path(plant: Plant, policy: Layers, x: Any, d: Any, steps: int) -> tuple[Any, Any]:
    """The backup's states under the members' mean, with no noise, and the moves between them."""
    d = jnp.broadcast_to(d, (plant.networks.members, *d.shape))

    def advance(x: Any, _: None) -> tuple[Any, Any]:
        x = jnp.broadcast_to(x, (plant.networks.members, *x.shape))
        x_next = plant.step(x, plant.act(jnp, policy, x), d, None)[0]
        return x_next, x_next

    path = jnp.concatenate([x[None], jax.lax.scan(advance, x, None, steps)[1]])
    return path[:-1], plant.moves(path)


def policy_loss(policy: Layers, plant: Plant, x: Any, d: Any, shocks: Any) -> Any:
    """Keep every exposure low, with little effort, and come to rest. Under 0, an exposure gains nothing.

    The effort is that before clipping, so that an output which is stuck at the wrong limit still has a gradient.
    """
    scaling, n = plant.networks.scaling, x.shape[-1]

    def advance(x: Any, shock: Any) -> tuple[Any, Any]:
        x = with_clipped_gradient(x / scaling.scale[:n], -1) * scaling.scale[:n]
        push, effort = plant.act(jnp, policy, x), squashed(plant.outputs(jnp, policy, x)) ** 2
        lost = plant.exposures(x)[..., :-1].max(axis=-1, keepdims=True) > _LOST
        x = jnp.where(lost, x, plant.step(x, push, d, shock))
        return x, (x, effort)

    path, efforts = jax.lax.scan(advance, x, shocks)[1]
    centre, travel = plant.centre, 0.0
    if len(plant.exposed):  # it should stop wherever it is, unless that is near a fixed boundary
        centre = jnp.where(
            jnp.isin(jnp.arange(n), plant.exposed) | (plant.box[2] > 0), jax.lax.stop_gradient(path[-1]), centre
        )
        weight = ((1 - plant.exposures(x).max(axis=-1)) / _NEAR_FIXED).clip(0, 1) ** 2
        travel = weight * travel_loss(plant.moves(jnp.concatenate([x[None], path])))
    exposures = jnp.maximum(plant.exposures(path), 0).at[..., -1].multiply(jnp.where(plant.walled, 1, _TRUST))
    late = path[len(path) // 2 :]
    exposures = jnp.minimum(exposures, 1) + jnp.log(jnp.maximum(exposures, 1))
    distance = ((scaling.features(jnp, late) - scaling.features(jnp, centre)) ** 2).mean(axis=-1)
    distance += _ENDING * ((plant.past_end(late) / scaling.scale[:n]) ** 2).sum(axis=-1)
    peak = _SOFTNESS * jax.nn.logsumexp(exposures / _SOFTNESS, axis=(0, -1))
    running = _LINGERING * (exposures**2).sum(axis=-1) + _EFFORT * efforts.mean(axis=-1)
    return (peak + running.mean(axis=0) + _RESTING * jnp.log1p(distance.mean(axis=0)) + travel).mean()
