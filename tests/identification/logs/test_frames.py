"""pandas' own types, as a log."""

import numpy as np
import pandas as pd
import pytest

from scbf.core import ScbfError
from scbf.identification import read_log

COLUMNS = {"states": ["x"], "inputs": ["u"], "time": "t"}
X, U = np.random.default_rng(0).normal(size=(2, 40))
# Berlin's clocks go forward in the middle of these.
TIMES = pd.date_range("2024-03-31 00:59:40", periods=40, freq="s", tz="UTC").tz_convert("Europe/Berlin")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes, dict, lambda f: f.set_index("t")])
def test_times_with_a_zone_are_read_across_a_change_of_clocks(change):
    data = read_log(change(pd.DataFrame({"t": TIMES, "x": X, "u": U})), **COLUMNS)
    assert np.array_equal(data.x_next.ravel(), X[1:]) and np.allclose(data.dt, 1)


@pytest.mark.parametrize("indexes", [(range(40), range(39, -1, -1)), (TIMES, TIMES + pd.Timedelta(seconds=5))])
def test_series_whose_labels_disagree_are_not_paired_by_position(indexes):
    with pytest.raises(ScbfError, match="different indexes"):
        read_log({"t": np.arange(40), "x": pd.Series(X, indexes[0]), "u": pd.Series(U, indexes[1])}, **COLUMNS)
