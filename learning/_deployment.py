"""A filter in use, and the plants whose episodes began under it."""

import numpy as np

from scbf.core._internal import Array, Flags, domain, dynamics
from scbf.filters import RiskFilter
from scbf.filters._internal import SENSOR_RADIUS, ActiveFilter, Adapter, Scope, Step, warn_if_different
from ._region import share

_HIDDEN_SENSOR = 2
"""In standard deviations of a step's own noise."""


class Deployment:
    """A plant stays with the filter under which its episode began, since a certificate holds only from the start.

    Attributes:
        rows: Its plants.
        region: The share of the problem's safe set that it lets them into.
        strayed: The plants that have left the region in this episode.
    """

    holds = True
    """Whether its certificate is within the risk."""

    def __init__(self, shield: RiskFilter, adapter: Adapter, count: int) -> None:
        region = shield.problem
        self.shield, self.region, self.where = shield, share(region, adapter.problem), domain(region)
        self.filter = ActiveFilter(shield, count, adapter.rounding, watch=True, certified=False)
        self.applies = not (adapter.own and warn_if_different(shield, adapter.own))
        self.scope = Scope(region, count, adapter.rounding + _blur(shield))
        self.rows, self.strayed = np.zeros((2, count), dtype=bool)

    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        self.rows[fresh], self.strayed[fresh] = True, False
        self.filter.begin(x, fresh, layouts)
        self.scope.begin(x, fresh)

    def follow(self, step: Step, rows: Flags) -> tuple[Flags, str]:
        """Take in the step of some plants. Gives those whose step the certificate covered, and the watch's finding."""
        self.scope.step(rows)
        covered = rows & self.applies & self.scope.covers() & ~self.strayed
        # A noisy sensor may show a state outside that is not, so then the wrapper's own verdict stands alone.
        inside = True if self.shield.model.sensor else self.where.allowed(self.where.wrap(step.x_next))
        self.strayed |= rows & ~np.logical_and(inside, step.safe)
        finding = self.filter.follow(step, rows)
        return covered & _entries_covered(self.filter), finding


class MeasuredDeployment:
    """The same for a filter whose risk is measured. No model is watched: only the episodes' outcomes count."""

    def __init__(self, shield: RiskFilter, count: int, risk: float, region: float) -> None:
        self.shield, self.holds, self.region = shield, shield.certificate.least_risk <= risk, region
        self.filter = ActiveFilter(shield, count, np.zeros(len(shield.model.states)), watch=False, certified=False)
        self.rows, self.strayed = np.zeros((2, count), dtype=bool)

    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        self.rows[fresh], self.strayed[fresh] = True, False
        self.filter.begin(x, fresh, layouts)

    def follow(self, step: Step, rows: Flags) -> tuple[Flags, str]:
        covered = rows & self.holds & ~self.strayed
        self.strayed |= rows & np.logical_not(step.safe)
        self.filter.follow(step, rows)
        return covered & _entries_covered(self.filter), ""


def _entries_covered(active: ActiveFilter) -> Flags | bool:
    return active.entries.covered if active.entries else True


def _blur(shield: RiskFilter) -> Array:
    """How far from the start one may be seen. A sensor whose noise is under a step's may not have been found."""
    levels = np.linalg.norm(shield.model.noise(domain(shield.problem).start_points), axis=-1).max(axis=0)
    blur: Array = np.maximum(
        SENSOR_RADIUS * dynamics(shield.model).flaws.sensor, _HIDDEN_SENSOR * levels * shield.problem.dt**0.5
    )
    return blur
