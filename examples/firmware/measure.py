"""Count the instructions, flash and memory of saved filters on the emulated board.

They may have no loop, choices or parameters.

python examples/firmware/measure.py scbf-out/rover/filter.npz ...
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from scbf.envs import SDEVectorEnv
from scbf.filters import RiskFilter

EPISODES, SPREAD = 50, 2000


def calls(shield, rng):
    """Of episodes whose proposals jump between the limits, and then of states all over the box."""
    box, limits = (np.array(list(ranges.values())).T for ranges in (shield.problem.states, shield.problem.inputs))
    envs = SDEVectorEnv(shield.model, shield.problem, num_envs=EPISODES)
    x, holds, found = envs.reset(seed=0)[0], np.geomspace(2, shield.problem.horizon, EPISODES)[:, None], []
    high = rng.random((EPISODES, limits.shape[1])) < 0.5
    for _ in range(shield.problem.horizon):
        high ^= rng.random(high.shape) * holds < 1
        found.append(np.hstack([x, proposals := np.where(high, limits[1], limits[0])]))
        x = envs.step(shield(x, proposals).action)[0]
    everywhere = np.hstack([box, limits])
    return np.vstack([*found, rng.uniform(*everywhere, (SPREAD, everywhere.shape[1]))]).astype("<f4")


def measure(path, folder):
    shield = RiskFilter.load(path)
    shield.export(folder, verify=False)
    given, n = calls(shield, np.random.default_rng(0)), len(shield.problem.states)
    given.tofile(folder / "calls.bin")
    subprocess.run(["make", "-s", "-C", Path(__file__).parent, f"FILTER={folder}", "PROGRAM=replay"], check=True)
    answers, python = (
        np.fromfile(folder / "answers.bin", "<f4").reshape(len(given), -1),
        shield(given[:, :n], given[:, n:]),
    )
    actions, instructions, memory = answers[:, :-2], answers[:, -2], answers[:, -1]
    misses = np.abs(actions - python.action) / np.ptp(list(shield.problem.inputs.values()), axis=1)
    sizes = subprocess.check_output(["arm-none-eabi-size", folder / "shield.o"], text=True).splitlines()[1].split()
    print(
        f"{path}: {len(given):,} calls, {np.mean(misses[python.feasible].max(axis=1) <= 0.002):.2%} of the feasible "
        f"ones within 0.2% of Python's.\n  Instructions: median {np.median(instructions):,.0f}, 99th percentile "
        f"{np.quantile(instructions, 0.99):,.0f}, worst {instructions.max():,.0f}. "
        f"Flash {int(sizes[0]) + int(sizes[1]):,} bytes, memory {memory.max():,.0f}."
    )


for argument in sys.argv[1:]:
    with tempfile.TemporaryDirectory() as temporary:
        measure(argument, Path(temporary))
