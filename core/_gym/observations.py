"""Find out what the wrappers around an environment, and then ``state``, make of its own observation.

Made-up observations go through copies of the wrappers. Each number that comes out is then traced to the entry that it
came from, whatever the wrappers are called.
"""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from scbf.core._gym.layers import Layer
from scbf.core._gym.states import StateFunction
from scbf.core._support.checks import Array, Flags, Indices

_PROBES = 12
_TOLERANCE = 1e-4
"""Of an entry's size. It allows for float32."""
_LEAST_CORRELATION = 1 - 1e-6
_MOST_ENTRIES = 2000
"""Larger observations are pictures, and are not traced."""
SCALING = {"NormalizeObservation", "RescaleObservation"}
"""Wrappers that scale for an agent's sake, and so never give a problem's units."""


class Finding(NamedTuple):
    message: str
    certain: bool
    """Whether the states are surely wrong. Otherwise the wrapper may be meant to give them."""


class _Origins(NamedTuple):
    """For each column of a table, the column of another of which it is an affine function, or -1."""

    source: Indices
    equal: Flags


def check_stack(stack: list[Layer], state: StateFunction | None, names: Sequence[str]) -> Finding | None:
    """Whether the states called ``names`` are other than the environment's own entries, in order and in units."""
    layers = [layer for layer in reversed(stack) if layer.changes_observations]
    scaling = next((layer.kinds[0] for layer in layers if SCALING.intersection(layer.kinds)), None)
    if scaling and state is None:
        return _rescaled(scaling, certain=True)
    if not layers:
        return None
    try:
        space, raw, seen, x = _probe(layers, state)
    except Exception:  # someone else's code, on made-up input, can raise anything
        return _rescaled(scaling, certain=False) if scaling else None
    if x.shape[1] != len(names):
        return None
    wrapped, states, picked = _trace(seen, raw), _trace(x, raw), _trace(x, seen)
    culprit = " or ".join(dict.fromkeys(layer.kinds[0] for layer in layers))
    rescaled = (wrapped.source >= 0) & ~wrapped.equal
    if (picked.equal & rescaled[picked.source]).any():
        return _rescaled(scaling or culprit, certain=bool(scaling))
    if scaling and ((picked.source >= 0) & rescaled[picked.source] & ~states.equal).any():
        return _rescaled(scaling, certain=False)
    if isinstance(space, gym.spaces.Dict) and len(space) > 1 and isinstance(_outer(layers[-1]), gym.spaces.Box):
        return _check_keys(culprit, space, states.source, names, chosen=state is not None)
    order = wrapped.source[wrapped.source >= 0]
    if (np.diff(order) < 0).any() and picked.equal.all() and (states.source != np.arange(len(names))).any():
        taken = ", ".join(f"{name} is entry {i}" for name, i in zip(names, states.source, strict=True) if i >= 0)
        return Finding(
            f"{culprit} changes the order of the observation: of the environment's own, {taken}. If that is not meant, "
            "the filter guards the wrong states. Put it outside the filter, and choose the entries with state=.",
            certain=False,
        )
    return None


def _rescaled(name: str, certain: bool) -> Finding:
    outcome = "then is not the state" if certain else "then may not be in the problem's units"
    cure = "Put it outside the safety or learning wrapper, or give a problem and a state= that undoes it."
    return Finding(f"{name} changes the scale of the observation, which {outcome}. {cure}", certain)


def _check_keys(
    culprit: str, space: gym.spaces.Dict, sources: Indices, names: Sequence[str], chosen: bool
) -> Finding | None:
    """Gymnasium sorts a dictionary's keys, so flattening need not give the order in which they were written."""
    keys = [str(key) for key, part in space.items() for _ in range(gym.spaces.flatdim(part))]
    pairs = {name: keys[i] for name, i in zip(names, sources, strict=True) if i >= 0}
    wrong = any(name != key and name in keys for name, key in pairs.items())
    unconfirmed = {key for name, key in pairs.items() if name != key}
    if not wrong and (chosen or len(unconfirmed) < 2):
        return None
    return Finding(
        f"{culprit} puts the dictionary's keys in the order ({', '.join(map(str, space))}), so that "
        f"{', '.join(f'{name} is read from {key!r}' for name, key in pairs.items())}. Put it outside the filter, and "
        "read the keys by name with state=, or name each state after its key and list them in the same order.",
        certain=wrong,
    )


