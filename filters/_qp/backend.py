"""The barrier QP through any qpsolvers back end. No answer is taken on the solver's word."""

import warnings

import numpy as np

from scbf.core._internal import Array, unknown

_RESIDUAL = 1e-7


def check_solver(name: str) -> str:
    import qpsolvers

    if name not in qpsolvers.available_solvers:
        raise unknown("QP solver", name, qpsolvers.available_solvers, " (only installed ones count)")
    return name


def solve_with(name: str, rows: Array, limits: Array, proposal: Array) -> Array | None:
    """The back end's answer, if it is finite, meets every row and is optimal. Rows are ``[a, b]``: ``a.u + b >= 0``."""
    import qpsolvers
    from scipy.optimize import nnls

    norms = np.linalg.norm(rows[:, :-1], axis=1)
    if np.any(rows[norms == 0, -1] < 0):
        return None
    identity = np.eye(len(proposal))
    walls = np.block([[identity, -limits[0][:, None]], [-identity, limits[1][:, None]]])
    unit = np.vstack([rows[norms > 0] / norms[norms > 0, None], walls[np.isfinite(walls[:, -1])]])
    a, b = unit[:, :-1], unit[:, -1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # sparse back ends remark on converting dense matrices
        try:
            answer = qpsolvers.solve_qp(identity, -proposal, -a, b, solver=name)
        except (qpsolvers.QPError, ValueError):
            return None
    if answer is None or not np.isfinite(answer).all():
        return None
    action: Array = np.clip(answer, *limits)
    sizes = np.where(np.isfinite(limits).all(axis=0), np.abs(limits).max(axis=0), np.abs(action))
    tolerance, slack = _RESIDUAL * np.abs(a) @ sizes, a @ action + b
    if np.any(slack < -tolerance):
        return None
    # Optimal means that the step from the proposal is a non-negative mix of the active rows.
    active = a[slack <= tolerance]
    gap = nnls(active.T, action - proposal)[1] if len(active) else np.linalg.norm(action - proposal)
    return action if gap <= _RESIDUAL * sizes.max() else None
