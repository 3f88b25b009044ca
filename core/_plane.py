"""The plane in which a problem is drawn: shared by the renderer and the command's figures."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from scbf.core._problem import Problem, domain
from scbf.core._support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATH, FILTERED, FAILED, UNSAFE = "#1f6fb2", "#f08c00", "#c92a2a", "#d9d9d9"
_ENTRY = "#b9a8d6"


def planes(problem: Problem) -> list["Plane"]:
    """The first state that the constraints name, against each of the next few."""
    first, *others = _named(problem)
    return [Plane(problem, (first, other)) for other in others[:3]] or [Plane(problem)]


def _named(problem: Problem) -> list[int]:
    names = list(problem.states)
    given = domain(problem).parameters
    rows = [*given.h.reads(len(names) + len(given.names)), *domain(problem).h.reads(len(names))]  # obstacles first
    named = (name for reads in rows for name in sorted(itertools.compress(names, reads)))
    return [names.index(name) for name in dict.fromkeys(named)]


class Plane:
    """Two states, by default those that the constraints name first, with the rest held at the start.

    A problem with one state is drawn against time.
    """

    def __init__(self, problem: Problem, axes: tuple[int, int] | None = None) -> None:
        self.problem = problem
        names = list(problem.states)
        self.axes = sorted(axes or list(dict.fromkeys([*_named(problem), *range(len(names))]))[:2])
        self.labels = [names[i] for i in self.axes]
        self.ranges = [problem.states[label] for label in self.labels]
        if len(names) == 1:
            self.labels.insert(0, "time (s)")
            self.ranges.insert(0, (0.0, problem.dt * problem.horizon))

    def zoom(self, states: Array) -> None:
        """Narrow each range that the states (count, n) use less than half of."""
        for axis, i in zip((-1, -2), reversed(self.axes), strict=False):
            (low, high), (least, most) = (
                self.ranges[axis],
                np.clip(np.nanquantile(states[:, i], [0, 1]), *self.ranges[axis]),
            )
            if 0 < most - least < (high - low) / 2:
                self.ranges[axis] = max(low, 1.15 * least - 0.15 * most), min(high, 1.15 * most - 0.15 * least)

    def mesh(self, size: int = 200) -> tuple[Array, Array, Array]:
        """Coordinates across and up, each (size, size), and the states there, (size, size, n)."""
        lines = [np.linspace(low - 0.03 * (high - low), high + 0.03 * (high - low), size) for low, high in self.ranges]
        across, up = np.meshgrid(*lines)
        states = np.tile(domain(self.problem).start_box.mean(axis=0), (size, size, 1))
        states[..., self.axes[0]] = across
        states[..., self.axes[-1]] = up
        return across, up, states

    def project(self, path: Array) -> tuple[Array, Array]:
        """A path of shape (steps, n), as coordinates across and up."""
        across = path[:, self.axes[0]] if len(self.axes) == 2 else np.arange(len(path)) * self.problem.dt
        return across.astype(np.float64), path[:, self.axes[-1]]

    def draw(self, axes: "Axes") -> None:
        """Shade what is unsafe, and label the axes."""
        across, up, states = self.mesh()
        where = domain(self.problem)
        _shade(axes, across, up, where.h(where.wrap(states)).min(axis=-1, initial=np.inf), UNSAFE)
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], xlim=across[0, [0, -1]], ylim=up[[0, -1], 0])

    def draw_entries(self, axes: "Axes", layout: Array, filled: bool = True) -> list[Any]:
        """Shade what the entries (entries, parameters) rule out, or only dash its outline. Gives what was drawn."""
        where, (across, up, states) = domain(self.problem), self.mesh()
        x, least = where.wrap(states).reshape(across.size, -1), np.full(across.size, np.inf)
        for entry in layout:
            least = np.minimum(
                least, where.parameters.evaluate(where.parameters.h, x, entry[None, None]).min(axis=(1, 2))
            )
        return _shade(axes, across, up, least.reshape(across.shape), _ENTRY if filled else None)


def _shade(axes: "Axes", across: Array, up: Array, margins: Array, colour: str | None) -> list[Any]:
    margins = np.nan_to_num(margins, nan=-1.0)
    if not margins.min() < 0 < margins.max():
        return []
    inside = [axes.contourf(across, up, margins, [margins.min() - 1, 0], colors=[colour], zorder=1.2)] if colour else []
    style = "solid" if colour else "dashed"
    return [*inside, axes.contour(across, up, margins, [0], colors="black", linewidths=1, linestyles=style, zorder=1.3)]


@contextlib.contextmanager
def own_style(**settings: Any) -> Iterator[None]:
    """Draw under matplotlib's defaults and these settings, whatever the user's are. Nothing is typeset as maths."""
    import matplotlib.style

    with matplotlib.style.context(["default", {"text.parse_math": False, **settings}]):
        yield
