import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest

from scbf.core import ScbfError
from scbf.identification import identify, read_log

NAMES = {"states": ["pos", "vel"], "inputs": ["force"], "time": "time"}
TABLE = np.c_[np.arange(40) * 0.25, np.random.default_rng(0).normal(size=(40, 3)).round(4)]
LINES = ["time,pos,vel,force", *(",".join(map(str, row)) for row in TABLE.tolist())]
CLEAN = "\n".join(LINES) + "\n"


def stamped(form):
    begin = datetime.datetime(2024, 3, 31, 23, 59, 55)
    rows = (
        f"{(begin + datetime.timedelta(seconds=t)).strftime(form)},{line.partition(',')[2]}"
        for t, line in zip(TABLE[:, 0], LINES[1:], strict=True)
    )
    return "\n".join([LINES[0], *rows])


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page and title": f"Prüfstand 3, 20 °C\n\n{CLEAN}".encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "excel's hint": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "comments": f"# time, pos and force\n# rig 2\n{CLEAN}".encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "empty rows": (CLEAN.replace("\n", "\n\n") + ",,,\n,,,\n").encode(),
    "case, spaces, units": CLEAN.replace(LINES[0], " Time (s), POS ,Vel [m/s],Force").encode(),
    "index column": "\n".join(f"{i - 1 if i else ''},{line}" for i, line in enumerate(LINES)).encode(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES).encode(),
    "iso dates": stamped("%Y-%m-%dT%H:%M:%S.%fZ").encode(),
    "day-first dates": stamped("%d.%m.%Y %H:%M:%S.%f").encode(),
    "newest first": "\n".join([LINES[0], *LINES[:0:-1]]).encode(),
}


def read(content, folder, **options):
    (folder / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(folder / "log.csv", **{**NAMES, **options})


def assert_is_the_table(data):
    assert np.allclose(np.c_[data.x, data.u], TABLE[:-1, 1:])
    assert np.allclose(data.x_next, TABLE[1:, 1:3]) and np.allclose(data.dt, 0.25)


@pytest.mark.parametrize("how", SAVED)
def test_a_log_reads_the_same_however_it_was_saved(how, tmp_path):
    assert_is_the_table(read(SAVED[how], tmp_path))


def test_arrays_and_data_frames_read_the_same(tmp_path):
    columns = LINES[0].split(",")
    frame = pd.DataFrame(TABLE, columns=columns)
    np.save(tmp_path / "a.npy", TABLE)
    np.savez(tmp_path / "b.npz", **dict(zip(columns, TABLE.T, strict=True)))
    assert_is_the_table(read_log(tmp_path / "a.npy", columns=columns, **NAMES))
    for source in (tmp_path / "b.npz", frame, frame.assign(time=pd.to_datetime(frame.time, unit="s"))):
        assert_is_the_table(read_log(source, **NAMES))


def test_no_transition_spans_a_file_a_gap_a_missing_value_or_an_episode(tmp_path):
    lines = [f"{'episode' if i == 0 else 'ab'[i > 30]},{line}" for i, line in enumerate(LINES)]
    lines[20] = lines[20].rpartition(",")[0] + ",NA"
    del lines[10:13]
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    data = read_log([tmp_path / "a.csv", tmp_path / "b.csv"], **NAMES)
    follows = {tuple(a): tuple(b) for a, b in zip(TABLE[:-1, 1:3], TABLE[1:, 1:3], strict=True)}
    assert all(follows[tuple(x)] == tuple(x_next) for x, x_next in zip(data.x, data.x_next, strict=True))
    assert len(data) == 2 * (39 - 4 - 2 - 1)
    assert "2 row(s) with missing values, 2 gap(s)" in data.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN, {"inputs": ["torque"]}, "'time', 'pos', 'vel', 'force'"),
        (CLEAN.replace("vel", "pos", 1), {"states": ["pos"]}, "fits columns"),
        (CLEAN.replace(str(TABLE[5, 1]), "oops"), {}, "oops"),
        (CLEAN, {"dt": 0.1}, "either time"),
        (LINES[0], {}, "no rows of data"),
        ("time\tpos\tvel\tforce\n" + "".join(f"{i}\t1,{i:03}\t2,500\t3\n" for i in range(30)), {}, "decimal"),
    ],
    ids=range(6),
)
def test_what_is_wrong_or_ambiguous_gets_a_message(content, options, cause, tmp_path):
    with pytest.raises(ScbfError, match=cause):
        read(content, tmp_path, **options)


def test_an_angle_that_wraps_is_no_jump():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 5000)
    angle = np.r_[0, np.cumsum(0.1 * (3 + u) + 0.01 * rng.standard_normal(5000))][:-1]
    log = {"angle": (angle + np.pi) % (2 * np.pi) - np.pi, "u": u}
    for angles in ([], ["angle"]):
        model = identify(read_log(log, states=["angle"], inputs=["u"], dt=0.1, angles=angles))
        assert model.drift([3.1], [0.5]) == pytest.approx(3.5, abs=0.02)


def test_a_mangled_log_gives_finite_transitions_or_a_clear_error(tmp_path):
    rng, junk, answers = (
        np.random.default_rng(0),
        [b",", b";", b"\n", b'"', b"\0", b"e999", b"-", b"\xff", b"nan", b"\t", b":", b"#"],
        0,
    )
    for _ in range(1500):
        content = list(SAVED.values())[rng.integers(len(SAVED))]
        for place in rng.integers(len(content), size=rng.integers(1, 4)) // rng.choice([1, 20]):
            content = content[:place] + junk[rng.integers(len(junk))] + content[place + rng.integers(3) :]
        with contextlib.suppress(ScbfError):
            data = read(content, tmp_path)
            assert np.isfinite(np.c_[data.x, data.u, data.x_next]).all() and data.dt.min() > 0
            answers += 1
    assert 100 < answers < 1400
