"""A problem's start and ranges, from a survey."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Flags, Tape, domain, margins_of, observation_parts, quote
from .._inferred import Inferred
from .constraints import Named
from .survey import TURNS, Trial, within

_TAIL, _TAIL_LENGTHS = 4, 3
"""A start range goes past the outermost start by so many times the gap to the one so many places in.

That extrapolates an exponential tail: about a fifth of a uniform range, and five standard deviations of a normal one.
"""
_PADDINGS, _SHRINKINGS = (1, 0.5, 0.25), (1, 0.8, 0.6, 0.4, 0.2, 0)
"""The shares of that padding which are tried, and then those of the range itself, until all of it is safe."""
_MARGIN_LEFT = 0.5
"""Padding must leave this share of the least margin that any start had."""
_REACH = 4, 16
"""A range reaches so many times as far as the trials went: the more, the less of the margins they used."""
_PAST_THE_STARTS = 2
"""That is added to so many times the spread of the starts."""
_PAST_THE_CONSTRAINT, _PAST_THE_SPACE = 1.25, 1.05
"""It ends this much farther out than a constraint on that state alone, or than the observation space."""
_DISTANCES = np.geomspace(1e-3, 1e4, 600)
"""At which a constraint is sought along a state, in units of the trials' reach."""
_WRAP = 0.8
"""A step wraps if it jumps by this share of a turn."""


class Outline(NamedTuple):
    """What is known without a step. ``bounds`` are the observation space's, shape (2, n).

    ``margins`` are those of the constraints that have no parameter.
    """

    states: list[str]
    safe: Named
    margins: Tape
    bounds: Array
    fields: dict[str, Any]
    """The problem's ``inputs``, ``choices``, ``parameters``, ``dt`` and ``horizon``."""


def space_bounds(space: gym.Space[Any], states: int) -> Array:
    """Infinite where there are none, and for the states that come after the observation."""
    rows = [
        np.array([part.low.ravel(), part.high.ravel()], dtype=np.float64)
        if isinstance(part, gym.spaces.Box)
        else np.full((2, math.prod(part.shape)), [[-np.inf], [np.inf]])
        for _, part in observation_parts(space)
    ]
    bounds = np.hstack(rows)
    return np.hstack([bounds, np.full((2, states - bounds.shape[1]), [[-np.inf], [np.inf]])])


def angles(bounds: Array) -> Flags:
    """The states whose bounds are a turn."""
    found: Flags = np.any([np.isclose(bounds.T, turn).all(axis=1) for turn in TURNS], axis=0)
    return found


def with_wraps(bounds: Array, starts: Array, trials: list[Trial]) -> Array:
    """A state that has kept within a turn, and has jumped from one end of it to the other, gets that for its bounds."""
    jumps = np.concatenate([np.abs(np.diff(trial.x, axis=0)).reshape(-1, starts.shape[1]) for trial in trials])
    x, bounds = np.vstack([starts, *(trial.x.reshape(-1, starts.shape[1]) for trial in trials)]), bounds.copy()
    between = (jumps > (1 - _WRAP) * math.tau) & (jumps <= _WRAP * math.tau)  # then it may be one that jumps anywhere
    for i in np.flatnonzero((jumps > _WRAP * math.tau).any(axis=0) & ~between.any(axis=0)):
        bounds[:, i] = next((turn for turn in TURNS if within(x[:, i], turn)), bounds[:, i])
    return bounds


def parameter_ranges(names: tuple[str, ...], seen: Array) -> dict[str, Any]:
    """As wide again on each side as what was ``seen``. One that has kept its sign keeps it, as a radius does."""
    if (unseen := seen[0] > seen[1]).any():
        raise ScbfError(
            f"The vector {names[unseen.argmax()]} in info was empty at every reset, so nothing shows its range. "
            "Give that in a Problem, as parameters=."
        )
    width = np.ptp(seen, axis=0)
    width = np.where(width > 0, width, np.where(seen[0] == 0, 1, np.abs(seen[0]) / 2))
    box = np.array([seen[0] - width, seen[1] + width])
    return _by_name(list(names), box.clip(np.where(seen[0] > 0, 0, -np.inf), np.where(seen[1] < 0, 0, np.inf)))


def infer(outline: Outline, starts: Array, trials: list[Trial], untimed: bool) -> tuple[Problem, Inferred]:
    """``starts`` has NaN where a reset gave no value."""
    unset = np.isnan(starts).any(axis=0)
    firsts = np.concatenate([trial.x[1] for trial in trials])
    _check_finite(outline, np.vstack([firsts, np.where(unset, 0, starts)]))
    paths = [np.where(np.isnan(trial.x), trial.x[1], trial.x) for trial in trials]
    reach = np.max([np.nanmax(np.abs(path - path[0]), axis=(0, 1)) for path in paths], axis=0)
    differs = np.ptp(np.vstack([firsts, np.where(unset, firsts[0], starts)]), axis=0) > 0
    settings = _settings(outline, reach == 0, differs)
    starts = np.where(np.isnan(starts), np.median(firsts, axis=0), starts)
    _check_safe(outline, starts)
    box, closed, wraps = _box(outline, starts, reach * _reach_factor(trials))
    problem = _with_start(outline, starts, box, closed, wraps)
    return problem, Inferred(~closed.all(axis=0) & ~wraps, unset & ~settings, settings, untimed)


