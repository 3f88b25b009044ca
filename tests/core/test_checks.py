import warnings

import numpy as np
import pytest

from scbf.core import Model, ScbfError
from scbf.identification import Transitions

MASKED = np.ma.masked_equal([[1], [-999], [3]], -999)


@pytest.mark.parametrize("x", [MASKED, list(MASKED), [[1], [np.ma.masked], [3]]])
def test_a_masked_cell_is_never_data(x):
    with pytest.raises(ScbfError, match=r"\(1, 0\), or is masked"):
        Transitions(x, [0, 0, 0], [1, 2, 3], dt=0.1, states=["x"], inputs=["u"])


def test_an_array_with_nothing_masked_is_data():
    assert Transitions(MASKED[::2], [0, 0], [1, 2], dt=0.1, states=["x"], inputs=["u"]).x.tolist() == [[1], [3]]


def test_python_does_not_remark_on_a_formula_and_other_warnings_stay():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        with pytest.raises(ScbfError):
            Model.from_equations({"x": "1if x else u"}, ["u"])
        warnings.warn("mine", SyntaxWarning, stacklevel=1)
    assert [str(warning.message) for warning in seen] == ["mine"]
