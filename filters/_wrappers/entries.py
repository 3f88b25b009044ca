"""Notice what a certificate does not cover: too many entries, one too near when it appears, or one that moves."""

import warnings

import numpy as np

from scbf.core import ScbfWarning
from scbf.core._internal import Array, Flags, domain, entry
from .._risk.filter import RiskFilter, rule_of

_STILL, _MOVED = 1e-6, 0.05
"""In shares of a range. Entries within the first are one. One that appears within the second of one that has just gone
is that one, moved. So is the only entry that there is, however far it jumps."""


class EntryScope:
    """Follows ``count`` episodes, and warns once of each cause.

    Attributes:
        covered: For each, whether its entries so far have been ones that the certificate speaks of.
    """

    def __init__(self, shield: RiskFilter, count: int) -> None:
        self.rule, self.most, self.parameters = (
            rule_of(shield),
            shield.certificate.entries,
            domain(shield.problem).parameters,
        )
        self.covered, self.last = np.ones(count, dtype=bool), self.parameters.none(count)
        self.warned, self.quiet = set[str](), shield.certificate.kind == "measured"

    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        self.covered[fresh] = True
        self._check(x, layouts, layouts, fresh, "An episode begins too near an obstacle")
        self._remember(layouts, fresh)

    def step(self, x: Array, layouts: Array, rows: Flags) -> None:
        """The steps of these ``rows`` have ended at the states ``x``."""
        if layouts.shape == self.last.shape and layouts.tobytes() == self.last.tobytes():
            return
        new, width = layouts.copy(), np.ptp(self.parameters.box, axis=0)
        for row in np.flatnonzero(rows & self.covered):
            for group in self.parameters.groups:
                now, before = (one[row][:, group] / width[group] for one in (layouts, self.last))
                here, gaps = ~np.isnan(now).all(axis=1), _gaps(now, before := before[~np.isnan(before).all(axis=1)])
                came, went = here & ~(gaps < _STILL).any(axis=1), ~(gaps[here] < _STILL).any(axis=0)
                new[row][np.ix_(~came, group)] = np.nan
                if (gaps[came][:, went] < (_MOVED if gaps[here].size > 1 else np.inf)).any():
                    self._refuse(np.arange(len(rows)) == row, "An obstacle or a limit has moved during an episode")
        self._check(x, layouts, new, rows, "An obstacle has appeared too late to be avoided")
        self._remember(layouts, rows)

    def _check(self, x: Array, layouts: Array, new: Array, rows: Flags, too_near: str) -> None:
        counts = np.count_nonzero(~np.isnan(layouts).all(axis=2), axis=1)
        self._refuse(rows & (counts > self.most), f"There are more entries than the filter's entries={self.most}")
        rows = rows & self.covered & ~np.isnan(new).all(axis=(1, 2))
        near = np.zeros_like(rows)
        near[rows] = ~(self.rule.room(x[rows], new[rows]) >= 0).all(axis=(1, 2))
        self._refuse(near, too_near)

    def _remember(self, layouts: Array, rows: Flags) -> None:
        both = entry.stacked([self.last, layouts])
        self.last = (
            layouts.copy() if rows.all() else np.where(rows[:, None, None], both[len(rows) :], both[: len(rows)])
        )

    def _refuse(self, rows: Flags, cause: str) -> None:
        self.covered &= ~rows
        if rows.any() and cause not in self.warned and not self.quiet:
            self.warned.add(cause)
            message = "No certificate covers such an episode, and info['certified'] is false for the rest of it."
            warnings.warn(f"{cause}. {message} The filter still does its best.", ScbfWarning, stacklevel=2)


def _gaps(now: Array, before: Array) -> Array:
    """Between each pair of entries, by the parameter that differs most."""
    gaps: Array = np.abs(np.nan_to_num(now, nan=1e30)[:, None] - np.nan_to_num(before, nan=1e30)).max(axis=2, initial=0)
    return gaps
