import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from recordings import plant
from scbf.core import ScbfError
from scbf.identification import read_log

T, X, U = plant(60)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(arrays, attributes=None, path="log.h5", **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in arrays.items():
            file[name] = values
        for name, each in (attributes or {}).items():
            file[name].attrs.update(each)
    return path


def write_matlab(variables):
    """As MATLAB's ``save -v7.3`` lays it out: axes reversed, and an array of structures by references."""

    def store(group, name, value):
        if isinstance(value, dict | list):
            (node := group.create_group(name)).attrs["MATLAB_class"] = np.bytes_("struct")
            for key in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    store(node, key, value[key])
                else:
                    cells = [[store(refs, str(len(refs)), each[key]).ref] for each in value]
                    node.create_dataset(key, data=cells, dtype=h5py.ref_dtype)
            return node
        text = isinstance(value, str)
        node = group.create_dataset(name, data=np.uint16([[*value.encode()]]).T if text else np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
        return node

    with h5py.File("log.mat", "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            store(file, name, value)
    with Path("log.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\x02IM")
    return "log.mat"


def read(path, **options):
    return read_log(path, **{"states": ["x"], "inputs": ["u"], "time": "time", **options})


def assert_is_the_plant(data):
    assert np.allclose(np.c_[data.x, data.u, data.x_next], np.c_[X[:-1], U[:-1], X[1:]]) and np.allclose(data.dt, 0.02)


@pytest.mark.parametrize("name", ["x[1]", "log.x[1]", "/log/x[1]"])
@pytest.mark.parametrize("block", [0, 1024])
def test_groups_and_matrices(name, block):
    arrays = {"log/time": T, "log/x": np.c_[-X, X], "log/u": U[:, None], "rate": 50, "frames": np.zeros((60, 40, 40))}
    assert_is_the_plant(read(write(arrays, userblock_size=block), states=[name]))


def test_a_table_of_records_and_a_matrix_with_no_names():
    records = np.zeros(60, [("time", float), ("x", float, 2), ("u", float), ("note", "S4")])
    records["time"], records["x"][:, 1], records["u"] = T, X, U
    assert_is_the_plant(read(write({"log": records}), states=["x[1]"]))
    assert_is_the_plant(read(write({"data": np.c_[T, X, U]}), columns=["time", "x", "u"]))


def test_a_frame_as_pandas_stores_it():
    arrays = {"axis0": [b"x", b"u"], "axis1": T, "block0_items": np.bytes_([b"x", b"u"]), "block0_values": np.c_[X, U]}
    attributes = {"df": {"pandas_type": np.bytes_("frame")}, "df/axis1": {"name": np.bytes_("time")}}
    assert_is_the_plant(read(write({f"df/{name}": each for name, each in arrays.items()}, attributes)))


def test_units_scales_and_fill_values_are_applied():
    attributes = {"time": {"units": "ms"}, "x": {"scale_factor": 0.5, "add_offset": 1, "_FillValue": -9, "units": "m"}}
    assert_is_the_plant(read(write({"time": 1000 * T, "x": 2 * (X - 1), "u": U}, attributes)))
    write({"time": T, "x": 100 * X, "u": U}, {"x": {"units": "cm"}}, "cm.h5")
    assert np.allclose(read(["log.h5", "cm.h5"]).x[59:, 0], X[:-1])
    assert len(read(write({"time": 1000 * T, "x": np.where(T[9] == T, -9, X), "u": U}, attributes))) == 57


def test_groups_with_clocks_of_their_own_are_aligned():
    write({"imu/time": T, "imu/x": X, "motor/time": T[::10], "motor/u": U[::10], "gps/time": T[::20]})
    assert_is_the_plant(read("log.h5"))
    with pytest.raises(ScbfError, match="same length"):
        read("log.h5", time="imu/time")
    assert_is_the_plant(read(write({"a/time": 2 * T, "b/time": T, "b/x": X, "b/u": U})))


def test_d4rls_flags_end_episodes():
    x, ends = np.arange(60.0) % 20, np.arange(60) % 20 == 19
    write(
        {"observations": np.c_[x, x], "actions": np.c_[U], "terminals": ends & (T < 0.5), "timeouts": ends & (T > 0.5)}
    )
    data = read("log.h5", states=["observations[0]"], inputs=["actions[0]"], time=None, dt=0.1)
    assert len(data) == 57 and np.all(data.x_next - data.x == 1)


def test_a_group_for_each_episode_or_one_of_them():
    arrays = {"obs/x": X, "actions": np.c_[U, U], "time": 1000 * T}
    write({f"data/demo_{k}/{name}": each for k in (0, 1) for name, each in arrays.items()})
    assert len(read("log.h5", inputs=["action[1]"], time_unit="ms")) == 2 * 59
    names = {"states": ["demo_1/obs/x"], "inputs": ["demo_1/actions[0]"], "time": "demo_1/time"}
    assert_is_the_plant(read("log.h5", **names, time_unit="ms"))


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"time": T, "x": X[:, None], "u": U, "title": "a" * 60, "rate": 50.0}, {}),
        ({"log": {"time": T, "x": np.c_[-X, X], "in": {"u": U}}}, {"states": ["x[1]"], "inputs": ["in.u"]}),
        (
            {"time": T, "signals": [{"values": X}, {"values": U}]},
            {"states": "signals[0].values", "inputs": "signals[1].values"},
        ),
        ({"data": np.c_[T, X, U], "rate": 50.0}, {"columns": ["time", "x", "u"]}),
    ],
)
def test_matlab_7_3_has_the_names_of_earlier_versions(variables, options):
    scipy.io.savemat("old.mat", variables)
    for path in ("old.mat", write_matlab(variables)):
        assert_is_the_plant(read(path, **options))


