"""What a command prints: text and tables, or JSON alone."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from scbf.core import Model, ScbfError
from scbf.core._internal import storage
from scbf.filters._internal import percent
from scbf.scripts._evaluate import Evaluation


class Output:
    """Text appears as it comes. With ``as_json`` there is none, and ``finish`` prints the result."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.files: list[str] = []

    def say(self, *parts: object) -> None:
        if not self.as_json:
            print(*parts, sep="\n", end="\n\n", flush=True)

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Cells are plain text, whatever they hold. A table is never cut to fit."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for i, heading in enumerate(header):
            table.add_column(Text(heading), justify="right" if i else "left")
        for row in rows:
            table.add_row(*(Text(str(cell)) for cell in row))
        console = Console(width=400, file=sys.stdout)
        with console.capture() as drawn:
            console.print(table)
        self.say(title, drawn.get().rstrip())

    def evaluations(self, title: str, first: str, results: Mapping[str, Evaluation]) -> None:
        rows = [
            [
                name,
                f"{r.failures:,}",
                share(r.failure_rate, r.interval),
                f"{r.mean_return:.4g}",
                f"{r.intervened:.1%}",
                f"{r.infeasible:.1%}",
            ]
            for name, r in results.items()
        ]
        self.table(title, [first, "failed", "rate (95% interval)", "return", "changed", "infeasible"], rows)
        self.early_ends({name: r.ended_early for name, r in results.items()})
        self.uncertified(results)

    def uncertified(self, results: Mapping[str, Evaluation]) -> None:
        parts = [
            f"{r.uncertified:,}, of which {r.uncertified_failures:,} failed ({name})"
            for name, r in results.items()
            if r.uncertified
        ]
        if parts:
            self.say(
                f"Episodes that the certificate does not cover: {'; '.join(parts)}. They are counted above. One is "
                "covered only for the filter's own problem and start, with few, still and distant obstacles."
            )

    def early_ends(self, counts: Mapping[Any, int]) -> None:
        if said := "; ".join(f"{count:,} ({name})" for name, count in counts.items() if count):
            self.say(
                f"Episodes that the environment ended by itself, inside the safe set: {said}. "
                "They do not count as failed. If they should, tighten safe."
            )

    def wrote(self, *paths: Path) -> None:
        self.files += map(str, paths)

    def finish(self, result: Mapping[str, Any], saved: Path | None = None) -> None:
        """The JSON is also written to ``saved``."""
        self.wrote(*filter(None, [saved]))
        text = json.dumps(_plain({**result, "files": self.files}), indent=1)
        if saved:
            with storage.writing(saved) as file:
                file.write(text.encode() + b"\n")
        if self.as_json:
            print(text)
        elif self.files:
            print("Wrote " + ", ".join(self.files))


def share(rate: float, interval: tuple[float, float]) -> str:
    return f"{percent(rate)} ({100 * interval[0]:.3g} to {100 * interval[1]:.3g})"


def model_summary(model: Model) -> dict[str, Any]:
    found = {name: getattr(model, name) for name in ("coefficients", "delay", "sensor", "tails", "memory")}
    return {"equations": str(model).splitlines(), **found}


def check_target(path: Path, folder: bool, *sources: str | Path) -> Path:
    """Refuse, before any work, a place that cannot take the result or that holds one of the command's inputs."""
    if path.exists() and path.is_dir() != folder:
        raise ScbfError(f"--out {path} is a {'file' if folder else 'folder'}. Give a {'folder' if folder else 'file'}.")
    if blocker := next((parent for parent in path.parents if parent.is_file()), None):
        raise ScbfError(f"Cannot write {path}: {blocker} is a file. Choose another path.")
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in sources):
        raise ScbfError(f"Writing {path} would overwrite an input of this command. Choose another --out.")
    return path


def _plain(value: Any) -> Any:
    """What strict JSON can hold: a number that is not finite becomes null."""
    value = (
        vars(value) if hasattr(value, "__dataclass_fields__") else value.tolist() if hasattr(value, "tolist") else value
    )
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
