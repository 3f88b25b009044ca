"""Batched Euler-Maruyama simulation."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scbf.core._model import Model, dynamics
from scbf.core._plant.action_set import Choices
from scbf.core._problem import Problem, domain
from scbf.core._simulation.disturbances import Disturb, World
from scbf.core._support import student
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._support.jit import kernel
from scbf.core._tape.tape import run

Policy = Callable[[Array], Array]
"""States of shape (batch, n) to actions of shape (batch, m)."""


class Simulation:
    """A batch of episodes of a model, with all its flaws and disturbances. The caller keeps the true states.

    It draws random numbers only for what the model has. Call :meth:`reset` before the first step.

    Attributes:
        queue: Actions that were sent and have yet to act, the oldest first. Shape (delay, batch, m).
        push: On each state's rate in the coming step, shape (batch, n).
        d: The disturbances of the last step, shape (batch, k).
        steps: How many each episode has taken.
    """

    def __init__(
        self, model: Model, problem: Problem, count: int, substeps: int = 1, disturb: Disturb | None = None
    ) -> None:
        self.model, self.problem, self.substeps, self.flaws = model, problem, substeps, dynamics(model).flaws
        self.world = World(model, problem, count, disturb) if model.disturbances else None
        self.noisy, self.gusty = bool(self.flaws.sensor.any()), bool(self.flaws.push.any())
        self.kept = self.flaws.kept(problem.dt)
        self.queue = np.zeros((self.flaws.delay, count, len(model.inputs)))
        self.push, self.d = np.zeros((count, len(model.states))), np.zeros((count, len(model.disturbances)))
        self.steps = np.zeros(count, dtype=np.int64)

    def reset(self, rng: np.random.Generator, mask: Flags | None = None) -> None:
        """All episodes start again, or those in the mask."""
        mask = np.ones(len(self.steps), dtype=bool) if mask is None else mask
        self.queue[:, mask], self.steps[mask] = 0.0, 0
        if self.gusty:
            self.push[mask] = self.flaws.push * rng.standard_normal(self.push[mask].shape)
        if self.world:
            self.world.reset(mask, rng)

    def measure(self, x: Array, rng: np.random.Generator) -> Array:
        """What the sensors read at the true states (batch, n)."""
        return domain(self.problem).wrap(x + self.flaws.sensor * rng.standard_normal(x.shape)) if self.noisy else x

    def step(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """The true states, wrapped, one step after the actions (batch, m) are sent."""
        if len(self.queue):
            u, self.queue = self.queue[0], np.concatenate([self.queue[1:], u[None]])
        x = self.move(x, u, rng)
        if self.gusty:
            fresh = self.flaws.push * np.sqrt(1 - self.kept**2) * rng.standard_normal(x.shape)
            self.push = self.kept * self.push + fresh
        self.steps += 1
        return domain(self.problem).wrap(x)

    def move(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """The plant's own step, under the inputs that act now."""
        if self.world:
            self.d = self.world(x, self.steps, rng)
            u = np.hstack([u, self.d])
        advance, sources, width = self._plant
        shocks = rng.standard_normal((len(x), self.substeps, width))
        if math.isfinite(self.flaws.tails):  # substeps share a scale, so that the whole step is Student's t
            shocks *= student.scales(self.flaws.tails, shocks[:, :1].shape, rng)
        x, u = np.ascontiguousarray(x), np.ascontiguousarray(u)
        for substep in range(self.substeps):
            x = advance(x, u, shocks[:, substep].T.take(sources, axis=0))
            if self.gusty:
                x += self.problem.dt / self.substeps * self.push
        return x

    @cached_property
    def _plant(self) -> tuple[Callable[[Array, Array, Array], Array], Indices, int]:
        """One substep of the mean model, the sources of noise that it takes, and how many there are in all."""
        parts = dynamics(self.model)
        sampler, width = (
            parts.sampler(self.problem.dt / self.substeps),
            len(parts.noise_tape.outputs) // len(parts.states),
        )
        return sampler.draw(len(self.steps), np.random.default_rng(0)), sampler.sources, width


class Step(NamedTuple):
    """One step of a batch of episodes."""

    running: Flags
    """Which episodes had not failed before this step."""
    u: Array
    """The action that was sent."""
    x_next: Array
    """The true state."""
    failed: Flags
    """Which episodes failed on this step."""


def rollout(
    model: Model,
    problem: Problem,
    control: Policy,
    x: Array,
    rng: np.random.Generator,
    substeps: int = 1,
    disturb: Disturb | None = None,
    layouts: Array | None = None,
) -> Iterator[Step]:
    """Run episodes from the true states ``x`` up to the horizon. One that fails rests at its last safe state.

    ``control`` is given what the sensors read, and the nearest action to its answer is sent. ``layouts`` stand still.
    """
    running, simulation = np.ones(len(x), dtype=bool), Simulation(model, problem, len(x), substeps, disturb)
    simulation.reset(rng)
    for _ in range(problem.horizon):
        u = nearest_action(problem, control(simulation.measure(x, rng)))
        x_next = simulation.step(x, u, rng)
        failed = running & ~survives(problem, x_next, layouts)
        yield Step(running, u, x_next, failed)
        running = running & ~failed
        if not running.any():
            return
        x = np.where(running[:, None], x_next, x)


def nearest_action(problem: Problem, u: Array) -> Array:
    """Inputs (..., m) within their limits, and among the choices if there are any. NaN stays NaN."""
    actions = domain(problem).actions
    u = np.minimum(np.maximum(u, actions.limits[0]), actions.limits[1])
    return np.where(np.isnan(u), np.nan, actions.rows[actions.index(u)]) if isinstance(actions, Choices) else u


def survives(problem: Problem, x: Array, layouts: Array | None = None) -> Flags:
    """Whether each wrapped state (batch, n) is safe, among any entries. One that has diverged is not."""
    where = domain(problem)
    safe = _survives(*where.h, x)
    return safe & where.parameters.safe(x, layouts) if layouts is not None and layouts.size else safe


@kernel
def _survives(steps: Indices, initial: Array, outputs: Indices, x: Array) -> Flags:
    registers, safe = initial.copy(), np.empty(len(x), dtype=np.bool_)
    for row in range(len(x)):
        holds = True
        for i in range(x.shape[1]):
            registers[i] = x[row, i]
            holds &= abs(x[row, i]) < 1e30
        run(steps, registers)
        for output in outputs:
            holds &= registers[output] >= 0
        safe[row] = holds
    return safe
