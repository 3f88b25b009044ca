"""What may be believed of a step's ``info``. Arrays have a row for each environment."""

import warnings
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError, ScbfWarning
from scbf.core._gym import layers
from scbf.core._support import checks
from scbf.core._support.checks import Array


class InnerFilter:
    """A safety wrapper inside an environment, which may change the action on its way to the plant.

    Anyone else's ``applied_action`` is ignored: it speaks of an actuator, which is part of the plant.

    Attributes:
        rows: The environments that have one. Shape (environments, 1), or (1, 1) for all.
    """

    def __init__(self, env: Any) -> None:
        self.rows = np.array([[_is_filtered(stack)] for stack in layers.stacks(env)])
        self.present = bool(self.rows.any())

    def applied(self, info: dict[str, Any], sent: Array) -> Array:
        """The inputs that took effect, in the units of those ``sent``.

        A correction is NaN if the filter did not get what was sent, since it is then in other units.
        """
        if not self.present:
            return sent
        corrected = self.rows & (read(info, "intervened", np.zeros((len(sent), 1))) > 0)
        if not corrected.any():
            return sent
        unknown = np.full_like(sent, np.nan)
        try:
            proposed, applied = read(info, "proposed_action", unknown), read(info, "applied_action", unknown)
        except ScbfError:  # a wrapper between has changed the number of inputs
            proposed = applied = unknown
        same = np.isclose(proposed, sent, rtol=1e-6, atol=0).all(axis=1, keepdims=True)
        return np.where(corrected, np.where(same, applied, np.nan), sent)


def _is_filtered(stack: list[layers.Layer]) -> bool:
    depth = next((k for k, layer in enumerate(stack) if layers.SUPERVISED.intersection(layer.kinds)), None)
    for layer in stack[: depth or 0]:
        if layers.REPEATING.intersection(layer.kinds):
            warnings.warn(
                f"{layer.kinds[0]} reports the applied_action of only the last of its steps, so the other corrections "
                "of the safety wrapper inside it are not seen. Put the safety wrapper outside it.",
                ScbfWarning,
                stacklevel=2,
            )
    return depth is not None


def disturbances(info: dict[str, Any], shape: tuple[int, ...]) -> Array:
    """NaN where an environment does not give them."""
    if "disturbance" not in info and "disturbance" not in info.get("final_info", ()):
        raise ScbfError(
            "The problem has disturbances, but the environment does not say what they were. Have each step give "
            "them in info['disturbance'], or learn from a log."
        )
    return read(info, "disturbance", np.full(shape, np.nan))


def read(info: dict[str, Any], key: str, otherwise: Array) -> Array:
    """A key of a step. Where an episode was reset in the same step, it is ``final_info`` that speaks of the step."""
    return entry(info.get("final_info", {}), key, entry(info, key, otherwise))


def entry(info: dict[str, Any], key: str, otherwise: Array) -> Array:
    """The values under ``key``, in the shape of ``otherwise``, which stands in for those that are not given."""
    if key not in info:
        return otherwise
    values = checks.floats(info[key], f"info[{key!r}]")
    if values.size != otherwise.size:
        raise ScbfError(f"info[{key!r}] has shape {values.shape}, but must have {otherwise.shape[1]} a step.")
    if f"_{key}" not in info:
        return values.reshape(otherwise.shape)
    return np.where(np.reshape(info[f"_{key}"], (-1, 1)), values.reshape(otherwise.shape), otherwise)
