"""What a learning wrapper is to keep safe: a problem that the user wrote, or one that is inferred from ``safe``."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import ActionMap, as_text, check, domain, layers, observation_space, quote, spaces, storage
from scbf.identification import Transitions
from .._exploration.commands import Fallback
from .._folder import stored_problem
from .._inferred import Inferred
from .._record import Episode
from . import ranges
from .constraints import Vocabulary
from .survey import Survey, Trial

_GUESSED_HORIZON = 1000
"""For an environment with no time limit, until its episodes show their length."""


class Task(NamedTuple):
    """``data`` are the steps that were taken to infer the problem, and ``failures`` any episodes that failed."""

    problem: Problem
    inferred: Inferred
    data: Transitions | None = None
    failures: tuple[Episode, ...] = ()


def given_task(problem: Problem | None) -> Task:
    if not isinstance(problem, Problem):
        raise ScbfError(
            f"problem must be a Problem, which says what is safe, got {quote(problem)}. "
            "Or name the constraints alone, as in safe='obs[0] <= 1'."
        )
    domain(problem).check_open_edges()
    return Task(problem, Inferred.nothing(len(problem.states)))


def infer_task(
    env: spaces.AnyEnv, safe: str | Iterable[str], fallback: Fallback | None, seed: int | None,
    folder: storage.PathLike | None,
) -> Task:  # fmt: skip
    """From the environment's own problem, or else from the run in ``folder``, or else from a survey."""
    constraints = [as_text(text, "A constraint") for text in check.listed(safe, "safe")]
    if not constraints:
        raise ScbfError("safe must hold at least one inequality, such as 'obs[0] <= 1'.")
    fields, untimed = _fields(env)
    spaces.refuse_scaling(env)
    survey = Survey(env, fields["inputs"], seed)
    named = Vocabulary(survey.observed, survey.reported, survey.is_list).read(constraints)
    survey.follow(named)
    states = survey.states
    if (own := spaces.own_problem(env)) and list(own.states) == states and set(named.parameters) <= set(own.parameters):
        return Task(_constrained(own, named.texts), Inferred.nothing(len(states)))
    if folder is not None and (stored := stored_problem(folder)):
        return _resumed(*stored, states, {**fields, "safe": named.texts}, folder)
    bounds = ranges.space_bounds(observation_space(env), len(states))
    starts, trials = survey.starts(), survey.trials(fallback)
    trials += survey.across_seams(starts, ranges.angles(ranges.with_wraps(bounds, starts, trials)), fallback)
    fields["parameters"] = ranges.parameter_ranges(named.parameters, survey.seen)
    outline = ranges.Outline(
        states, named, survey.constraints.margins, ranges.with_wraps(bounds, starts, trials), fields
    )
    problem, inferred = ranges.infer(outline, starts, trials, untimed)
    if fallback is None and not any(used.intersection(survey.observed) for used in named.uses):
        trials.append(survey.at_rest())
        inferred = dataclasses.replace(inferred, rests=trials[-1].whole)
    return Task(problem, inferred, _transitions(problem, trials), _failures(trials))


def _fields(env: spaces.AnyEnv) -> tuple[dict[str, Any], bool]:
    """The problem's inputs, choices, dt and horizon, and whether that is a guess."""
    actions = ActionMap(env)
    if not np.isfinite(list(actions.inputs.values())).all():
        raise ScbfError("The action space has no limits. Give it some, or pass a Problem whose inputs have them.")
    lengths = [steps for steps in layers.attributes(env, "_max_episode_steps") if isinstance(steps, int)]
    fields = {
        "inputs": actions.inputs,
        "choices": tuple(map(tuple, actions.choices.rows.tolist())) if actions.choices else (),
        "dt": (spaces.sample_times(env) or [1.0])[0],
        "horizon": max(lengths, default=_GUESSED_HORIZON),
    }
    return fields, not lengths


def _constrained(own: Problem, texts: tuple[str, ...]) -> Problem:
    """The environment ends an episode that breaks its own constraints, so those stay. New ones may close an edge."""
    problem = dataclasses.replace(own, safe=tuple(dict.fromkeys((*own.safe, *texts))))
    try:
        domain(problem).check_open_edges()
    except ScbfError:
        return dataclasses.replace(problem, open_edges={})
    return problem


def _resumed(
    problem: Problem, inferred: Inferred, states: list[str], fields: dict[str, Any], folder: storage.PathLike
) -> Task:
    """Another survey would give other ranges, so those of the first run stay."""
    changes = [name for name, value in fields.items() if getattr(problem, name) != value]
    if changes := changes + ["states"] * (list(problem.states) != states):
        raise ScbfError(f"{folder} was saved for another task, which differs in {', '.join(changes)}. Choose another.")
    return Task(problem, inferred)


def _transitions(problem: Problem, trials: list[Trial]) -> Transitions:
    """Those of the first environment, so that a large batch does not pass for a plant that has been explored."""
    stand_ins = domain(problem).start_box.mean(axis=0)
    for trial in trials:
        trial.x[0] = np.where(np.isnan(trial.x[0]), stand_ins, trial.x[0])
    rows = np.concatenate([np.hstack([one.x[:-1, 0], one.u[:, 0], one.x[1:, 0]]) for one in trials])
    x, u, x_next = np.split(rows[np.isfinite(rows).all(axis=1)], [len(stand_ins), -len(stand_ins)], axis=1)
    periods = dict.fromkeys(problem.periodic, math.tau)
    return Transitions(x, u, x_next, dt=problem.dt, states=problem.states, inputs=problem.inputs, periods=periods)


def _failures(trials: list[Trial]) -> tuple[Episode, ...]:
    return tuple(
        Episode(len(trial.u), reward, failed=True, certified=False, changed=1.0, region=0.0)
        for trial in trials
        for reward in trial.rewards[trial.failed].tolist()
    )
