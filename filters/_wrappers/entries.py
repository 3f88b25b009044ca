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
    """Follows ``count`` episodes, and unless it is ``quiet`` warns once of each cause.

    Attributes:
        covered: For each, whether its entries so far have been ones that the certificate speaks of.
        known: Each entry as it was first seen, so that small moves add up.
    """

    def __init__(self, shield: RiskFilter, count: int, quiet: bool = False) -> None:
        self.rule, self.most = rule_of(shield), shield.certificate.entries
        self.parameters = domain(shield.problem).parameters
        self.covered, self.known = np.ones(count, dtype=bool), self.parameters.none(count)
        self.warned, self.quiet = set[str](), quiet or shield.certificate.kind == "measured"
        self.seen: bytes | None = None

    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        self.covered[fresh], self.seen = True, None
        layouts = self._in_use(layouts)
        self._check(x, layouts, layouts, fresh, "An episode begins too near an obstacle")
        self.known = np.where(fresh[:, None, None], layouts, self.known)

    def step(self, x: Array, layouts: Array, rows: Flags) -> None:
        """The steps of these ``rows`` have ended at the states ``x``."""
        if (seen := layouts.tobytes() + rows.tobytes()) == self.seen:
            return
        self.seen, layouts, width = seen, self._in_use(layouts), np.ptp(self.parameters.box, axis=0)
        same = (np.abs(layouts - self.known) < _STILL * width) | (np.isnan(layouts) & np.isnan(self.known))
        changed, new = rows & self.covered & ~same.all(axis=(1, 2)), layouts.copy()
        for row in np.flatnonzero(changed):
            for group in self.parameters.groups:
                now, before = layouts[row][:, group], self.known[row][:, group]
                here, before = ~np.isnan(now).all(axis=1), before[~np.isnan(before).all(axis=1)]
                gaps = _gaps(now / width[group], before / width[group])
                came, went = here & ~(gaps < _STILL).any(axis=1), ~(gaps[here] < _STILL).any(axis=0)
                if (gaps[came][:, went] < (_MOVED if gaps[here].size > 1 else np.inf)).any():
                    self._refuse(np.arange(len(rows)) == row, "An obstacle or a limit has moved during an episode")
                if (stayed := here & ~came).any():
                    now[stayed] = before[gaps[stayed].argmin(axis=1)]
                new[row][np.ix_(~came, group)], self.known[row][:, group] = np.nan, now
        self._check(x, layouts, new, changed, "An obstacle has appeared too late to be avoided")

    def _in_use(self, layouts: Array) -> Array:
        """As wide as those known, and without values that no constraint reads, such as a radius beside padding."""
        uses = self.parameters.uses
        self.known = entry.widened(self.known, layouts.shape[1])
        return entry.widened(np.where(~(np.isnan(layouts) @ uses.T) @ uses, layouts, np.nan), self.known.shape[1])

    def _check(self, x: Array, layouts: Array, new: Array, rows: Flags, too_near: str) -> None:
        counts = np.count_nonzero(~np.isnan(layouts).all(axis=2), axis=1)
        self._refuse(rows & (counts > self.most), f"There are more entries than the filter's entries={self.most}")
        near = rows & self.covered & ~np.isnan(new).all(axis=(1, 2))
        if (asked := near & np.isfinite(x).all(axis=1)).any():
            near[asked] = ~(self.rule.room(x[asked], new[asked]) >= 0).all(axis=(1, 2))
        self._refuse(near, too_near)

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