def test_a_file_that_matlab_itself_wrote():
    file = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not file.exists():
        pytest.skip("this SciPy has no test data")
    from scbf.identification._internal import list_signals

    assert list_signals(file) == [("testdouble", 9, None, 0, pytest.approx(2 * np.pi))]


def test_matlabs_tables_are_named():
    with h5py.File(write_matlab({"log": np.arange(6.0)}), "r+") as file:
        file["log"].attrs["MATLAB_object_decode"] = 3
    with pytest.raises(ScbfError, match="writetable"):
        read("log.mat")


def test_no_other_file_is_opened_and_no_loop_is_followed():
    write({"x": X}, path="other.h5")
    X.tofile("raw")
    with h5py.File(write({"time": T, "u": U, "link": h5py.ExternalLink("other.h5", "x")}), "r+") as file:
        file.create_dataset("outside", X.shape, float, external=[("raw", 0, X.nbytes)])
        layout = h5py.VirtualLayout(X.shape, float)
        layout[:] = h5py.VirtualSource("other.h5", "x", X.shape)
        file.create_virtual_dataset("virtual", layout)
        file["loop"] = file["/"]
    for name in ("link", "outside", "virtual"):
        with pytest.raises(ScbfError, match="Unknown signal"):
            read("log.h5", states=[name])


def test_only_the_columns_that_are_asked_for_are_read():
    with h5py.File(write({"time": T, "x": X, "u": U}), "r+") as file:
        file.create_dataset("huge", (10**10,), float, chunks=True)
        file.create_dataset("wide", (2000, 500), float, compression="gzip", fillvalue=1)
    read("log.h5")
    tracemalloc.start()
    assert len(read("log.h5", states=["wide[0]"], inputs=["wide[1]"], time=None, dt=1)) == 1999
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 500 * 8 / 5
    with pytest.raises(ScbfError, match="limit"):
        read("log.h5", states=["huge"])


def test_a_name_that_two_groups_have_and_a_cut_file_get_one_line():
    with pytest.raises(ScbfError, match=r"fits 'a\.x', 'b\.x'"):
        read(write({"time": T, "a/x": X, "b/x": X, "u": U}))
    Path("log.h5").write_bytes(Path("log.h5").read_bytes()[:-100])
    with pytest.raises(ScbfError, match="HDF5 file, but truncated"):
        read("log.h5")
