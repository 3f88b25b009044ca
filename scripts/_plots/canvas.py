"""A figure that is written whole or not at all, with no window and no global state."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from scbf.core._internal import own_style, storage

_STYLE: Any = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


@contextlib.contextmanager
def panels(
    path: Path, rows: int, columns: int, size: tuple[float, float] = (4.0, 3.2), **options: Any
) -> Iterator[Any]:
    """A grid of axes, shape (rows, columns), each ``size`` inches. It is saved as the block ends."""
    with own_style(**_STYLE):
        figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False, **options)
        with storage.writing(path) as file:
            figure.savefig(file, format="png")


def label_as_percent(axis: Any) -> None:
    """For a logarithmic axis of shares."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    axis.set_minor_formatter(NullFormatter())
