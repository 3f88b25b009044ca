"""Wrappers that need no model."""

import functools
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import ActionMap, Array, StateFunction, check, quote, spaces, storage
from scbf.filters import RiskFilter
from scbf.filters._internal import Adapter, Penalty, Supervised, VectorSupervised
from scbf.identification import Transitions
from ._exploration.commands import Fallback
from ._inference.task import given_task, infer_task
from ._learner import Learner
from ._options import Options
from ._record import Episode
from ._seeds import Seeds


class _Learning:
    """What both wrappers show of their learner."""

    _learner: Learner

    @property
    def problem(self) -> Problem:
        """The one that was given, or that was inferred from ``safe``."""
        return self._learner.problem

    @property
    def shield(self) -> RiskFilter | None:
        """The filter in force, whose problem is the region. ``None`` while no certificate stands."""
        return self._learner.builder.shield

    @property
    def choice(self) -> str:
        """Whether its model is formulas or a network, and why. It may turn to a network as it learns."""
        return self._learner.choice

    @property
    def data(self) -> Transitions:
        """The steps of all finished episodes, and the head start, but for those from before the plant changed.

        Past 128 MB, the earlier ones are thinned.
        """
        return self._learner.record.transitions(self._learner.record.since)

    @property
    def history(self) -> tuple[Episode, ...]:
        """Each finished episode's ``steps``, ``reward``, ``failed``, ``certified``, ``changed`` and ``region``."""
        return tuple(self._learner.record.episodes)


