"""How a Gymnasium environment's spaces meet a problem: shared by collection and the wrappers."""

import math
import numbers
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from scbf.core._errors import ScbfError, ScbfWarning, quote
from scbf.core._gym import layers, observations
from scbf.core._gym.actions import CHANGE_ACTIONS, ActionMap
from scbf.core._gym.states import StateFunction
from scbf.core._problem import Problem, domain

AnyEnv = gym.Env[Any, Any] | VectorEnv
_KEEP_VALUES = {"FlattenObservation", "ReshapeObservation", "DtypeObservation", "ClipAction", "RescaleAction"}
_SAME_DT = 1e-3
"""Sample times within this share of each other are one, written with fewer digits."""


def own_problem(env: AnyEnv) -> Problem | None:
    """The problem that an environment carries, if it does."""
    base: Any = env.unwrapped
    if hasattr(base, "get_attr") and not base.metadata.get("resets_to_state"):
        return None  # someone else's "problem" may be anything, and may not pickle
    return next((own for own in layers.attributes(base, "problem") if isinstance(own, Problem)), None)


def sample_times(env: AnyEnv) -> list[float]:
    """The seconds that a step takes in each environment, if they say so."""
    own = own_problem(env)
    given = [own.dt] if own else [dt for dt in layers.attributes(env, "dt") if isinstance(dt, numbers.Real)]
    repeats = {math.prod(map(_repeats, stack)) for stack in layers.stacks(env)}
    return sorted({float(dt) * count for dt in given for count in repeats if 0 < float(dt) < math.inf})


def _repeats(layer: layers.Layer) -> int:
    if not layers.REPEATING.intersection(layer.kinds):
        return 1
    return int(getattr(layer.wrapper, "num_repeats", None) or getattr(layer.wrapper, "_skip", 1))


def refuse_scaling(env: AnyEnv) -> None:
    """For an environment whose observation is to be the state, before anything is inferred from it."""
    for stack in layers.stacks(env):
        if (found := observations.check_stack(stack, None, [])) and found.certain:
            raise ScbfError(found.message)


def check_environment(env: AnyEnv, problem: Problem, state: StateFunction | None) -> None:
    """Refuse an environment whose actions or observations are not in the problem's terms. Warn where that is unsure."""
    space, own, stacks = ActionMap(env, problem).space, own_problem(env), layers.stacks(env)
    if isinstance(space, gym.spaces.Box) and space.low.size != len(problem.inputs):
        raise ScbfError(
            f"The environment takes {space.low.size} inputs but the problem has {len(problem.inputs)}. Match them."
        )
    if not (state is None or callable(state)):
        raise ScbfError(f"state must be a function from one observation to the state, got {quote(state)}.")
    if own:
        _check_order(list(own.inputs), list(problem.inputs))
        _check_order(list(problem.states if state else own.states), list(problem.states))
    kinds = list(dict.fromkeys(layer.kinds for stack in stacks for layer in stack))
    if isinstance(space, gym.spaces.Box):
        _check_limits(space, problem, rescaled=any("RescaleAction" in kind for kind in kinds))
    elif own and own.choices and list(own.inputs) == list(problem.inputs) and own.choices != problem.choices:
        raise ScbfError(f"The environment's choices are {quote(own.choices)}, but the problem's differ. Use the same.")
    findings = [found for stack in stacks if (found := observations.check_stack(stack, state, list(problem.states)))]
    for finding in findings:
        if finding.certain:
            raise ScbfError(finding.message)
    messages = [finding.message for finding in findings]
    messages += [
        _warning_about(kind, reads_state=state is None and not findings, ours=own is not None) for kind in kinds
    ]
    messages += [
        f"The environment steps every {dt:g} s but the problem every {problem.dt:g} s. Use the same dt."
        for dt in sample_times(env)
        if not math.isclose(dt, problem.dt, rel_tol=_SAME_DT)
    ]
    for message in filter(None, dict.fromkeys(messages)):
        warnings.warn(message, ScbfWarning, stacklevel=4)


def _check_order(theirs: list[str], ours: list[str]) -> None:
    if set(theirs) == set(ours) and theirs != ours:
        raise ScbfError(
            f"The environment orders its variables ({', '.join(theirs)}) but the problem ({', '.join(ours)}). "
            "Use the same order."
        )


def _check_limits(space: gym.spaces.Box, problem: Problem, rescaled: bool) -> None:
    limits, theirs = domain(problem).input_box, np.array([space.low.ravel(), space.high.ravel()])
    slack = 1e-6 * np.ptp(limits, axis=0)
    if rescaled and not np.all(abs(theirs - limits) <= slack):
        raise ScbfError(
            "RescaleAction changes the units of the action, which then differ from the problem's. "
            "Put it outside: RescaleAction(SafetyWrapper(env, shield), ...)."
        )
    if np.any(limits[0] < theirs[0] - slack) or np.any(limits[1] > theirs[1] + slack):
        raise ScbfError(
            f"The problem's input limits {dict(problem.inputs)} go beyond the action space {quote(space)}. "
            "Give the limits in the units that env.step takes."
        )


def _warning_about(kinds: tuple[str, ...], reads_state: bool, ours: bool) -> str:
    """On someone else's environment, a wrapper may be just what puts it in the problem's terms. Ours need none."""
    suspect = ours and not _KEEP_VALUES.intersection(kinds)
    if "StickyAction" in kinds or (suspect and CHANGE_ACTIONS.intersection(kinds)):
        what = "the action on its way to the plant"
    elif "DelayObservation" in kinds or (suspect and reads_state and layers.Layer(kinds).changes_observations):
        what = "the observation, which is taken for the state"
    else:
        return ""
    return (
        f"{kinds[0]} changes {what}. No certificate applies unless the model has that too. Put it outside the filter."
    )


def show_intervention(base: Any, intervened: Any) -> None:
    """Tell one of our own environments, for its picture, whether the filter changed the coming step."""
    if hasattr(base, "set_attr"):
        base.set_attr("_intervened", list(intervened))
    else:
        base._intervened = intervened  # noqa: SLF001
