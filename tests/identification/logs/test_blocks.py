"""A long text is parsed in blocks by pandas, and must give what judging each row gives."""

import datetime

import numpy as np
import pytest

from scbf.core import ScbfError
from scbf.identification import read_log
from scbf.identification._logs import text_table

TABLE = np.c_[np.arange(120) * 0.25, np.random.default_rng(0).normal(size=(120, 2)) * [1e-9, 1]]
ROWS = [",".join(map(repr, row)) for row in TABLE.tolist()]
PLAIN = "\n".join(["time,x,u", *ROWS]) + "\n"


def stamped(form):
    begin = datetime.datetime(2024, 3, 9, 23, 59, 45)
    stamps = ((begin + datetime.timedelta(seconds=t)).strftime(form) for t in TABLE[:, 0])
    return "\n".join(["time,x,u", *(stamp + row[row.index(",") :] for stamp, row in zip(stamps, ROWS, strict=True))])


def with_column(name, cells):
    return "\n".join([f"{name},time,x,u", *(f"{cells[k * len(cells) // 120]},{row}" for k, row in enumerate(ROWS))])


def with_row(row):
    return "\n".join(["time,x,u", *ROWS[:70], row, *ROWS[70:]])


WHOLE = {
    "plain": PLAIN,
    "decimal commas": PLAIN.replace(",", "; ").replace(".", ",").replace("\n", "\r\n"),
    "spaces": PLAIN.replace(",", "   "),
    "empty lines and cells": PLAIN.replace("\n", ",\n\n"),
    "quotes": with_column("note", ['"a, b"']),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": stamped("%d/%m/%Y %H:%M:%S.%f"),
    "time of day": stamped("%H:%M:%S.%f"),
    "comment": with_row("# paused, 1, 2"),
    "footer": PLAIN + "mean,0.5,0.5\nExported by rig 2\n",
}
BROKEN = {
    "episodes": with_column("run", ["1.1", "1.10", "", "01"]),
    "counted episodes": with_column("run", ["0", "1", "2", "1", "1.0", "b"]),
    "folded notes": with_column("note", ['"a\nb"']),
    "missing": with_row("17.3,NaN,-"),
    "nothing but missing": with_row("NA,NA,NA"),
    "header again": with_row("time,x,u"),
    "cut off": PLAIN + "30.0,0.12",
    "word": with_row("17.3,oops,1"),
    "extra cell": with_row("17.3,1,5,2"),
    "other header": with_row("time,u,x"),
    "half a stamp": stamped("%Y-%m-%d %H:%M:%S.%f").replace("03-10 00:00:05.250000", "03"),
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    parse, taken = text_table.parse_plain, []
    monkeypatch.setattr(text_table, "parse_plain", lambda *given: taken.append(parse(*given)) or taken[-1])

    def run(text, block):
        monkeypatch.setattr(text_table, "_FIRST_BLOCK", block)
        monkeypatch.setattr(text_table, "_BLOCK", block)
        (tmp_path / "log.csv").write_bytes(text.encode())
        try:
            data = read_log(tmp_path / "log.csv", states=["x"], inputs=["u"], time="time")
        except ScbfError as error:
            return str(error)
        return np.c_[data.x, data.u, data.x_next, data.dt].tolist(), data.notes

    run.by_pandas = lambda: sum(len(columns[0]) for columns in taken if columns)
    return run


@pytest.mark.parametrize("how", WHOLE)
def test_blocks_give_every_digit(how, read):
    assert read(WHOLE[how], 500)[0] == np.c_[TABLE[:-1, 1:], TABLE[1:, 1], np.full(119, 0.25)].tolist()
    assert read.by_pandas() > 80


@pytest.mark.parametrize("how", BROKEN)
def test_blocks_give_the_same_breaks_and_errors_as_rows(how, read):
    assert read(BROKEN[how], 500) == read(BROKEN[how], 77) == read(BROKEN[how], 10**6)
    assert how == "folded notes" or read.by_pandas() > 80


def test_a_cell_means_the_same_in_a_block_as_in_a_row(read):
    from pandas._libs.parsers import STR_NA_VALUES

    odd = "nAn,+nan,inf,-Infinity,1e400,TRUE,1_0,0x10,1d3,1e,+1,1.,1 000,9999999999999999999999999"
    for cell in [*STR_NA_VALUES, *odd.split(",")]:
        for row in (f"17.3,{cell},1", f"{cell},1,1"):
            assert read(with_row(row), 500) == read(with_row(row), 10**6), row
