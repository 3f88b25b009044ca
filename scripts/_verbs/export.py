"""``scbf export``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scbf.filters import RiskFilter
from scbf.scripts import _options as o
from scbf.scripts._output import Output, check_target


def export(
    shield: Annotated[Path, Argument(metavar="FILTER", help="A filter that `scbf build` or `scbf run` saved.")],
    to: Annotated[Path, Option("--to", "--out", help="The folder for the files.")] = o.RESULTS / "firmware",
    name: Annotated[str, Option(help="Of the files, and the prefix of every name in them.")] = "shield",
    max_bytes: Annotated[int | None, Option(help="Of flash. A larger table is built and certified again.")] = None,
    verify: Annotated[bool, Option(help="Run the C against the Python, and under adversarial policies.")] = True,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Write a saved filter as C, for a controller, and check that C."""
    loaded, output, fitted = RiskFilter.load(shield), Output(as_json), to / f"{name}_fitted.npz"
    if max_bytes is not None:
        check_target(fitted, False, shield)
    found = loaded.export(to, name, max_bytes=max_bytes, verify=verify, seed=seed)
    certificate = (RiskFilter.load(fitted) if fitted in found.files else loaded).certificate
    output.say(found)
    output.wrote(*found.files)
    output.finish({**vars(found), "certificate": certificate})
