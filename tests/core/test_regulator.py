import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from scbf.core._plant.regulator import cost_to_go, lqr


def systems(n, m, dt, count=20):
    rng = np.random.default_rng(n)
    a, b = np.eye(n) + dt * rng.standard_normal((count, n, n)), dt * rng.standard_normal((count, n, m))
    q, r = (root @ root.swapaxes(1, 2) + 0.1 * np.eye(k) for k in (n, m) for root in [rng.normal(size=(count, k, k))])
    return a, b, q, r


@pytest.mark.parametrize(("n", "m", "dt"), [(1, 1, 0.5), (2, 1, 0.001), (4, 1, 0.05), (6, 2, 0.3), (12, 4, 0.02)])
def test_a_batch_and_a_single_system_agree_with_scipy(n, m, dt):
    batch = systems(n, m, dt)
    found = lqr(*batch)
    assert found.stable.all()
    for i, (a, b, q, r) in enumerate(zip(*batch, strict=True)):
        cost = solve_discrete_are(a, b, q, r)
        gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
        assert np.abs(found.cost[i] - cost).max() < 1e-6 * np.abs(cost).max()
        assert np.abs(found.gain[i] - gain).max() < 1e-6 * np.abs(gain).max()
        assert np.allclose(lqr(a, b, q, r).gain, found.gain[i])


def test_a_finite_horizon_is_riccatis_recursion():
    a, b, q, r = (each[0] for each in systems(3, 2, 0.1))
    cost = np.zeros((3, 3))
    for _ in range(16):
        cost = q + a.T @ cost @ (a - b @ np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a))
    assert np.allclose(cost_to_go(a, b, q, r, 4, np.array(np.inf))[0], cost)


@pytest.mark.filterwarnings("error")
def test_a_system_that_cannot_be_stabilised_is_flagged_and_spoils_no_other():
    a = np.array([np.diag([1.1, pole]) for pole in (0.5, 1.0, 1.5, np.nan)])
    found = lqr(a, np.array([[1.0], [0.0]]), np.eye(2), np.eye(1))
    assert found.stable.tolist() == [True, False, False, False] and np.isfinite(found.gain[:3]).all()
    assert found.cost[0, 1, 1] == pytest.approx(1 / (1 - 0.5**2))
