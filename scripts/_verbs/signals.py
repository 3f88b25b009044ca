"""``scbf signals``: what a log holds."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scbf.core import ScbfError
from scbf.core._internal import quote
from scbf.identification._internal import list_signals
from scbf.scripts import _options as o
from scbf.scripts._output import Output


def signals(
    log: Annotated[Path, Argument(metavar="LOG", help="Any log that identify reads.")],
    match: Annotated[str, Option(help="Only the signals with this text in their names.")] = "",
    time: Annotated[str | None, Option(help="The clock, for the rates. By default it is found by name.")] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet.")] = None,
    seed: Annotated[int, Option(min=0, help="Nothing is drawn at random, so this changes nothing.")] = 0,
    as_json: o.Json = False,
) -> None:
    """List a log's signals, with their rates and ranges."""
    output = Output(as_json)
    if not (found := [each for each in list_signals(log, time, sheet) if match.casefold() in each.name.casefold()]):
        raise ScbfError(f"No signal of {log} has {quote(match)} in its name. Leave out --match to see all.")
    rows = [
        [
            name if name.isprintable() else ascii(name),
            f"{readings:,}",
            "-" if rate is None else f"{rate:.4g}",
            *(f"{end:.6g}" if readings else "-" for end in ends),
        ]
        for name, readings, rate, *ends in found
    ]
    output.table(f"{len(found):,} signal(s) in {log}:", ["signal", "readings", "rate (Hz)", "least", "most"], rows)
    output.finish({"signals": [each._asdict() for each in found]})
