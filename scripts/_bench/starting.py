"""The time from starting a process to its first answer: from a stored risk filter, and from cbfpy."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import domain, require
from scbf.scripts._bench import stored, theirs
from scbf.scripts._bench.filters import learned_filter, timed_systems
from scbf.scripts._bench.timing import duration
from scbf.scripts._output import Output

_CRUISE_CONTROL = [[], [15.0, 12.0], [1.0]]
"""cbfpy's smallest problem: no obstacles, a state, and a proposal."""


def starting(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    """cbfpy cannot store a filter, so it builds one. Both have cbfpy's advice on threads."""
    os.environ.update(theirs.SETTINGS)
    require("cbfpy", "bench", "The comparison with cbfpy")
    results: list[dict[str, Any]] = []
    for name in timed_systems(quick):
        system, shield = learned_filter(name, seed)
        x, u = domain(system.problem).start_box.mean(axis=0), domain(system.problem).input_box[1]
        with tempfile.TemporaryDirectory() as folder:
            shield.save(path := Path(folder) / "filter.npz")
            case = [str(path), x.tolist(), u.tolist()]
            first_answer(stored, case)  # any kernel that only a loaded filter uses is compiled once, and then cached
            own, peer = first_answers((stored, case), (theirs, _CRUISE_CONTROL), rounds=1 if quick else 7)
        results.append({"measure": name, "scbf": own, "cbfpy": peer, "ratio": peer / own})
    rows = [[r["measure"], duration(r["scbf"]), duration(r["cbfpy"]), f"{r['ratio']:.3g}"] for r in results]
    title = "Process start to first answer: a stored risk filter, beside cbfpy's cruise control."
    output.table(title, ["", "scbf", "cbfpy", "times faster"], rows)
    return results


def first_answers(*sides: tuple[ModuleType, list[Any]], rounds: int) -> list[float]:
    """The median of :func:`first_answer` for each. They take turns, so that a busy machine slows all alike."""
    medians: list[float] = np.median([[first_answer(*side) for side in sides] for _ in range(rounds)], axis=0).tolist()
    return medians


def first_answer(side: ModuleType, case: list[Any], **settings: str) -> float:
    """Seconds from running a module as a file to reading its answer. How long it takes to exit does not count."""
    command, began = [sys.executable, "-P", "-u", str(side.__file__), json.dumps(case)], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env={**os.environ, **settings}) as process:
        arrivals = [time.perf_counter() for line in process.stdout or () if line.startswith(b"[")]
    if not arrivals:
        raise ScbfError(f"{side.__name__} gave no answer in a new process. See its message above.")
    return arrivals[0] - began
