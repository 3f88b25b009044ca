"""Whether the inputs vary enough on their own for ``g`` to be told from ``f``."""

from collections.abc import Sequence

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags
from ..._transitions import Transitions, follows
from ..regression.basis import Basis
from ..regression.linear import standardised

_SAMPLE = 6000
_FEW_STEPS = 8
_DETERMINED, _BARELY = 1e-8, 0.02
"""Shares of an input's variance that the state leaves unexplained: none but rounding, and little."""
_SMOOTH = 0.05
"""The share between neighbouring states under which it may be a function of the state that the basis lacks."""


def check_excitation(data: Transitions, basis: Basis, disturbances: Sequence[str] = ()) -> list[str]:
    """Refuse inputs that do not vary on their own. Returns notes on those that barely do. Some are ``disturbances``."""
    from scipy.spatial import KDTree

    rows = np.linspace(0, len(data) - 1, min(len(data), _SAMPLE)).astype(int)
    x, notes = data.x[rows], []
    features = basis(x) if len(rows) > 2 * len(basis) else np.c_[np.ones(len(rows)), x]
    # The nearest state that was not visited a moment before or after shows whether the input is a function of it.
    scaled = standardised(x)
    near = KDTree(scaled).query(scaled, k=12, eps=0.5)[1]
    apart = np.abs(rows[near] - rows[:, None]) > 10
    neighbours = near[np.arange(len(rows)), apart.argmax(axis=1)]
    found, gaps = apart.any(axis=1), np.linalg.norm(scaled - scaled[neighbours], axis=1)
    exclusive = _indicators(data.u)
    for j, name in enumerate(data.inputs):
        kind, gain = ("disturbance", "its effect") if name in disturbances else ("input", "g")
        cure = (
            f"so {gain} cannot be told from f. Record data in which {name} also varies on its own, such as with "
            "added noise, or by a step from one level to another that comes some rows after the log begins."
        )
        if np.ptp(data.u[:, j]) <= 1e-12 * np.abs(data.u[:, j]).max():
            raise ScbfError(f"The {kind} {name} never varies (it is always {data.u[0, j]:g}), {cure}")
        u = data.u[rows, j]
        if not np.ptp(u):
            notes.append(f"{name} rarely varies, so its effect is hard to tell from the drift.")
            continue
        rivals = ~exclusive if exclusive[j] else np.arange(len(exclusive)) != j
        u, others = u - u.mean(), standardised(np.c_[features, data.u[rows][:, rivals]])
        own = np.var(u - others @ np.linalg.lstsq(others, u, rcond=1e-12)[0]) / np.var(u)
        local = np.mean((u - u[neighbours])[found] ** 2) / (2 * np.var(u)) if found.mean() > 0.5 else 1.0
        follows_state = local < _SMOOTH and _vanishes(gaps[found], ((u - u[neighbours]) ** 2)[found] / np.var(u))
        if own < _DETERMINED or (follows_state and not _is_staircase(data, data.u[:, j])):
            raise ScbfError(f"The {kind} {name} is a fixed function of the state or of other inputs, {cure}")
        if min(own, local) < _BARELY:
            notes.append(
                f"{name} is nearly a function of the state, so telling g from f rests on the basis being right."
            )
    return notes


def _indicators(u: Array) -> Flags:
    """The inputs that are 0 or 1, if they name one of several choices. Each then follows from the rest, and may."""
    binary: Flags = np.all((u == 0) | (u == 1), axis=0)
    return binary & bool(u[:, binary].sum(axis=1).max() <= 1)


def _is_staircase(data: Transitions, u: Array) -> bool:
    """Whether an input is held at levels, and its steps set the state moving. A switching law's come as it moves.

    Once each level has settled, such an input also looks like a function of the state.
    """
    runs_on = follows(data)
    steps = np.flatnonzero(np.diff(u, prepend=u[0]).astype(bool) & runs_on)
    if runs_on.mean() < 0.9 or len(steps) > 0.1 * len(u):
        return False
    if len(steps) <= _FEW_STEPS:
        return True
    span, x = max(int(np.median(np.diff(steps))) // 3, 1), data.x / np.maximum(data.x.std(axis=0), 1e-300)
    before, after = (np.linalg.norm(x[np.clip(steps + k, 0, len(u) - 1)] - x[steps], axis=1) for k in (-span, span))
    return bool(np.median(before) < 0.4 * np.median(after))


def _vanishes(gaps: Array, differences: Array) -> bool:
    """Whether inputs at neighbouring states agree ever better as those get closer, which added noise would prevent."""
    ordered = differences[np.argsort(gaps)]
    closest, farther = ordered[: len(ordered) // 10], ordered[len(ordered) // 2 :]
    if np.mean(ordered == 0) > 0.9:  # a switching law, whose few differences all lie along the switch
        return bool(closest.mean() < 0.05 and np.mean(ordered == 0) < 0.9995)
    if not (closest.any() and farther.any()):
        return False
    return bool(np.median(closest[closest > 0]) < 0.05 * np.median(farther[farther > 0]))
