"""What the states' noises share: correlated sources, and one state's sensor error in another's residual."""

from collections.abc import Sequence

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array
from ..._transitions import Transitions, step_misses, thinned
from ..regression.linear import positive_definite
from .equation import Equation


def propagated_errors(drift: Model, data: Transitions, sensor: Array) -> Array:
    """How much of each sensor's error is in each predicted step, per root second: shape (sensors, rows, states)."""
    rows = thinned(len(data), 2000)
    x, u, root = data.x[rows], data.u[rows], np.sqrt(data.dt[rows, None])
    return np.nan_to_num([(drift.drift(x + e, u) - drift.drift(x - e, u)) / 2 * root for e in np.diag(sensor)])


def crosstalks(propagated: Array) -> Array:
    """The variance a second that the other states' sensors add to each state's residual, shape (n,)."""
    total: Array = ((propagated**2).mean(axis=1) * (1 - np.eye(len(propagated)))).sum(axis=0)
    return total


def mixing(equations: Sequence[Equation], drift: Model, data: Transitions, sensor: Array, propagated: Array) -> Array:
    """A square root of the correlation between the states' process noises. What could be chance is set to 0."""
    root = np.sqrt(data.dt)[:, None]
    misses = step_misses(drift, data) / root
    scales = np.sqrt(np.column_stack([e.shape * max(e.process, 1e-300) for e in equations]))
    misses *= [not (e.rounded or e.misspecified) for e in equations] / scales
    # A reading's error e is in this step's miss as -(e + echo), and in the step before as +e.
    errors = (propagated + np.diag(sensor)[:, None] * np.mean(1 / root)) * np.mean(1 / scales, axis=0)
    measured = misses.T @ misses / len(data) - np.einsum("sri,srj->ij", errors, errors) / propagated.shape[1]
    doubt = np.sqrt((misses**2).T @ misses**2 * max(e.inflation for e in equations)) / len(data)
    credible = (np.abs(measured) > np.maximum(4 * doubt, 0.02)) & (doubt < 0.2) & (np.abs(measured) < 1 + 2 * doubt)
    widened = np.sqrt([e.inflation for e in equations])  # what persistence adds to a variance is shared with none
    correlation = np.where(credible, np.clip(measured, -1, 1) / np.outer(widened, widened), 0.0)
    np.fill_diagonal(correlation, 1.0)
    return np.asarray(np.linalg.cholesky(positive_definite(correlation, 1e-12)), dtype=np.float64)
