"""Batched Euler-Maruyama simulation."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from scbf.core._checks import Array, Flags, Indices
from scbf.core._jit import kernel
from scbf.core._model import Model, sde
from scbf.core._problem import Problem, domain
from scbf.core._tape import run

Policy = Callable[[Array], Array]
"""States of shape (batch, n) to actions of shape (batch, m)."""


def advance(model: Model, x: Array, u: Array, dt: float, rng: np.random.Generator, substeps: int = 1) -> Array:
    """The states (batch, n) after ``dt`` seconds under the held actions (batch, m)."""
    x = np.array(x, dtype=np.float64, order="C")
    shocks = rng.standard_normal((len(x), substeps, len(sde(model).noise[0])))
    _advance(
        *sde(model).drift_tape, *sde(model).noise_tape, x, np.array(u, np.float64, order="C"), shocks, dt / substeps
    )
    return x


class Step(NamedTuple):
    """One step of a batch of episodes."""

    running: Flags
    """Which episodes had not failed before this step."""
    u: Array
    x_next: Array
    failed: Flags
    """Which episodes failed on this step."""


def rollout(
    model: Model, problem: Problem, control: Policy, x: Array, rng: np.random.Generator, substeps: int = 1
) -> Iterator[Step]:
    """Run episodes from the states ``x`` up to the horizon. One that fails rests at its last safe state."""
    running = np.ones(len(x), dtype=bool)
    for _ in range(problem.horizon):
        u = np.clip(control(x), *domain(problem).input_box)
        x_next = domain(problem).wrap(advance(model, x, u, problem.dt, rng, substeps))
        failed = running & ~survives(problem, x_next)
        yield Step(running, u, x_next, failed)
        running = running & ~failed
        if not running.any():
            return
        x = np.where(running[:, None], x_next, x)


def survives(problem: Problem, x: Array) -> Flags:
    """Whether each wrapped state (batch, n) is safe. One that has diverged is not."""
    return _survives(*domain(problem).h, x)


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


@kernel
def _advance(
    drift_steps: Indices, drift_initial: Array, drift: Indices,
    noise_steps: Indices, noise_initial: Array, noise: Indices,
    x: Array, u: Array, shocks: Array, dt: float,
) -> None:  # fmt: skip
    drift_registers, noise_registers = drift_initial.copy(), noise_initial.copy()
    n, sources, root = x.shape[1], shocks.shape[2], math.sqrt(dt)
    for row in range(len(x)):
        for j in range(u.shape[1]):
            drift_registers[n + j] = u[row, j]
        for substep in range(shocks.shape[1]):
            for i in range(n):
                drift_registers[i] = noise_registers[i] = x[row, i]
            run(drift_steps, drift_registers)
            run(noise_steps, noise_registers)
            for i in range(n):
                move = drift_registers[drift[i]] * dt
                for k in range(sources):
                    move += noise_registers[noise[i * sources + k]] * root * shocks[row, substep, k]
                x[row, i] += move
