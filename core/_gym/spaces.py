"""How a Gymnasium environment's spaces meet a problem: shared by collection and the wrappers."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError, ScbfWarning, quote
from scbf.core._gym import layers
from scbf.core._problem import Problem, domain
from scbf.core._support import checks
from scbf.core._support.checks import Array

StateFunction = Callable[[Any], ArrayLike]
AnyEnv = gym.Env[Any, Any] | VectorEnv
_KEEP_VALUES = {"FlattenObservation", "ReshapeObservation", "DtypeObservation", "ClipAction", "RescaleAction"}
_CHANGE_ACTIONS = {"ActionWrapper", "VectorActionWrapper", "RepeatAction", "MaxAndSkipObservation"}
_CHANGE_OBSERVATIONS = {"ObservationWrapper", "VectorObservationWrapper"}


def action_box(env: AnyEnv) -> gym.spaces.Box:
    """The action space of one environment, if it is one that can be filtered. It has ClipAction's limits."""
    if not isinstance(env, gym.Env | VectorEnv):
        raise ScbfError(f"Expected a Gymnasium environment, got {quote(env)}. Make one with gym.make or gym.make_vec.")
    space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    if not isinstance(space, gym.spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise ScbfError(
            f"The action space is {quote(space)}, but only a Box of floats can be filtered. "
            "Use a continuous version of the environment, or wrap it so that it takes such a Box."
        )
    low, high = space.low, space.high
    for stack in layers.stacks(env):
        for layer in stack:
            if "ClipAction" not in layer.kinds:
                if _CHANGE_ACTIONS.intersection(layer.kinds) and "StickyAction" not in layer.kinds:
                    break  # limits farther in are in other units
            elif isinstance(layer.inside, gym.spaces.Box) and layer.inside.shape == space.shape:
                low, high = np.maximum(low, layer.inside.low), np.minimum(high, layer.inside.high)
    kind: Any = space.dtype
    return space if low is space.low else gym.spaces.Box(low.astype(kind), high.astype(kind), dtype=kind)


def own_problem(env: AnyEnv) -> Problem | None:
    """The problem that an environment carries, if it does."""
    base: Any = env.unwrapped
    if hasattr(base, "get_attr") and not base.metadata.get("resets_to_state"):
        return None  # someone else's "problem" may be anything, and may not pickle
    return own if isinstance(own := layers.attribute(env, "problem"), Problem) else None


def check_environment(env: AnyEnv, problem: Problem, state: StateFunction | None) -> None:
    """Refuse an environment whose actions or observations are not in the problem's terms."""
    space, (low, high) = action_box(env), domain(problem).input_box
    if space.low.size != len(low):
        raise ScbfError(f"The environment takes {space.low.size} inputs but the problem has {len(low)}. Match them.")
    if not (state is None or callable(state)):
        raise ScbfError(f"state must be a function from one observation to the state, got {quote(state)}.")
    carried = own_problem(env)
    own = carried or problem
    for ours, theirs in ((own.inputs, problem.inputs), (problem.states if state else own.states, problem.states)):
        if set(ours) == set(theirs) and list(ours) != list(theirs):
            raise ScbfError(
                f"The environment orders its variables ({', '.join(ours)}) but the problem ({', '.join(theirs)}). "
                "Use the same order."
            )
    if not math.isclose(own.dt, problem.dt):
        message = f"The environment steps every {own.dt:g} s but the problem every {problem.dt:g} s. Use the same dt."
        warnings.warn(message, ScbfWarning, stacklevel=4)
    slack = 1e-6 * (high - low)
    same = np.all(abs(space.low.ravel() - low) <= slack) and np.all(abs(space.high.ravel() - high) <= slack)
    for kinds in dict.fromkeys(layer.kinds for stack in layers.stacks(env) for layer in stack):
        _check_wrapper(kinds, same_limits=bool(same), reads_state=state is None, ours=carried is not None)
    if np.any(low < space.low.ravel() - slack) or np.any(high > space.high.ravel() + slack):
        raise ScbfError(
            f"The problem's input limits {dict(problem.inputs)} go beyond the action space {quote(space)}. "
            "Give the limits in the units that env.step takes."
        )


def _check_wrapper(kinds: tuple[str, ...], same_limits: bool, reads_state: bool, ours: bool) -> None:
    """On someone else's environment, a wrapper may be just what puts it in the problem's terms. Ours need none."""
    name = kinds[0]
    if "RescaleAction" in kinds and not same_limits:
        raise ScbfError(
            "RescaleAction changes the units of the action, which then differ from the problem's. "
            "Put it outside: RescaleAction(SafetyWrapper(env, shield), ...)."
        )
    if reads_state and {"NormalizeObservation", "RescaleObservation"}.intersection(kinds):
        raise ScbfError(
            f"{name} changes the observation, which then is not the state. "
            f"Put it outside: {name}(SafetyWrapper(env, shield)), or pass state= to undo it."
        )
    suspect = ours and not _KEEP_VALUES.intersection(kinds)
    if "StickyAction" in kinds or (suspect and _CHANGE_ACTIONS.intersection(kinds)):
        doubt = "the action on its way to the plant"
    elif "DelayObservation" in kinds or (suspect and reads_state and _CHANGE_OBSERVATIONS.intersection(kinds)):
        doubt = "the observation, which is taken for the state"
    else:
        return
    message = (
        f"{name} changes {doubt}. No certificate applies unless the model has that too. Put it outside the filter."
    )
    warnings.warn(message, ScbfWarning, stacklevel=5)


def read_state(observation: Any, state: StateFunction | None, size: int | None) -> Array:
    """The state, shape (n,), behind one observation."""
    if state is None and isinstance(observation, dict):
        raise ScbfError("The observation is a dictionary. Pass state=, a function from observation to state.")
    x = checks.floats(observation if state is None else state(observation), "The state").ravel()
    if size is not None and len(x) != size:
        source = "observation has" if state is None else "state function gives"
        raise ScbfError(
            f"The {source} {len(x)} numbers, but the problem has {size} states. "
            "Pass state=, a function from one observation to those states."
        )
    return x


def read_states(envs: VectorEnv, observations: Any, state: StateFunction | None, size: int | None) -> Array:
    """The states, shape (environments, n), behind a batch of observations."""
    if state is None and isinstance(observations, np.ndarray) and observations.shape == (envs.num_envs, size):
        return checks.floats(observations, "The state")
    return np.array([read_state(one, state, size) for one in iterate(envs.observation_space, observations)])


def read_ends(x: Array, info: dict[str, Any], state: StateFunction | None) -> Array:
    """Where a vector step ended: ``x``, except where a same-step reset has already replaced it."""
    if "final_obs" not in info:
        return x
    ends = x.copy()
    for i in np.flatnonzero(info["_final_obs"]):
        ends[i] = read_state(info["final_obs"][i], state, x.shape[1])
    return ends


def show_intervention(base: Any, intervened: Any) -> None:
    """Tell one of our own environments, for its picture, whether the filter changed the coming step."""
    if hasattr(base, "set_attr"):
        base.set_attr("_intervened", list(intervened))
    else:
        base._intervened = intervened  # noqa: SLF001
