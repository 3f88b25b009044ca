"""Attackers that also lay out a plant's entries, as near as the certificate allows.

A *plan* is a row of numbers from 0 to 1: a pattern, a policy, their settings, and the start. A pattern says when each
entry appears, and at what angle and distance from the plant. It then stands at the least distance, from that one
up, that ``shield.covers``.
"""

import numpy as np

from scbf.filters import RiskFilter
from . import formulas
from .attackers import aim, extremes, switch
from .episodes import run_episodes
from .plant import Array, Ball, Given, Plant
from .simulator import entry_margins

PATTERNS = "gap", "corner", "cluster", "ring", "late entries", "late ring"
POLICIES = "charge", "chase", "run up", "switch"
_PATTERN, _POLICY, _HEADING, _DISTANCE, _WIDTH, _TIMING, _START = range(7)
_AHEAD, _FARTHEST, _HALVINGS = 0.6, 2.0, 8
"""A pattern's greatest distance, that to which an entry may have to yield, and the steps that find the least one."""
_POPULATION, _GENERATIONS, _ELITE, _JITTER = 288, 3, 24, 0.08
_FINALISTS, _FINAL, _LOUD = 8, 48, 1.5


def worst_plan(plant: Plant, shield: RiskFilter, rng: np.random.Generator) -> Array:
    """Plans that come nearest to failing under louder noise breed, and the last of them compete on more episodes."""
    plans = rng.random((_POPULATION, _START + plant.n))
    for _ in range(_GENERATIONS):
        # How deep a failure goes says nothing of how likely it is, so failures tie.
        elite = plans[np.argsort(np.maximum(run_plans(plant, shield, plans, rng, _LOUD), 0), kind="stable")[:_ELITE]]
        plans = rng.choice(elite, _POPULATION)
        plans[:, _HEADING:] = np.clip(rng.normal(plans[:, _HEADING:], _JITTER), 0, 1)
    loudness = np.tile(np.repeat([1, _LOUD], _FINAL // 2), _FINALISTS)[:, None]
    margins = run_plans(plant, shield, np.repeat(elite[:_FINALISTS], _FINAL, axis=0), rng, loudness)
    true, loud = margins.reshape(_FINALISTS, 2, -1).swapaxes(0, 1)
    return np.asarray(elite[np.lexsort([true.mean(axis=1), -(loud < 0).sum(axis=1), -(true < 0).sum(axis=1)])[0]])


def describe(plan: Array) -> str:
    return f"{POLICIES[_pick(plan, _POLICY)]} among {PATTERNS[_pick(plan, _PATTERN)]}"


def starts(plant: Plant, plans: Array) -> Array:
    return np.asarray(plant.start[0] + plans[..., _START:] * np.ptp(plant.start, axis=0))


def run_plans(
    plant: Plant, shield: RiskFilter, plans: Array, rng: np.random.Generator, loudness: Array | float = 1.0
) -> Array:
    """The least margin of an episode for each plan."""
    attacker = LayoutAttacker(plant, shield, plans, rng)
    return run_episodes(plant, shield, lambda *_: attacker, starts(plant, plans), rng, loudness, attacker.entries)


class LayoutAttacker:
    """A policy that fills in ``entries``, of shape (episodes, the certificate's entries, columns), as they appear."""

    def __init__(self, plant: Plant, shield: RiskFilter, plans: Array, rng: np.random.Generator) -> None:
        assert plant.given
        self.plant, self.given, self.shield, self.policies = plant, plant.given, shield, _pick(plans, _POLICY)
        count, most, self.heading = len(plans), shield.certificate.entries, np.pi * (2 * plans[:, _HEADING] - 1)
        self.entries = np.full((count, most, self.given.ranges.shape[1]), np.nan)
        self.radii = self.given.ranges[0, -1] + np.ptp(self.given.ranges[:, -1]) * plans[:, _DISTANCE]
        self.times, self.angles, self.distances = self._patterns(plans, most, rng)
        self.before, self.target = np.zeros((count, 2)), np.zeros((count, len(self.given.states)))
        cycle = np.where(self.policies == POLICIES.index("run up"), 9 + 50 * plans[:, _TIMING], 1).astype(int)
        self.aim = aim(plant, Ball(self.given.states, self.target, 0.0, True), rng, count, cycle[:, None])
        self.switch = switch(extremes(plant), rng, count)

    def __call__(self, z: Array, t: int) -> Array:
        place = self._place(z)
        course = _angle(place - self.before) if t else self.heading
        rows, slots = np.nonzero(self.times == t)
        if len(rows):
            angles = course[rows] + self.angles[rows, slots]
            self.entries[rows, slots] = self._nearest(z[rows], angles, self.distances[rows, slots], self.radii[rows])
        nearest = self.entries[np.arange(len(z)), entry_margins(self.given, z, self.entries).argmin(axis=1)]
        toward = {"discs": _angle(nearest[:, :2] - place), "walls": nearest[:, 0], "wall": 0 * course}
        chases = (self.policies == POLICIES.index("chase")) & ~np.isnan(nearest[:, 0])
        heading = np.where(chases, toward.get(self.given.kind, _angle(place)), self.heading)
        self.before, self.target[:] = place, (place + _FARTHEST * _unit(heading))[:, : self.target.shape[1]]
        return np.where(self.policies[:, None] == POLICIES.index("switch"), self.switch(z, t), self.aim(z, t))

    def _patterns(self, plans: Array, most: int, rng: np.random.Generator) -> Array:
        """The step, the angle from the plant's course and the distance of each entry: shape (3, episodes, most)."""
        ahead, width, timing = plans.T[[_DISTANCE, _WIDTH, _TIMING], :, None] * np.ones(most)
        order, size, horizon = np.arange(most), self.given.ranges[:, -1].mean(), self.plant.horizon
        size = self.radii[:, None] if self.given.kind == "discs" else size / 4
        side, rank, zero, ahead = 1 - 2 * (order % 2), order // 2, 0 * ahead, _AHEAD * ahead + size
        noise, around = rng.standard_normal((2, *ahead.shape)), zero + 2 * np.pi * order / most

        def at(along: Array, across: Array) -> list[Array]:
            return [zero, np.arctan2(across, along), np.maximum(np.hypot(along, across) - size, 0)]

        every = np.array([
            at(ahead, side * size * (1 + 2 * width + 1.5 * rank)),
            at(ahead + size * (2 - rank * 1.5 * np.cos(width)), side * size * (0.7 + rank * 1.5 * np.sin(width))),
            at(ahead + size * width * noise[0], size * width * noise[1]),
            [zero, around, zero],
            [1 + np.floor(timing * horizon * (0.3 + 0.6 * order / most)), side * width, zero],
            [1 + np.floor(timing * horizon / 2), around, zero],
        ])  # fmt: skip
        return np.asarray(every[_pick(plans, _PATTERN), :, np.arange(len(plans))].swapaxes(0, 1))

    def _nearest(self, z: Array, angles: Array, distances: Array, radii: Array) -> Array:
        """Only an entry that was found covered is returned. Where there is none, it is NaN."""
        low, high = distances.copy(), np.full(len(z), _FARTHEST)
        found, rows = np.full((len(z), self.entries.shape[2]), np.nan), np.arange(len(z))
        for attempt in range(_HALVINGS + 1):
            tried = (low + high)[rows] / 2 if attempt else distances
            entries = _entries(self.given, self._place(z[rows]), angles[rows], tried, radii[rows])
            x = self.plant.state_units.outward(z[rows])
            covered = self.shield.covers(x, formulas.values(self.given, entries[:, None]))
            found[rows[covered]], high[rows[covered]] = entries[covered], tried[covered]
            low[rows[~covered]] = tried[~covered]
            if not len(rows := rows[low[rows] < high[rows]]):
                break
        return found

    def _place(self, z: Array) -> Array:
        """In a plane, of which one state uses the first axis."""
        return np.pad(z[:, self.given.states], [(0, 0), (0, 2 - len(self.given.states))])


def _entries(given: Given, place: Array, angles: Array, distances: Array, radii: Array) -> Array:
    """Whose edge is at these distances and angles from each place, as far as the ranges allow."""
    unit = _unit(angles)
    columns = {
        "wall": [place[:, 0] + distances],
        "limit": [np.abs(place[:, 0]) + distances],
        "walls": [_angle(unit), (place * unit).sum(axis=1) + distances],
        "discs": [*(place.T + unit.T * (distances + radii)), radii],
    }[given.kind]
    return np.asarray(np.clip(np.transpose(columns), *given.ranges))


def _pick(plans: Array, column: int) -> Array:
    return np.asarray(plans[..., column] * len((PATTERNS, POLICIES)[column])).astype(int)


def _unit(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _angle(vectors: Array) -> Array:
    return np.asarray(np.arctan2(vectors[:, 1], vectors[:, 0]))
