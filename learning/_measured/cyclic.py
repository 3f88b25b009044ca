"""Cyclic coordinates: states on which no rate depends, such as a robot's place on a level floor.

A few episodes show only a few places, and a network that reads the place learns a different plant at each. So the
states that entries constrain are taken for cyclic until the data show otherwise.
"""

import numpy as np

from scbf.core._internal import Flags, Networks
from scbf.identification import Transitions
from scbf.identification._internal import increments, take
from .._choice import unexplained

_OF_RESIDUALS, _OF_RATES = 0.1, 0.05**2
"""A state matters if it explains these shares of the variance of some rate's residuals, and of that rate itself."""
_ROWS = 20_000


def still_cyclic(networks: Networks, data: Transitions, cyclic: Flags) -> Flags:
    """Those of the ``cyclic`` states, which the networks do not read, that do not explain their residuals either."""
    if not cyclic.any():
        return cyclic
    data = take(data, np.arange(len(data)) % (1 + len(data) // _ROWS) == 0)
    points, rates = np.hstack([data.x, data.u, data.d]), increments(data) / data.dt[:, None]
    residuals, features = rates - networks.drifts(np, points).mean(axis=0), networks.scaling.features(np, points)
    others = np.c_[np.ones(len(data)), features[:, networks.scaling.kept(cyclic, points.shape[1]) > 0]]
    before, found = unexplained(others, residuals), cyclic.copy()
    for i in np.flatnonzero(cyclic):
        own = features[:, networks.scaling.kept(np.arange(len(cyclic)) == i, points.shape[1]) == 0]
        terms = np.hstack([others, own**2, own**3, *(others * column[:, None] for column in own.T)])
        explained = before - unexplained(terms, residuals)
        found[i] = np.all(explained <= np.maximum(_OF_RESIDUALS * before, _OF_RATES * len(data) * rates.var(axis=0)))
    return found
