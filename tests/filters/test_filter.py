import pickle
import warnings

import numpy as np
import pytest

import systems
from scbf.core import ScbfError, ScbfWarning
from scbf.filters import ReciprocalFilter, ZeroingFilter


@pytest.fixture(params=["zeroing", "reciprocal", "risk"])
def shield(request, acc_filter):
    made = {"zeroing": ZeroingFilter, "reciprocal": ReciprocalFilter}.get(request.param)
    return made(*systems.built_in("ACC")) if made else pickle.loads(pickle.dumps(acc_filter))


def test_a_safe_proposal_comes_back_unchanged_and_nothing_is_written_to(shield):
    x, u = np.array([[10.0, 40.0], [20.0, 12.0]]), np.array([[0.123456789], [1.0]])
    x.flags.writeable = u.flags.writeable = False
    decision = shield(x, u)
    assert decision.action.tolist() == [[0.123456789], [-1.0]]
    assert decision.intervened.tolist() == [False, True]


def test_a_diverged_policy_gets_a_finite_safe_action_and_one_warning(shield):
    shield._warned = False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decisions = [shield([15, 13], [bad]) for bad in (np.nan, np.inf, -np.inf)]
    assert [warning.category for warning in caught] == [ScbfWarning]
    for decision in decisions:
        assert decision.intervened
        assert np.allclose(shield([15, 13], decision.action).action, decision.action)


def test_a_nan_state_and_wrong_shapes_are_errors_and_an_empty_batch_is_not(shield):
    for x, u, cause in (
        ([np.nan, 15], [0], "NaN"),
        ([1, 2, 3], [0], "shape"),
        (np.ones((3, 2)), np.ones((2, 1)), "shape"),
    ):
        with pytest.raises(ScbfError, match=cause):
            shield(x, u)
    assert shield(np.empty((0, 2)), np.empty((0, 1))).action.shape == (0, 1)
