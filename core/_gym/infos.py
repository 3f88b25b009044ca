"""What the ``info`` of a step tells of it. Arrays have a row for each environment."""

from typing import Any

import numpy as np

from scbf.core._errors import ScbfError
from scbf.core._support import checks
from scbf.core._support.checks import Array


def applied(info: dict[str, Any], sent: Array) -> Array:
    """The inputs that reached the plant, which a safety wrapper on the way may have changed."""
    return _read(info, "applied_action", sent)


def true_states(info: dict[str, Any], measured: Array) -> Array:
    return _read(info, "true_state", measured)


def disturbances(info: dict[str, Any], last: Array) -> Array:
    if "disturbance" not in info and "disturbance" not in info.get("final_info", ()):
        raise ScbfError(
            "The problem has disturbances, but the environment does not say what they were. Have each step give "
            "them in info['disturbance'], or learn from a log."
        )
    return _read(info, "disturbance", last)


def _read(info: dict[str, Any], key: str, otherwise: Array) -> Array:
    """Where an episode was reset in the same step, it is ``final_info`` that speaks of the step."""
    for part in (info, info.get("final_info", {})):
        if key in part:
            values = checks.floats(part[key], f"info[{key!r}]")
            if values.size != otherwise.size:
                raise ScbfError(f"info[{key!r}] has shape {values.shape}, but must have {otherwise.shape[1]} a step.")
            known = np.reshape(part.get(f"_{key}", True), (-1, 1))
            otherwise = np.where(known, values.reshape(otherwise.shape), otherwise)
    return otherwise