class LearningWrapper(Supervised, _Learning, gym.utils.RecordConstructorArgs):
    """Keeps an environment safe from its first step, and learns its filter on the way.

    At first it ignores the agent, and holds the plant near its start. **Nothing is promised for those steps.** Then it
    certifies a filter over the region that the data support, and gives the agent control inside it. The region grows.
    Filters are built in ``reset``, which can take minutes past three states.

    ``info`` has the keys of ``SafetyWrapper``, and ``certified``: whether a certificate covered the step, and
    ``exploring``: whether the wrapper chose the action itself.

    Args:
        env: Its action space is a ``Box``, in the units of the problem's inputs, or is discrete. Its episodes end.
        problem: The safe set, limits, start, sample time and horizon. Give this or ``safe``.
        risk: The probability of failure allowed in each certified episode.
        fallback: A function from a state to an action, as ``env.step`` takes it, that is safe near the start. By
            default a regulator is learned.
        state: A function from one observation to the state, shape (n,). By default they are the same.
        basis: As for ``identify``. By default it uses formulas where they fit, and a network where they do not.
        seed: Fixes the run, given the same agent.
        safe: One inequality or a list, in ``obs[i]``, a dictionary observation's keys, and numeric keys of ``info``.
            A vector in ``info`` has an entry for each obstacle.
            The problem is then inferred from the environment, which is reset and stepped a little to that end.
        data: Earlier steps of the same plant. With enough of them, the first episode is certified.
        model: A rough one, which helps to hold the plant. No certificate rests on it.
        folder: Where to save after each episode. If it holds a run, that goes on, and ``data`` is not added again.
        penalty: As for ``SafetyWrapper``. Without one, an agent may leave the whole task to the filter.

    Raises:
        ScbfError: When an episode starts, if the plant cannot be held or learned. :attr:`data` keeps its steps.

    Example:
        >>> env = gym.make("scbf.envs:scbf/ACC-v0")
        >>> env = LearningWrapper(env, env.unwrapped.problem, risk=0.01, seed=0)
        >>> _ = env.reset()
        >>> env.step([1.0])[-1]["certified"], env.shield
        (False, None)
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        problem: Problem | None = None,
        risk: float = 0.01,
        fallback: Fallback | None = None,
        state: StateFunction | None = None,
        basis: Iterable[str] | None = None,
        seed: int | None = None,
        *,
        safe: str | Iterable[str] | None = None,
        data: Transitions | None = None,
        model: Model | None = None,
        folder: storage.PathLike | None = None,
        penalty: Penalty = 0.0,
    ) -> None:
        if isinstance(env, VectorEnv):
            raise ScbfError("This is a vector environment. Wrap it in VectorLearningWrapper.")
        given: dict[str, Any] = {
            "problem": problem, "safe": safe, "risk": risk, "fallback": fallback, "state": state, "basis": basis,
            "seed": seed, "data": data, "model": model, "folder": folder, "penalty": penalty,
        }  # fmt: skip
        gym.utils.RecordConstructorArgs.__init__(self, **given, _disable_deepcopy=True)
        self._learner = _learner(env, **given)
        Supervised.__init__(self, env, self._learner.adapter, self._learner)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._learner.prepare(self._learner.everyone)  # so that the plant does not stand started during a build
        return super().reset(seed=self._learner.environment_seed(seed, self._learner.everyone), options=options)

    def close(self) -> None:
        try:
            self._learner.close()
        finally:
            super().close()


class VectorLearningWrapper(VectorSupervised, _Learning):
    """The vector twin of :class:`LearningWrapper`, with the same arguments, in any autoreset mode.

    All environments are copies of one plant, and share one learner. Each takes up a new filter with its next episode.
    ``fallback`` and ``state`` take one state or observation, not a batch.
    """

    def __init__(
        self,
        envs: VectorEnv,
        problem: Problem | None = None,
        risk: float = 0.01,
        fallback: Fallback | None = None,
        state: StateFunction | None = None,
        basis: Iterable[str] | None = None,
        seed: int | None = None,
        *,
        safe: str | Iterable[str] | None = None,
        data: Transitions | None = None,
        model: Model | None = None,
        folder: storage.PathLike | None = None,
        penalty: Penalty = 0.0,
    ) -> None:
        if not isinstance(envs, VectorEnv):
            raise ScbfError(
                f"Expected a Gymnasium vector environment, got {quote(envs)}. Make one with gym.make_vec, "
                "or use LearningWrapper."
            )
        self._learner = _learner(envs, problem, safe, risk, fallback, state, basis, seed, data, model, folder, penalty)
        super().__init__(envs, self._learner.adapter, self._learner)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        fresh = np.full(self.num_envs, (options or {}).get("reset_mask", True), dtype=bool)
        return super().reset(seed=self._learner.environment_seed(seed, fresh), options=options)

    def close(self, **kwargs: Any) -> None:
        try:
            self._learner.close()
        finally:
            super().close(**kwargs)


def _learner(
    env: spaces.AnyEnv, problem: Problem | None, safe: str | Iterable[str] | None, risk: float,
    fallback: Fallback | None, state: StateFunction | None, basis: Iterable[str] | None, seed: int | None,
    data: Transitions | None, model: Model | None, folder: storage.PathLike | None, penalty: Penalty,
) -> Learner:  # fmt: skip
    risk = check.probability(risk, "risk")
    if not (fallback is None or callable(fallback)):
        raise ScbfError(f"fallback must be a function from a state to an action, got {quote(fallback)}.")
    if safe is not None and (problem is not None or state is not None):
        raise ScbfError("safe takes the place of problem and of state. Leave those out, or put safe in the Problem.")
    task = given_task(problem) if safe is None else infer_task(env, safe, fallback, seed, folder)
    if fallback is None and task.inferred.rests:
        fallback = functools.partial(_at_rest, ActionMap(env, task.problem))
    head_start = task.data if data is None else data
    options = Options(task.problem, risk, fallback, basis, seed, head_start, model, folder, task.inferred)
    adapter = Adapter.checked(env, task.problem, state, penalty)
    separate = not isinstance(env, VectorEnv) or isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)
    learner = Learner(adapter, Seeds(adapter.reader.count, separate), options)
    learner.record.episodes += task.failures
    return learner


def _at_rest(actions: ActionMap, x: Array) -> Any:
    """A result of the step, such as a gait's speed, is far from linear, and regulating it can throw a robot about."""
    return actions.write(np.zeros(len(actions.inputs)))
