"""What a real loop costs beside a clean one: to build, and to call."""

import time
from typing import Any

import numpy as np

from scbf.core._internal import Flaws, revised
from scbf.filters import RiskFilter
from scbf.scripts._bench.timing import duration, single_calls
from scbf.scripts._evaluate import make_job
from scbf.scripts._output import Output
from scbf.scripts._system import load_system


def loops(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    """Cruise control under a full push, clean and with all four flaws."""
    clean = load_system("acc")
    flaws = Flaws.written(clean.model.states, 2, {"v": 0.2, "z": 0.3}, 5, {"v": (0.3, 1.0)})
    flawed, builds, calls = clean.with_file(model=revised(clean.model, flaws=flaws)), [], []
    for system in (clean, clean, flawed):  # the first loads the kernels
        began = time.perf_counter()
        shield = RiskFilter(system.model, system.problem, 0.1 if quick else 0.01, seed=seed)
        builds.append(time.perf_counter() - began)
        seen = np.vstack([x for x, *_ in make_job(system.env(), shield, "push", 1, seed).steps(0)])
        calls.append((shield.loop() if system is flawed else shield, seen, np.ones((len(seen), 1))))
    times = {"a build": builds[1:], "a call": single_calls(*calls[1:], rounds=2 if quick else 30)}
    rows = [[name, *map(duration, pair), f"{pair[1] / pair[0]:.2g}"] for name, pair in times.items()]
    output.table("Delay, sensor noise, heavy tails and coloured noise:", ["", "without", "with", "times"], rows)
    return [{"measure": name, "clean": plain, "flawed": looped} for name, (plain, looped) in times.items()]