def _settings(outline: Outline, still: Flags, differs: Flags) -> Flags:
    """States that no trial moved, and that differ between episodes or stand in a constraint.

    A constraint on such states alone shows that they can move, as a flag of contact does.
    """
    names = np.array(outline.states)
    named = [np.isin(names, list(used)) for used in outline.safe.uses]
    events = np.any([used & still[used].all() for used in named], axis=0)
    settings: Flags = still & (differs | np.any(named, axis=0)) & ~events
    return settings


def _reach_factor(trials: list[Trial]) -> float:
    """The ranges are twice as wide as trials would go that used up a margin."""
    with np.errstate(all="ignore"):
        used = max(np.nan_to_num(np.abs(1 - one.margins / one.margins[0])).max() for one in trials)
    return float(np.clip(2 / max(used, 1e-300), *_REACH))


def _box(outline: Outline, starts: Array, reach: Array) -> tuple[Array, Flags, Flags]:
    """The ranges, which of their edges a constraint closes, and which states are angles."""
    middle, outward = np.median(starts, axis=0), np.array([[-1.0], [1.0]])
    half = reach + _PAST_THE_STARTS * np.abs(starts - middle).max(axis=0)
    half = np.where(half > 0, half, np.maximum(np.abs(middle), 1))
    limits = np.array([[_distance(outline, middle, i, sign * half[i]) for i in range(len(half))] for sign in (-1, 1)])
    closed = np.isfinite(limits)
    half = np.maximum(half, np.where(closed, limits, 0).max(axis=0))
    room = outward * (outline.bounds - middle)
    kept = outward * (outline.bounds - [starts.min(axis=0), starts.max(axis=0)]) >= 0  # not all keep to their space
    room = np.where(kept & (room > 0), room, np.inf)
    box = middle + outward * np.where(closed, _PAST_THE_CONSTRAINT * limits, np.minimum(half, _PAST_THE_SPACE * room))
    wraps = angles(outline.bounds)
    return np.where(wraps, outline.bounds, box), closed & ~wraps, wraps


def _distance(outline: Outline, middle: Array, i: int, unit: float) -> float:
    """How far state ``i`` can go, in the direction of ``unit``, until a constraint on it alone fails for good."""
    texts = tuple(text for text, used in zip(*outline.safe[:2], strict=True) if used == {outline.states[i]})
    if not texts:
        return math.inf
    safe = margins_of(texts, (outline.states[i],))((middle[i] + unit * _DISTANCES)[:, None]).min(axis=1) >= 0
    if safe[-1]:
        return math.inf
    return abs(unit) * float(_DISTANCES[np.flatnonzero(safe)[-1] + 1]) if safe.any() else abs(unit)


def _with_start(outline: Outline, starts: Array, box: Array, closed: Flags, wraps: Flags) -> Problem:
    """With the widest start range that is safe."""
    ordered, names = np.sort(starts, axis=0), outline.states
    seen = ordered[[0, -1]]
    padding = _TAIL_LENGTHS * (seen - ordered[[_TAIL, -1 - _TAIL]])
    outermost = np.minimum(outline.bounds[0], seen[0]), np.maximum(outline.bounds[1], seen[1])
    least = _MARGIN_LEFT * outline.margins(starts).min(axis=0)
    tries = [(np.clip(seen + share * padding, *outermost), least) for share in _PADDINGS]
    tries += [(starts[0] + share * (seen - starts[0]), 0 * least) for share in _SHRINKINGS]
    opened = np.flatnonzero(~closed.all(axis=0) & ~wraps)
    edges = {names[i]: "low" if closed[1, i] else "high" if closed[0, i] else "both" for i in opened}
    for start, needed in tries:
        box_now = np.where(closed | wraps, box, [np.minimum(box[0], start[0]), np.maximum(box[1], start[1])])
        try:
            problem = Problem(
                states=_by_name(names, box_now), start=_by_name(names, start), safe=outline.safe.texts,
                open_edges=edges, periodic=[names[i] for i in np.flatnonzero(wraps)], **outline.fields,
            )  # fmt: skip
        except ScbfError as error:
            refusal = error
            continue
        if (outline.margins(domain(problem).start_points) >= needed).all():
            return problem
    raise refusal


def _by_name(names: list[str], box: Array) -> dict[str, Any]:
    return dict(zip(names, map(tuple, box.T.tolist()), strict=True))


def _check_finite(outline: Outline, x: Array) -> None:
    if (bad := ~np.isfinite(x).all(axis=0)).any():
        raise ScbfError(f"The environment gives NaN or infinity for {outline.states[bad.argmax()]}. Check it.")


def _check_safe(outline: Outline, starts: Array) -> None:
    for text, used in zip(*outline.safe[:2], strict=True):
        if used.intersection(outline.safe.parameters):  # an episode that starts too near an entry is not certified
            continue
        if len(unsafe := starts[~(margins_of((text,), tuple(outline.states))(starts) >= 0).all(axis=1)]):
            at = ", ".join(f"{name} = {unsafe[0][outline.states.index(name)]:.4g}" for name in sorted(used))
            raise ScbfError(
                f"The environment can start outside the safe set: at {at} it breaks {quote(text)}. "
                "Loosen the constraint, or narrow the environment's resets."
            )
