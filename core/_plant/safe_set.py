"""The safe set seam: the margin of each constraint."""

from typing import Any, NamedTuple, Protocol

from scbf.core._support.checks import Array
from scbf.core._tape.tape import Tape


class Clearances(NamedTuple):
    """Signed distances to each boundary whose crossing is a failure, in half-widths of the box.

    Unlike a margin, a clearance does not depend on how its constraint was spelled.
    """

    tape: Tape
    names: tuple[str, ...]
    """Each boundary, in words."""
    curved: tuple[bool, ...]
    """For each piece of a constraint, whether it is not a plane. The edges of the box follow those pieces."""


class SafeSet(Protocol):
    """Constraints that have parameters hold for each *entry* of those, and are kept apart from the fixed ones."""

    @property
    def margins(self) -> Tape:
        """From a state to each ``h``. A state is safe where all are at least 0."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The constraint that each margin came from."""

    def clearances(self, box: Array) -> Clearances:
        """Of each smooth piece of a constraint."""

    @property
    def entry_margins(self) -> Tape:
        """From a state and the parameters of one entry to each ``h`` that reads them."""

    def entry_clearances(self, box: Array, ranges: Array) -> Clearances:
        """The same for ``clearances``."""

    def to_arrays(self) -> dict[str, Any]:
        """What a stored filter keeps of it, so that nothing is derived again."""
