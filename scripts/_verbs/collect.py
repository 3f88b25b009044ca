"""``scbf collect``."""

from scbf.scripts import _options as o
from scbf.scripts._output import Output, check_target
from scbf.scripts._system import load_system, opened


def collect(
    name: o.SystemName,
    steps: o.Steps = 30_000,
    out: o.File = None,
    modules: o.Imports = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Excite a simulated system, unfiltered, and save its transitions."""
    system, output = opened(load_system(name), modules), Output(as_json)
    path = check_target(out or o.RESULTS / system.name / "transitions.npz", False, name)
    data = system.collect(steps, seed)
    data.save(path)
    causes = ", ".join(data.inputs + data.disturbances)
    output.say(f"Collected {len(data):,} transitions of {', '.join(data.states)} under {causes}.")
    output.wrote(path)
    output.finish({"system": system.name, "transitions": len(data), "states": data.states, "inputs": data.inputs})
