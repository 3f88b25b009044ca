"""``scbf bench``."""

import importlib.util
import os
import platform
from typing import Annotated, Any

from typer import Option

from scbf.core._internal import progress, unknown
from scbf.scripts import _options as o
from scbf.scripts._bench.exported import exported
from scbf.scripts._bench.loops import loops
from scbf.scripts._bench.obstacles import obstacles
from scbf.scripts._bench.peers import compare
from scbf.scripts._bench.reading import growth, reading
from scbf.scripts._bench.scaling import scaling
from scbf.scripts._bench.starting import starting
from scbf.scripts._bench.training import throughput
from scbf.scripts._output import Output

_PARTS = {
    "peers": (compare, "cbfpy", "bench"),
    "obstacles": (obstacles, "cbfpy", "bench"),
    "export": (exported, "cbfpy", "bench"),
    "starting": (starting, "cbfpy", "bench"),
    "training": (throughput, "stable_baselines3", "rl"),
    "loops": (loops, "", ""),
    "scaling": (scaling, "", ""),
    "reading": (reading, "", ""),
    "recordings": (growth, "", ""),
}
"""Each with the module that it needs, and the extra that brings it."""


def bench(
    part: Annotated[list[str] | None, Option(help=f"{', '.join(_PARTS)}. Or all.")] = None,
    quick: o.Quick = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Time the filters beside cbfpy, and the reader beside pandas."""
    output, chosen = Output(as_json), o.items(part)
    for name in chosen:
        if name not in _PARTS:
            raise unknown("part", name, _PARTS)
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    output.say(machine)
    results: dict[str, Any] = {"machine": machine, "skipped": {}}
    with progress("Benchmarking", len(chosen or _PARTS)) as report:
        for done, name in enumerate(chosen or _PARTS):
            report(done)
            measure, module, extra = _PARTS[name]
            if not chosen and module and importlib.util.find_spec(module) is None:
                results["skipped"][name] = f"The part '{name}' is left out. It needs the '{extra}' extra."
                output.say(results["skipped"][name])
            else:
                results[name] = measure(output, quick, seed)
    output.finish(results)
