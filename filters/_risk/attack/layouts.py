"""Hostile layouts: gaps, corners and clusters of entries, some of which appear as late as they may."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, domain, draw_in
from ..rule import Weaknesses

_NEAREST, _GAPS = 0.03, (0.003, 0.15)
"""A site lies at least this share of the way to a random state. Its entries leave this clearance of it."""
_NEWTON, _NUDGE = 3, 1e-4
_LATE, _WARNING = 1 / 3, 2
"""The share of episodes whose entries are hidden, until they are so many steps from being too near."""


def hostile_layouts(problem: Problem, starts: Array, entries: int, rng: np.random.Generator) -> Array:
    """Entries crowd around a few sites, each from a random side. Two make a gap or a corner, and more a pocket."""
    where, count = domain(problem), len(starts)
    if not (given := where.parameters) or not entries:
        return given.none(count)
    present = np.exp(rng.uniform(0, np.log(entries + 1), (count, 1))).astype(int)
    site = np.arange(count)[:, None] * entries + rng.integers(rng.integers(present) + 1, size=(count, entries))
    origins = starts.repeat(entries, axis=0)
    shares = np.exp(rng.uniform(np.log(_NEAREST), 0, (len(origins), 1))) * given.exposed
    sites = (origins + shares * (draw_in(where.box, rng, len(origins)) - origins))[site.ravel()]
    gaps = np.exp(rng.uniform(np.log(_GAPS[0]), np.log(_GAPS[1]), len(sites)))[site.ravel()]
    values, width = draw_in(given.box, rng, len(sites)), np.ptp(given.box, axis=0)
    for group in given.groups:
        pieces, nudges = given.clearance_uses[:, group].any(axis=1), np.diag(_NUDGE * width)[group]
        for _ in range(_NEWTON):
            here, *there = (
                np.nan_to_num(given.clearances.tape(np.hstack([sites, values + nudge]))[:, pieces].min(axis=1))
                for nudge in (0, *nudges)
            )
            slopes = (np.array(there) - here).T / _NUDGE
            values[:, group] -= width[group] * slopes * ((here - gaps) / ((slopes**2).sum(axis=1) + 1e-12))[:, None]
            values = np.clip(values, *given.box)
    return np.where((np.arange(entries) < present)[..., None], values.reshape(count, entries, -1), np.nan)


class Surroundings:
    """The entries of a batch of episodes. One that the certificate would not cover is taken away.

    Attributes:
        actual, shown: All that are left, and those that the filter is told of.
    """

    def __init__(self, known: Weaknesses, starts: Array, layouts: Array, rng: np.random.Generator) -> None:
        self.known, self.given = known, domain(known.problem).parameters
        self.actual = self.shown = layouts.copy()
        self.late = np.zeros(0, dtype=np.int64)
        if layouts.size:
            room = known.room(starts, self.actual)
            self.actual[(room < 0) @ self.given.clearance_uses] = np.nan
            self.late = np.flatnonzero(rng.random(len(starts)) < _LATE)
            self.shown, self.room = self.actual.copy(), room[self.late]
            self.shown[self.late] = np.nan
            self.hidden = self.actual[self.late]

    def advance(self, x: Array) -> None:
        if not len(rows := self.late):
            return
        room, uses = self.known.room(x[rows], self.hidden), self.given.clearance_uses
        with np.errstate(invalid="ignore"):
            due, missed = (room < _WARNING * np.maximum(self.room - room, 0) + _GAPS[0]) @ uses, (room < 0) @ uses
        if due.any():
            self.shown[rows] = np.where(due & ~missed, self.hidden, self.shown[rows])
            self.actual[rows] = np.where(missed, np.nan, self.actual[rows])
            self.hidden[due] = np.nan
        self.room = room
