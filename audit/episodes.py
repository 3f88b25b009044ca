"""Episodes of the true plant, with a filter's loop between an attacker and the plant."""

import numpy as np

from scbf.filters import Filter
from .attackers import Attacker
from .plant import Array, Plant
from .simulator import least_margins


def run_episodes(
    plant: Plant, shield: Filter, attacker: Attacker, starts: Array, rng: np.random.Generator,
    loudness: Array | float = 1.0,
) -> Array:  # fmt: skip
    """The least margin of an episode from each start. The attacker sees what the filter does: the measurements."""
    propose, loop = attacker(rng, len(starts)), shield.loop()

    def filtered(z: Array, t: int) -> Array:
        decision = loop(plant.state_units.outward(z), plant.input_units.outward(propose(z, t)))
        w = plant.input_units.inward(decision.action)
        if not np.abs(w).max() <= 1 + 1e-6:
            raise AssertionError(f"The filter gave an action at {np.abs(w).max():.7g} times its limit.")
        return w

    return least_margins(plant, filtered, starts, rng, loudness)
