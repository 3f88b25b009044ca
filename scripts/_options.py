"""Options that several commands share, and how a list is written."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scbf.core import ScbfError
from scbf.core._internal import quote
from scbf.scripts._episodes import AnyPolicy
from scbf.scripts._system import BUILT_IN

RESULTS = Path("scbf-out")
_LISTS = (
    "--states", "--inputs", "--disturbances", "--angles", "--columns", "--basis", "--known", "--sensor", "--memory",
    "--unlogged", "--risks", "--gains", "--rates", "--part",
)  # fmt: skip
_LOGS = (".csv", ".tsv", ".txt", ".dat", ".log", ".npy", ".npz", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
_ALSO_NAMES = (".mat", ".gz", ".bz2", ".xz", ".zip", ".ulg", ".bag", ".mcap", ".db3", ".h5", ".hdf5")
"""Endings that a column may have too, as in ``imu.gz``."""
_IN_FOLDERS = ("metadata.yaml", "data/metadata.json", "data/main_data.hdf5")
"""What marks the folder of a ROS 2 bag or a Minari data set."""

SystemName = Annotated[str, Argument(metavar="SYSTEM", help=f"{BUILT_IN}, or a TOML problem file.")]
Imports = Annotated[
    list[str] | None,
    Option("--import", metavar="MODULE", help="A module that you trust, which registers the file's environment."),
]
Seed = Annotated[int, Option(min=0, help="Fixes every random choice.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Risk = Annotated[float, Option(help="The probability of failure allowed in an episode: 0.01 is 1%.")]
Episodes = Annotated[int, Option(min=1, help="Episodes for each result.")]
Steps = Annotated[int, Option(min=1, help="Transitions to learn from.")]
Jobs = Annotated[int, Option(min=1, help="Local processes.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
Folder = Annotated[Path | None, Option("--out", help="Folder for the results, by default under scbf-out.")]
File = Annotated[Path | None, Option("--out", help="File for the result, by default under scbf-out.")]
Quick = Annotated[bool, Option("--quick", help="A small form that only shows that everything runs.")]
PolicyName = Annotated[
    str | None, Option("--policy", help="zero, random, push, runup, cruise, riskiest, or formulas such as 'u=-2*x'.")
]


def repeat_lists(arguments: Sequence[str]) -> list[str]:
    """``--states a b`` as ``--states a --states b``. A list ends at the next option, or at a log file."""
    result: list[str] = []
    option = None
    for argument in arguments:
        if option and result[-1] != option and not argument.startswith("--") and not _is_log(argument):
            result.append(option)
        elif not (option and result[-1] == option):
            option = argument if argument in _LISTS else None
        result.append(argument)
    return result


def _is_log(argument: str) -> bool:
    name = argument.casefold()
    if any(os.path.isfile(os.path.join(argument, file)) for file in _IN_FOLDERS):  # noqa: PTH113, PTH118  (never raises)
        return True
    return name.endswith(_LOGS) or (name.endswith(_ALSO_NAMES) and Path(argument).is_file())


def items(values: Iterable[str] | None) -> list[str]:
    """Split at each comma that is outside brackets."""
    found = []
    for value in values or ():
        depth = start = 0
        for i, character in enumerate(value):
            depth += (character in "([") - (character in ")]")
            if character == "," and depth == 0:
                found.append(value[start:i])
                start = i + 1
        found.append(value[start:])
    return [item.strip() for item in found if item.strip()]


def numbers(values: Iterable[str] | None, option: str) -> list[float]:
    try:
        return [float(item) for item in items(values)]
    except ValueError:
        raise ScbfError(f"{option} takes numbers, got {quote(items(values))}.") from None


def formulas(values: Iterable[str] | None, option: str) -> dict[str, str]:
    """``name=formula`` pairs."""
    pairs = [item.partition("=") for item in items(values)]
    if any(not sign for _, sign, _ in pairs):
        raise ScbfError(f"{option} takes name=formula, such as 'position=velocity', got {quote(items(values))}.")
    return {name.strip().rstrip("'"): formula for name, _, formula in pairs}


def chosen_policy(text: str | None, default: AnyPolicy) -> AnyPolicy:
    return default if text is None else formulas([text], "--policy") if "=" in text else text
