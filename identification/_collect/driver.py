"""One way to step a single or a vector environment, in which no transition spans a reset."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from scbf.core import Problem
from scbf.core._internal import ActionMap, Array, DivergenceCheck, Flags, StateReader, infos, layers, spaces


class Driver:
    """Steps an environment as a batch.

    Attributes:
        actions: What the environment's actions mean: the problem's choices, or without a problem indicators.
        x: The current states, shape (count, n).
        waiting: Which environments have ended an episode and not yet begun the next.
        ended, terminated: Which of them ended an episode on the last step, and which did so before its time was up.
        rewards, info: As the environment last gave them.
        d: The disturbances of the last step, shape (count, k). NaN where they are not known.
    """

    def __init__(self, env: spaces.AnyEnv, problem: Problem | None, reader: StateReader) -> None:
        self.env: Any = env
        self.actions, self.reader = ActionMap(env, problem), reader
        self.inner, self.check_physics = infos.InnerFilter(env), DivergenceCheck(env)
        self.mode = layers.autoreset_mode(env) if isinstance(env, VectorEnv) else None
        self.count = self.reader.count
        self.d = np.zeros((self.count, len(problem.disturbances) if problem else 0))
        own = spaces.own_problem(env)
        self.places = bool(
            env.unwrapped.metadata.get("resets_to_state")
            and problem
            and own
            and list(own.states) == list(problem.states)
        )
        # Gymnasium's own vector environments hand every copy the same options, and so the same state.
        self.distinct = self.count if self.mode and hasattr(env.unwrapped, "problem") else 1
        # Where a reset does not call off an autoreset, any that the environment came with is still to come.
        self.resets_twice = layers.autoreset_outlives_reset(env)
        self.waiting = np.full(self.count, self.resets_twice)

    def reset(self, seed: int | None, starts: Array | None = None) -> None:
        """``starts`` has shape (distinct, n)."""
        options = None if starts is None else {"state": starts if self.distinct > 1 else starts[0]}
        observation, self.info = self.env.reset(seed=seed, options=options)
        self.x = self.reader.after_reset(observation, self.info, np.ones(self.count, dtype=bool))
        self.waiting = self.waiting & self.resets_twice

    def step(self, u: Array) -> tuple[Array, Array, Flags]:
        """The inputs applied, or NaN if unknown, the states in which they ended, and which are real transitions.

        The environment gets the action nearest to ``u``, of shape (count, m).
        """
        sent, real = self.actions.write(u), ~self.waiting
        action = sent.reshape(self.count, *self.actions.space.shape) if self.mode else self.actions.shaped(sent)
        observation, self.rewards, *_, terminated, truncated, info = self.env.step(action)
        self.check_physics()
        self.info = info
        ends, self.x = self.reader.after_step(observation, info, real)
        self.terminated = np.array(terminated, dtype=bool, ndmin=1)
        self.ended = self.waiting = self.terminated | truncated
        if self.d.size and real.any():
            self.d = infos.disturbances(info, self.d.shape)
        if self.mode is AutoresetMode.DISABLED and self.ended.any():
            observation, first = self.env.reset(options=layers.PartialReset(self.ended))
            self.x = self.reader.after_reset(observation, first, self.ended)
        if self.mode in (AutoresetMode.SAME_STEP, AutoresetMode.DISABLED):
            self.waiting = np.zeros(self.count, dtype=bool)
        return self.actions.known(self.inner.applied(info, sent.astype(np.float64))), ends, real
