"""Carry the networks of an earlier filter over to a problem with another box."""

import numpy as np

from scbf.core._internal import Layers
from .rule import Learned
from .setting import Setting


def inherited(earlier: Learned, setting: Setting, rng: np.random.Generator) -> tuple[Layers, Layers]:
    """A policy and a value that compute what the earlier ones did, in this setting's features and boundaries."""
    x, count = setting.draw(rng, 2000), earlier.value[-1].shape[1]
    (features, clearances), seen = setting.see(x), np.nan_to_num(earlier.sense(x), posinf=0, neginf=0)
    ones = np.ones((len(x), 1))
    change = np.linalg.lstsq(np.hstack([features, ones]), np.hstack([seen[:, :-count], ones]), rcond=1e-4)[0]
    policy, value = ([change @ layers[0], *layers[1:]] for layers in (earlier.policy, earlier.value))
    # Each boundary takes after the one whose clearance it follows most closely, in its own units.
    old, new = (part - part.mean(axis=0) for part in (seen[:, -count:], clearances))
    sizes = np.maximum(np.linalg.norm(old, axis=0), 1e-12)
    likeness = new.T @ old / sizes
    like = likeness.argmax(axis=1)
    value[-1] = value[-1][:, like] * np.maximum(likeness.max(axis=1) / sizes[like], 0.1)
    return [layer.astype(np.float32) for layer in policy], [layer.astype(np.float32) for layer in value]