def _probe(layers: list[Layer], state: StateFunction | None) -> tuple[gym.Space[Any], Array, Array, Array]:
    """The innermost space, and rows of its observations, of what the wrappers make of them, and of their states."""
    inner = layers[0].wrapper.env
    space = inner.single_observation_space if isinstance(inner, VectorEnv) else inner.observation_space
    if gym.spaces.flatdim(space) > _MOST_ENTRIES:
        raise ValueError("too many entries")
    sampler, rows = copy.deepcopy(space), []
    sampler.seed(0)
    with _moved_statistics(layers), np.errstate(all="ignore"):
        wrappers = [copy.deepcopy(layer.wrapper, {id(layer.wrapper.env): layer.wrapper.env}) for layer in layers]
        for _ in range(_PROBES):
            raw = gym.spaces.flatten(space, seen := sampler.sample())
            for wrapper in wrappers:
                seen = _observe(wrapper, seen)
            flat = gym.spaces.flatten(_outer(layers[-1]), seen) if isinstance(seen, dict | tuple) else np.ravel(seen)
            rows.append((raw, flat, np.ravel(seen if state is None else state(seen))))
    raw_rows, seen_rows, x = (np.array(part, dtype=np.float64) for part in zip(*rows, strict=True))
    return space, raw_rows, seen_rows, x


@contextlib.contextmanager
def _moved_statistics(layers: list[Layer]) -> Iterator[None]:
    """Running statistics start as the identity. They are moved and held, so that ``state`` has to follow them."""
    running = [layer.wrapper for layer in layers if getattr(layer.wrapper, "update_running_mean", False)]
    means = [wrapper.obs_rms.mean for wrapper in running]
    for wrapper, mean in zip(running, means, strict=True):
        wrapper.update_running_mean, wrapper.obs_rms.mean = False, mean + 1 + np.sqrt(wrapper.obs_rms.var)
    try:
        yield
    finally:
        for wrapper, mean in zip(running, means, strict=True):
            wrapper.update_running_mean, wrapper.obs_rms.mean = True, mean


def _outer(layer: Layer) -> gym.Space[Any]:
    wrapper = layer.wrapper
    space: gym.Space[Any]
    space = wrapper.single_observation_space if isinstance(wrapper, VectorEnv) else wrapper.observation_space
    return space


def _observe(wrapper: Any, observation: Any) -> Any:
    if not isinstance(wrapper, VectorEnv):
        return wrapper.observation(observation)
    vector: Any = wrapper
    space, count = vector.env.single_observation_space, vector.num_envs
    empty: Any = create_empty_array(space, count)
    batch = concatenate(space, [observation] * count, empty)
    return copy.deepcopy(next(iterate(vector.observation_space, vector.observations(batch))))


def _trace(table: Array, origin: Array) -> _Origins:
    ours, theirs = (part - part.mean(axis=0) for part in (table, origin))
    with np.errstate(all="ignore"):
        cosines = np.nan_to_num((ours / np.linalg.norm(ours, axis=0)).T @ (theirs / np.linalg.norm(theirs, axis=0)))
    best = np.abs(cosines).argmax(axis=1)
    affine = np.abs(cosines).max(axis=1) > _LEAST_CORRELATION
    equal = np.abs(table - origin[:, best]).max(axis=0) <= _TOLERANCE * np.abs(origin[:, best]).max(axis=0)
    return _Origins(np.where(affine, best, -1), affine & equal)
