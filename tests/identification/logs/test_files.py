import bz2
import gzip
import lzma
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from scipy.io import savemat

from scbf.core import ScbfError
from scbf.core._internal import caps
from scbf.identification import read_log

RNG = np.random.default_rng(0)
LOG = pd.DataFrame({"time": 0.25 * np.arange(40), "x": RNG.normal(size=40), "u": RNG.uniform(1, 9, 40).round(3)})
ARRAYS = {name: LOG[name].to_numpy() for name in LOG}
TEXT = LOG.to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, **options):
    return read_log(source, **{"states": ["x"], "inputs": ["u"], "time": "time", **options})


def assert_is_the_log(data):
    assert np.allclose(np.c_[data.x[:, 0], data.u], LOG[["x", "u"]][:-1], rtol=1e-14)
    assert np.allclose(data.x_next[:, 0], LOG.x[1:], rtol=1e-14) and np.allclose(data.dt, 0.25)


def workbook(path, **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def archive(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)


WRITERS = {
    "log.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT.replace(b",", b";").replace(b".", b","))),
    "log.csv.bz2": lambda path: path.write_bytes(bz2.compress(TEXT.decode().encode("utf-16"))),
    "log.csv.xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "gzip-by-another-name.csv": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "text-by-another-name.xls": lambda path: path.write_bytes(TEXT),
    "log.zip": lambda path: archive(path, **{"logs/log.csv": TEXT, "__MACOSX/._log.csv": b"\0"}),
    "log.xlsx": lambda path: LOG.to_excel(path, startrow=3, startcol=2),
    "dates.xlsx": lambda path: LOG.assign(time=pd.to_datetime(LOG.time + 1.7e9, unit="s")).to_excel(path),
    "log.mat": lambda path: savemat(path, {**ARRAYS, "gain": 2.0, "title": "rig"}),
    "columns.mat": lambda path: savemat(path, ARRAYS, oned_as="column", do_compression=True),
    "version4.mat": lambda path: savemat(path, ARRAYS, format="4"),
    "structure.mat": lambda path: savemat(path, {"log": ARRAYS}),
    "log.npz": lambda path: np.savez_compressed(path, **ARRAYS),
    "log.parquet": lambda path: LOG.assign(note="a").to_parquet(path),
    "index.parquet": lambda path: (
        LOG.assign(time=pd.to_datetime(LOG.time, unit="s", utc=True)).set_index("time").to_parquet(path)
    ),
    "savetxt.txt": lambda path: np.savetxt(path, LOG, header="time x u"),
    "folded.csv": lambda path: np.savetxt(path, LOG, delimiter=",", header='time,"x\n(m)",u', comments=""),
    "r.txt": lambda path: LOG.to_csv(path, sep=" ", index_label=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_reads_like_a_csv(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_is_the_log(read(name))


@pytest.mark.parametrize("name", ["log.csv.gz", "log.zip", "log.xlsx", "columns.mat", "log.npz", "log.parquet"])
def test_a_truncated_file_is_called_so(name, tmp_path):
    WRITERS[name](file := tmp_path / name)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.raises(ScbfError, match="truncated"):
        read(name)


def test_a_sheet_is_found_by_its_columns_or_chosen():
    rows = [["Rig 3"], [], ["Time\n(s)", "x", "u"], ["s", "m", "N"], *LOG.to_numpy().tolist(), ["Total", 1, 2]]
    assert_is_the_log(read(workbook("one.xlsx", Notes=[["time", "of day"]], Run=rows)))
    workbook("two.xlsx", First=rows[:20], Second=rows)
    assert_is_the_log(read("two.xlsx", sheet="Second"))
    for options, cause in (({}, "sheet='First'"), ({"sheet": "Third"}, "'Second'"), ({"inputs": ["f"]}, "'x', 'u'")):
        with pytest.raises(ScbfError, match=cause):
            read("two.xlsx", **options)


def test_a_workbooks_numbers_do_not_follow_the_decimal_mark_of_its_text():
    rows = [[t, repr(x).replace(".", ","), u] for t, x, u in LOG.to_numpy().tolist()]  # u is such as 1.234
    assert_is_the_log(read(workbook("log.xlsx", Run=[LOG.columns, *rows])))


def test_a_formula_is_not_run_and_a_bad_cell_is_found_by_its_row():
    with pytest.raises(ScbfError, match=r"'x' holds no value.*formulas"):
        read(workbook("a.xlsx", Run=[LOG.columns, *([k, f"=A{k + 2}*2", 1] for k in range(9))]))
    with pytest.raises(ScbfError, match="Line 5: 'oops'"):
        read(workbook("b.xlsx", Run=[[], [], LOG.columns, [0, 1, 2], [1, "oops", 2], [2, 1, 2]]))


def test_matrices_and_structures_give_their_columns():
    states = np.c_[LOG.x, -LOG.x]
    savemat("a.mat", {"time": ARRAYS["time"], "x": states.T, "in": {"u": ARRAYS["u"]}})
    assert_is_the_log(data := read("a.mat", states=["x[0]", "x[1]"], inputs=["in.u"]))
    assert (data.states, data.inputs) == (("x_0", "x_1"), ("in_u",)) and np.array_equal(data.x, states[:-1])
    savemat("b.mat", {"data": LOG.to_numpy(), "rate": 4})
    assert_is_the_log(read("b.mat", columns=LOG.columns))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"MATLAB 7.3 MAT-file" + RNG.bytes(4000), "MATLAB 7.3"),
        (b"\x89HDF\r\n\x1a\n" + RNG.bytes(4000), "HDF5"),
        (b"#ROSBAG V2.0\n" + RNG.bytes(4000), "ROS bag"),
        (b"ULog\x01\x12\x35" + RNG.bytes(4000), "ULog"),
        (pickle.dumps(LOG), "pickle"),
        (LOG.to_json(orient="records").encode(), "JSON"),
        (gzip.compress(gzip.compress(TEXT)), "archive"),
        (gzip.compress(RNG.bytes(4000)), "binary"),
        (RNG.normal(size=4000).tobytes(), "binary"),
        (np.arange(4000, dtype=np.int32).tobytes(), "binary"),
        (TEXT.replace(b"\n5.0,", b"\n5.0,\x01\xfe\x02"), "binary"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_is_named_and_its_bytes_are_not_printed(content, kind, tmp_path):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(ScbfError, match=kind) as caught:
        read("log")
    assert str(caught.value).isascii() and "\\" not in str(caught.value)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.xz", "a.zip", "a.xlsx", "a.mat", "a.parquet", "shared.xlsx"])
def test_the_size_limit_holds_once_a_file_is_unpacked(name, monkeypatch, tmp_path):
    log = pd.DataFrame(0.0, range(30_000), LOG.columns)
    if name == "shared.xlsx":  # a workbook may hold a repeated text only once
        workbook(name, Run=[["a" * 2000]] * 100)
    elif name == "a.mat":
        savemat(name, {"log": {"x": log.to_numpy()}}, do_compression=True)
    else:
        {"a.xlsx": log[:1500].to_excel, "a.parquet": log.to_parquet}.get(name, log.to_csv)(name)
    monkeypatch.setattr(caps, "DATA_FILE_BYTES", 100_000)
    assert (tmp_path / name).stat().st_size < 100_000
    with pytest.raises(ScbfError, match="unpacks to more"):
        read(name)


def test_a_missing_extra_is_named(monkeypatch):
    LOG.to_parquet("log.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ScbfError, match=r"\[parquet\]"):
        read("log.parquet")


def test_only_a_file_imports_the_libraries_that_read_files():
    code = (
        "import sys, scbf.identification as i; i.read_log({'x': [1, 2], 'u': [3, 4]}, states='x', inputs='u', dt=1);"
        "assert not {'pandas', 'pyarrow', 'python_calamine', 'scipy.io'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_masked_cells_are_missing_and_an_open_npz_is_a_dictionary():
    assert len(read({**ARRAYS, "x": np.ma.masked_array(ARRAYS["x"], np.arange(40) == 7)})) == 37
    np.savez("log.npz", **ARRAYS)
    with np.load("log.npz") as columns:
        assert_is_the_log(read(columns))


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (["x[0]", "x[1]"], ("x_0", "x_1")),
        (["T (in)", "T (out)"], ("T_in", "T_out")),
        (["T (in) [K]", "T (out) [K]"], ("T_in", "T_out")),
        (["x", "x (filtered)"], ("x", "x_filtered")),
        (["V (+)", "V (-)"], ("V_1", "V_2")),
        (["Speed 1 (m/s)", "pose.x"], ("Speed_1", "pose_x")),
    ],
)
def test_columns_get_distinct_names_that_can_be_typed(columns, names):
    log = {"time": LOG.time, columns[0]: LOG.x, columns[1]: 2 * LOG.x, "u": LOG.u}
    pd.DataFrame(log).to_csv("log.csv")
    for asked in (columns, names)[: 1 if "V_1" in names else 2]:  # a problem file knows only the typed names
        data = read("log.csv", states=asked, angles=asked[1:])
        assert data.states == names and list(data.periods) == [names[1]]
        assert np.array_equal(data.x, np.c_[LOG.x, 2 * LOG.x][:-1])


@pytest.mark.parametrize(("start", "form"), [(45_352.5, "yyyy-mm-dd hh:mm:ss.000"), (0.999_999, "hh:mm:ss.000")])
def test_a_workbooks_stamps_keep_what_is_below_a_millisecond(start, form):
    book = openpyxl.load_workbook(workbook("a.xlsx", Run=[LOG.columns, *LOG.to_numpy().tolist()]))
    for k, cell in enumerate(book["Run"]["A"][1:]):
        cell.value, cell.number_format = start + 0.0025 * k / 86_400, form
    book.save("a.xlsx")
    assert read("a.xlsx").dt == pytest.approx(np.full(39, 0.0025), abs=3e-6)


@pytest.mark.parametrize(("sheet", "place"), [("Sheet", "A1"), ("Sheet", "XFD1048576"), ("Run", "E2"), ("Run", "B9")])
@pytest.mark.parametrize(("value", "form"), [(-9.9e37, "yyyy-mm-dd"), (9.9e37, "[h]:mm:ss")])
def test_a_workbooks_odd_cell_matters_only_in_a_column_that_is_read(sheet, place, value, form, capfd):
    book = openpyxl.load_workbook(workbook("a.xlsx", Run=[[*LOG.columns, "a", "b"], *LOG.to_numpy().tolist()]))
    book["Sheet"]["B2"], book[sheet][place], book[sheet][place].number_format = "notes", value, form
    book.save("a.xlsx")
    if place == "B9":
        with pytest.raises(ScbfError, match=r"Line 9.*date"):
            read("a.xlsx")
    else:
        assert_is_the_log(read("a.xlsx"))
    assert not capfd.readouterr().err


def test_a_matlab_file_is_read_or_refused_whichever_byte_is_wrong(tmp_path):
    few = {name: column[:3] for name, column in ARRAYS.items()}
    savemat("a.mat", {**few, "rig": {"name": "ab", "z": 1j, "parts": np.array([1, "c"], dtype=object)}})
    content, refused = b"A logger's own words".ljust(116) + (tmp_path / "a.mat").read_bytes()[116:], 0
    for place, byte in [(0, 65), *((k, content[k] ^ 1) for k in range(124, len(content)))]:
        (tmp_path / "a.mat").write_bytes(content[:place] + bytes([byte]) + content[place + 1 :])
        try:
            assert len(read("a.mat")) <= 2
        except ScbfError:
            assert place
            refused += 1
    assert refused > 250


def test_parquet_columns_of_any_type_and_files_of_any_name_are_read():
    lists = pd.array([[x, 1.0] for x in LOG.x], dtype=pd.ArrowDtype(pa.list_(pa.float64())))
    frame = LOG.assign(obs=lists, ragged=[[1] * k for k in range(40)], cmd=[{"u": u} for u in LOG.u], raw=b"\xff")
    Path(name := "12:30 [a]%20.parquet").write_bytes(frame.rename_axis("k").to_parquet())
    assert_is_the_log(read(name))
    assert_is_the_log(read(name, states=["obs[0]"], inputs=["cmd.u"], time="k", time_unit=0.25))
