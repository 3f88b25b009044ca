"""``scbf animate``."""

import numpy as np

from scbf.core._internal import storage
from scbf.envs import scripted_policy
from scbf.filters import RiskFilter, SafetyWrapper
from scbf.scripts import _options as o
from scbf.scripts._output import Output, check_target
from scbf.scripts._system import load_system

_FRAMES = 100


def animate(
    name: o.SystemName,
    risk: o.Risk = 0.01,
    steps: o.Steps = 30_000,
    policy: o.PolicyName = None,
    out: o.File = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Save a GIF of one episode, with no filter and behind the risk filter. The policy pushes by default."""
    from PIL import Image

    system, output = load_system(name), Output(as_json)
    path = check_target(out or o.RESULTS / system.name / "episode.gif", False, name)
    chosen = o.chosen_policy(policy, "push")
    assert not callable(chosen)
    policies = [scripted_policy(chosen, system.problem, seed) for _ in range(2)]
    shield = RiskFilter(system.learn(steps, seed), system.problem, risk, seed=seed)
    envs = [system.env("rgb_array"), SafetyWrapper(system.env("rgb_array"), shield)]
    states, failed, frames = [env.reset(seed=seed)[0] for env in envs], [False, False], []
    for step in range(system.problem.horizon):
        for i, env in enumerate(envs):
            if not failed[i]:
                states[i], _, failed[i], *_ = env.step(policies[i](states[i]))
        if step % -(-system.problem.horizon // _FRAMES) == 0:
            frames.append(Image.fromarray(np.hstack([np.asarray(env.render()) for env in envs])))
    palette = frames[-1].quantize(64, method=Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with storage.writing(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=70, loop=0)
    output.wrote(path)
    output.finish({"frames": len(frames), "failed": {"no filter": failed[0], "risk filter": failed[1]}})
