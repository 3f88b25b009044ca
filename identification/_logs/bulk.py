"""Parse a block of plain rows with pandas, to the same numbers that judging each row would give."""

import io
import re
from typing import Any

import numpy as np

from scbf.core._internal import Array
from .cells import MISSING
from .clock import STAMP, to_stamps
from .header import COMMENTS, Header
from .table import Table

# pandas' own words for a missing value are turned off. Any spelling that is not here goes to the rows' judgement.
_MISSING = {"NaN", *(spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title))}


def parse_plain(text: str, lines: range, header: Header, table: Table) -> list[Array] | None:
    """The table's columns, or None if any row needs judgement."""
    import pandas as pd

    count, mark = len(table.marks), table.mark or "."
    numeric = table.places[: count - table.stamped]
    marked, known = mark in text, table.mark if any(table.marks) or header.delimiter == "," else None
    exact = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()), sep=header.delimiter.replace(" ", r"\s+"), header=None, decimal=mark,
            skipinitialspace=" " in text, na_values=_MISSING, keep_default_na=False, low_memory=False,
            dtype=None if table.counted else dict.fromkeys(table.episodes, str), **exact,
        )  # fmt: skip
        columns = [frame[place].to_numpy() for place in numeric]
        floats = [i for i, column in enumerate(columns) if column.dtype.kind == "f"]
        if (
            "\0" in text
            or ('"' in text and len(frame) != len(lines))
            or any(c.dtype.kind not in "biuf" for c in columns)
            or (table.counted and any(frame[place].dtype.kind != "i" for place in table.episodes))
            or (marked and any((table.marks[i] or known) != mark for i in floats))
            or any(frame[place].notna().any() for place in frame.columns[len(header.names) :])
            or (header.delimiter == " " and frame[len(header.names) - 1].hasnans)
            or (frame[0].dtype.kind == "O" and frame[0].str.lstrip().str.startswith(COMMENTS, na=False).any())
            or (frame[numeric[0]].hasnans and frame[table.places[:count]].isna().all(axis=1).any())
        ):
            return None
        columns += [_stamps(frame[table.places[count - 1]])] if table.stamped else []
        for place in table.places[count:]:
            codes, labels = frame[place].factorize()
            columns.append(np.array([*table.encode(place, map(str, labels)), np.nan])[codes])
    except (ValueError, LookupError, AttributeError, TypeError):
        return None
    for i in floats if marked else ():
        table.marks[i] = mark
    return columns


def _stamps(cells: Any) -> Array:
    """As ``to_stamps``. pandas reads ISO 8601, so any other date is cut off, and read once a day."""
    import pandas as pd

    stamps, first = np.zeros((len(cells), 3)), STAMP.fullmatch(cells.iloc[0])
    if not first or not first["hour"]:
        raise ValueError("not a time of day")
    if not re.match(r"\d{4}-", first[0]):
        codes, dates = cells.str[: (cut := first.start("hour"))].factorize(use_na_sentinel=False)
        stamps = to_stamps([f"{date}00:00:00" for date in dates], range(len(dates)), "")[codes]
        cells = "1970-01-01 " + cells.str[cut:]
    if cells.str.len().min() < len("1970-01-01 00:00:00"):
        raise ValueError("pandas would take half a stamp for a whole one")
    moments = pd.to_datetime(cells, format="ISO8601", utc=True, cache=False).dt.tz_localize(None).to_numpy()
    whole = moments.astype("M8[s]")
    stamps[:, :2] += ((whole - np.datetime64(0, "s")) / np.timedelta64(1, "s"))[:, None]
    stamps[:, 2] = (moments - whole) / np.timedelta64(1, "s")
    return stamps
