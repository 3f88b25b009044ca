"""``scbf animate``."""

import contextlib
import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from scbf.core import Problem
from scbf.core._internal import ActionMap, Policy, check, storage
from scbf.filters import SafetyWrapper
from scbf.scripts import _options as o
from scbf.scripts._episodes import check_policy, proposer
from scbf.scripts._output import Output, check_target
from scbf.scripts._system import load_system, opened

_FRAMES = 100


def animate(
    name: o.SystemName,
    risk: o.Risk = 0.01,
    steps: o.Steps = 30_000,
    policy: o.PolicyName = None,
    out: o.File = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Save a GIF of one episode, with and without the filter. The policy is the system's own, or push."""
    from PIL import Image

    system, output, risk = opened(load_system(name), modules), Output(as_json), check.probability(risk, "--risk")
    path = check_target(out or o.RESULTS / system.name / "episode.gif", False, name)
    check_policy(chosen := o.chosen_policy(policy, system.greedy), system.problem)
    with contextlib.closing(system.env("rgb_array")) as env:  # one that cannot draw is refused before any long work
        env.reset(seed=seed)
        env.render()
    shield = system.risk_filter(system.learn(steps, seed), risk, seed)
    films, failed = {}, {}
    for label in ("no filter", "risk filter"):  # in turn, since two of MuJoCo's renderers spoil each other's pictures
        with contextlib.closing(system.env("rgb_array")) as env:
            act = proposer(chosen, system.problem, shield, np.random.default_rng(seed))
            guarded = env if label == "no filter" else SafetyWrapper(env, shield)
            films[label], failed[label] = _film(guarded, system.problem, act, seed)
    frames = [np.hstack(pair) for pair in zip(*films.values(), strict=True)]
    palette = Image.fromarray(np.vstack(frames[::-10])).quantize(128, method=Image.Quantize.FASTOCTREE)
    first, *rest = (Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with storage.writing(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=70, loop=0)
    output.wrote(path)
    output.finish({"frames": len(frames), "failed": failed})


def _film(env: gym.Env[Any, Any], problem: Problem, act: Policy, seed: int) -> tuple[list[NDArray[Any]], bool]:
    """The frames of one episode, whose last is held to the horizon, and whether it failed."""
    x, frames, stride = env.reset(seed=seed)[0], [], math.ceil(problem.horizon / _FRAMES)
    actions = ActionMap(env, problem)
    for step in range(1, problem.horizon + 1):
        u = check.finite(act(x[None])[0], "The policy's action")
        x, _, terminated, truncated, info = env.step(actions.shaped(actions.write(u)) if problem.choices else u)
        if terminated or truncated or step % stride == 0:
            frames.append(np.asarray(env.render()))
        if terminated or truncated:
            break
    failed = not problem.is_safe(x, {name: info[name] for name in problem.parameters})
    return frames + frames[-1:] * (math.ceil(problem.horizon / stride) - len(frames)), failed
