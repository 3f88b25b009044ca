"""The barrier QP through any qpsolvers back end. No answer is taken on the solver's word."""

from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, unknown

_RESIDUAL = 1e-7
NO_SOLUTION = "found no solution"


def check_solver(name: str) -> str:
    import qpsolvers

    if name not in qpsolvers.available_solvers:
        raise unknown("QP solver", name, qpsolvers.available_solvers, " (only installed ones count)")
    return name


class Answer(NamedTuple):
    """What a back end gave, if it gave numbers, and what is wrong with it, if anything."""

    action: Array | None
    fault: str = ""


def solve_with(name: str, rows: Array, limits: Array, proposal: Array) -> Answer:
    """An answer without a fault meets every row and is optimal. Rows are ``[a, b]``: ``a.u + b >= 0``."""
    import qpsolvers
    from scipy.optimize import nnls
    from scipy.sparse import csc_matrix

    norms = np.linalg.norm(rows[:, :-1], axis=1)
    if np.any(rows[norms == 0, -1] < 0):
        return Answer(None, NO_SOLUTION)
    identity = np.eye(len(proposal))
    walls = np.block([[identity, -limits[0][:, None]], [-identity, limits[1][:, None]]])
    unit = np.vstack([rows[norms > 0] / norms[norms > 0, None], walls[np.isfinite(walls[:, -1])]])
    # daqp reads every array as contiguous, whatever its strides.
    a, b = np.ascontiguousarray(unit[:, :-1]), np.ascontiguousarray(unit[:, -1])
    matrix = np.ascontiguousarray if name in qpsolvers.dense_solvers else csc_matrix
    try:
        answer = qpsolvers.solve_qp(matrix(identity), -proposal, matrix(-a), b, solver=name)
    except (qpsolvers.QPError, ValueError) as error:
        return Answer(None, f"raised {error!r}")
    if answer is None or not np.isfinite(answer).all():
        return Answer(None, NO_SOLUTION if answer is None else "gave NaN or infinity")
    action: Array = np.clip(answer, *limits)
    sizes = np.where(np.isfinite(limits).all(axis=0), np.abs(limits).max(axis=0), np.abs(action))
    tolerance, slack = _RESIDUAL * np.abs(a) @ sizes, a @ action + b
    if np.any(slack < -tolerance):
        return Answer(action, "gave an action that breaks a condition")
    # Optimal means that the step from the proposal is a non-negative mix of the active rows.
    active = a[slack <= tolerance]
    gap = nnls(active.T, action - proposal)[1] if len(active) else np.linalg.norm(action - proposal)
    return Answer(action, "" if gap <= _RESIDUAL * sizes.max() else "gave an action that is not the nearest")
