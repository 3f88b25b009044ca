"""Episodes of the true plant, with a filter's loop between an attacker and the plant."""

import numpy as np

from scbf.filters import Filter
from . import formulas
from .attackers import Attacker
from .plant import Array, Plant
from .simulator import least_margins

_ROUNDING = 1e-6


def run_episodes(
    plant: Plant, shield: Filter, attacker: Attacker, starts: Array, rng: np.random.Generator,
    loudness: Array | float = 1.0, entries: Array | None = None,
) -> Array:  # fmt: skip
    """The least margin of an episode from each start. The attacker sees what the filter does: the measurements.

    It may add to the ``entries`` as it proposes, and the filter sees them in the same step.
    """
    propose, loop = attacker(rng, len(starts)), shield.loop()

    def filtered(z: Array, t: int) -> Array:
        x, u = plant.state_units.outward(z), plant.input_units.outward(propose(z, t))
        given = [formulas.values(plant.given, entries)] if plant.given and entries is not None else []
        decision = loop(x, u, *given)
        w = plant.input_units.inward(decision.action)
        if not np.abs(w).max() <= 1 + _ROUNDING:
            raise AssertionError(f"The filter gave an action at {np.abs(w).max():.7g} times its limit.")
        if plant.choices is not None and np.abs(w[:, None] - plant.choices).max(axis=2).min(axis=1).max() > _ROUNDING:
            raise AssertionError("The filter gave an action that is none of the choices.")
        return w

    return least_margins(plant, filtered, starts, rng, loudness, entries)
