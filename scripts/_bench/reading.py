"""Reading a long CSV file beside ``pandas.read_csv``, and the logs of robots at two sizes."""

import functools
import importlib.util
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from scbf.identification import read_log
from scbf.scripts._bench import recordings
from scbf.scripts._bench.timing import duration
from scbf.scripts._output import Output

_BLOCK = 10_000


def reading(output: Output, quick: bool, seed: int) -> dict[str, Any]:
    import pandas as pd

    rows = 20_000 if quick else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        _write(file := Path(folder, "log.csv"), rows, seed)
        ours = functools.partial(read_log, file, states=["x", "v"], inputs=["u"], time="time")
        calls = ours, functools.partial(pd.read_csv, file)
        times = np.median([[_processor_time(call) for call in calls] for _ in range(1 if quick else 3)], axis=0)
        peaks = [_peak(call) for call in calls]
    table = [
        [name, *map(show, pair), f"{pair[0] / pair[1]:.2f}"]
        for name, pair, show in (("processor time", times, duration), ("peak allocated", peaks, _mebibytes))
    ]
    output.table(f"Reading {rows:,} rows:", ["measure", "scbf", "pandas", "ratio"], table)
    return {"rows": rows, "seconds": times.tolist(), "bytes": peaks}


def growth(output: Output, quick: bool, seed: int) -> list[dict[str, Any]]:
    """Each format whose extra is installed, at one size and at ten times it."""
    found: list[dict[str, Any]] = []
    for name, (module, write) in recordings.WRITERS.items():
        for rows in ((1000,) if quick else (30_000, 300_000)) if importlib.util.find_spec(module) else ():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "log")
                call = functools.partial(read_log, path, **write(path, recordings.rows(rows, seed)))
                size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
                steps = len(call())  # which also imports the libraries
                measures = {"file": size, "seconds": _processor_time(call), "bytes": _peak(call)}
            found.append({"format": name, "rows": rows, "transitions": steps, **measures})
    table = [
        [
            each["format"],
            f"{each['rows']:,}",
            _mebibytes(each["file"]),
            duration(each["seconds"]),
            _mebibytes(each["bytes"]),
        ]
        for each in found
    ]
    output.table("Reading three signals:", ["format", "rows", "file", "processor time", "peak allocated"], table)
    return found


def _write(file: Path, rows: int, seed: int) -> None:
    """A log at 100 Hz with a dropout every 100 s. Its values repeat, which saves writing time and no reading time."""
    values = np.random.default_rng(seed).standard_normal((_BLOCK, 3)).tolist()
    block = "".join(f"@{i // 100:02}.{i % 100:02},{x:.6f},{v:.6f},{u:.6f}\n" for i, (x, v, u) in enumerate(values))
    with file.open("w") as stream:
        stream.write("time,x,v,u\n")
        stream.writelines(block.replace("@", str(2 * k)) for k in range(rows // _BLOCK))


def _processor_time(call: Callable[[], Any]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def _peak(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _mebibytes(size: float) -> str:
    return f"{size / 2**20:.0f} MiB"
