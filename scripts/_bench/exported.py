"""The exported C beside cbfpy, on cruise control. The C is called from C, as firmware calls it."""

import functools
import os
import tempfile
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, domain, require
from scbf.filters import Filter
from scbf.filters._internal import Batch, Library, NoCompiler
from scbf.scripts._bench import ours, theirs
from scbf.scripts._bench.filters import learned_filter
from scbf.scripts._bench.peers import AGREEMENT, STATES, feasible_cases
from scbf.scripts._bench.timing import call_each, duration, seconds
from scbf.scripts._evaluate import make_job
from scbf.scripts._output import Output


def exported(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    os.environ.update(theirs.SETTINGS)
    require("cbfpy", "bench", "The comparison with cbfpy")
    zeroing, peer = ours.make_filter([]), theirs.make_filter([])[0]
    try:
        same = _compiled(zeroing, STATES)
    except NoCompiler as reason:
        output.say(f"The part 'export' is left out: {reason}.")
        return []
    x, u = feasible_cases(zeroing, STATES, seed)
    pairs = list(zip(x, u, strict=True))
    if not (difference := float(np.abs(same(x, u)[0] - [peer(*pair) for pair in pairs]).max())) <= AGREEMENT:
        raise ScbfError(f"The C and cbfpy differ by {difference:.2g}, so they are not timed. Check cbfpy's version.")
    shield, visited, pushes = _interventions(seed)
    calls = functools.partial(same, x, u), functools.partial(_compiled(shield, STATES), visited, pushes)
    *times, other = seconds(*calls, functools.partial(call_each, peer, pairs), rounds=2 if quick else 30)
    names = "cruise control: one call", "risk filter on acc: a call that intervenes"
    results: list[dict[str, Any]] = [
        {"measure": name, "c": time / STATES, "cbfpy": other / STATES, "difference": difference}
        for name, time in zip(names, times, strict=True)
    ]
    rows = [[r["measure"], duration(r["c"]), duration(r["cbfpy"]), f"{r['cbfpy'] / r['c']:,.0f}"] for r in results]
    title = f"The exported C at -O2, beside cbfpy's cruise control. The answers differ by at most {difference:.1g}."
    output.table(title, ["", "C", "cbfpy", "times faster"], rows)
    return results


def _compiled(shield: Filter, count: int) -> Batch:
    with tempfile.TemporaryDirectory() as folder:
        files = {path.name: path.read_text("utf-8") for path in shield.export(folder, verify=False).files}
    return Batch(Library("shield", files), count)


def _interventions(seed: int) -> tuple[Filter, Array, Array]:
    """The risk filter, and states and proposals of a full push at which it steps in."""
    system, shield = learned_filter("acc", seed)
    visited = np.vstack([x for x, *_ in make_job(system.env(), shield, "push", 8, seed).steps(0)])
    pushes = np.tile(domain(system.problem).input_box[1], (len(visited), 1))
    changed = np.resize(np.flatnonzero(shield(visited, pushes).intervened), STATES)
    return shield, visited[changed], pushes[changed]
