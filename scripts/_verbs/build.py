"""``scbf build``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scbf.core import Model, ScbfError
from scbf.scripts import _options as o
from scbf.scripts._output import Output, check_target
from scbf.scripts._system import BUILT_IN, load_system


def build(
    model: Annotated[Path, Argument(help="A model that `scbf identify` saved.")],
    problem: Annotated[str, Argument(help=f"A TOML problem file, or one of {BUILT_IN}.")],
    risk: o.Risk = 0.01,
    confidence: Annotated[float, Option(help="Of the model's credible region.")] = 0.95,
    method: Annotated[str | None, Option(help="computed or simulated. By default the problem decides.")] = None,
    out: o.File = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Build and save a risk filter for a model and a problem."""
    if model.suffix.casefold() == ".toml" and problem.casefold().endswith(".json"):
        raise ScbfError("The arguments are swapped. Give the model first, then the problem.")
    learned, system, output = Model.load(model), load_system(problem), Output(as_json)
    path = check_target(out or o.RESULTS / system.name / "filter.npz", False, model, problem)
    output.say("Building. That can take minutes, and the first build after installing also compiles its kernels.")
    shield = system.risk_filter(learned, risk, seed, confidence=confidence, method=method)
    shield.save(path)
    output.say(shield.certificate)
    output.wrote(path)
    output.finish({"certificate": shield.certificate})
