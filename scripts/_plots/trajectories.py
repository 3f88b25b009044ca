"""Episodes against the safe set and the risk map."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm

from scbf.core._internal import FAILED, PATH, Array, Plane, domain, planes
from scbf.filters import RiskFilter
from scbf.filters._internal import percent
from scbf.scripts._episodes import Job
from scbf.scripts._evaluate import Evaluation
from scbf.scripts._plots.canvas import label_as_percent, panels


class _Episode(NamedTuple):
    """Up to the state in which it failed. ``layouts`` are its first and its last."""

    states: Array
    margins: Array
    layouts: tuple[Array, Array]


def plot_trajectories(path: Path, jobs: Mapping[str, Job], results: Mapping[str, Evaluation]) -> None:
    """A column for each job: paths in each plane that the constraints name, and below, their room over time.

    If the episodes' layouts differ, the planes show one episode with its own: the first that fails in any job.
    """
    problem = next(iter(jobs.values())).plant.problem
    episodes = {label: _paths(job) for label, job in jobs.items()}
    views, every = planes(problem), [one for each in episodes.values() for one in each]
    for plane in views:
        plane.zoom(np.vstack([one.states for one in every]))
    # Constraints in different units compare only as shares of something.
    given = np.mean([np.where(np.isfinite(one.margins[0]), one.margins[0], 1.0) for one in every], axis=0)
    fixed = domain(problem).h(domain(problem).start_points).mean(axis=0)
    at_start, first = np.r_[fixed, given[len(fixed) :]], every[0].layouts[0]
    alike = all(np.array_equal(layout, first, equal_nan=True) for one in every for layout in one.layouts)
    failures = (k for each in episodes.values() for k, one in enumerate(each) if not one.margins[-1].min() >= 0)
    shown = next(failures, 0)
    scaled = len(at_start) > 1 and bool(np.all(at_start > 0))
    size, heights = (4.2, 2.9 + 0.25 * (len(views) > 1)), [1.7] * len(views) + [1]
    with panels(path, len(heights), len(jobs), size, sharey="row", height_ratios=heights) as axes:
        for (label, job), (*tops, bottom) in zip(jobs.items(), axes.T, strict=True):
            for plane, top in zip(views, tops, strict=True):
                if isinstance(job.shield, RiskFilter) and job.shield.certificate.kind == "computed":
                    _draw_risk_map(top, plane, job.shield)
                plane.draw(top)
                began, ended = episodes[label][shown].layouts
                plane.draw_entries(top, ended)
                if not np.array_equal(began, ended, equal_nan=True):
                    plane.draw_entries(top, began, filled=False)
            for k, (states, margins, _) in enumerate(episodes[label]):
                clearance, alone = (margins / (at_start if scaled else 1)).min(axis=1), not alike and k == shown
                lines = [*(plane.project(states) for plane in views), (problem.dt * np.arange(len(states)), clearance)]
                for panel, (x, y) in zip((*tops, bottom), lines, strict=True):
                    if not (alike or alone or panel is bottom):
                        continue
                    panel.plot(x, y, color=PATH, lw=1.2 if alone else 0.5, alpha=1 if alone else 0.45)
                    if not clearance[-1] >= 0:
                        panel.plot(x[-1], y[-1], "x", color=FAILED, ms=5, zorder=3)
            tops[0].set_title(
                f"{label}\n{percent(results[label].failure_rate)} of {results[label].episodes:,} episodes failed"
                + ("" if alike else "\nOne of them, among its own obstacles")
            )
            bottom.axhline(0, color="black", lw=1)
            room = "least h, over h at the start" if scaled else "h (safe above 0)"
            bottom.set(xlabel="time (s)", ylabel=room, xlim=(0, problem.dt * problem.horizon))
        # A path that runs off past an open edge would flatten all the others.
        inside = domain(problem).h(domain(problem).draw_safe(np.random.default_rng(0), 2000)) / (fixed if scaled else 1)
        if bottom.get_ylim()[1] > 1.5 * (most := inside.min(axis=1, initial=np.inf).max()):
            bottom.set_ylim(-0.1 * most, most)


def _paths(job: Job) -> list[_Episode]:
    records, where = list(job.steps(0)), domain(job.plant.problem)
    states = np.stack([records[0].x, *(step.x_next for *_, step in records)], axis=1)
    lengths = np.sum([step.running for *_, step in records], axis=0)
    given = where.parameters
    layouts = [given.read(values, len(states)) for values in (records[0].values, *(r.outcome.values for r in records))]
    least = [
        given.evaluate(given.h, states[:, t], layout).min(axis=1, initial=np.inf) for t, layout in enumerate(layouts)
    ]
    margins = np.concatenate([where.h(states), np.stack(least, axis=1)], axis=2)
    return [
        _Episode(states[k, : last + 1], margins[k, : last + 1], (layouts[0][k], layouts[last][k]))
        for k, last in enumerate(lengths)
    ]


def _draw_risk_map(axes: Any, plane: Plane, shield: RiskFilter) -> None:
    across, up, states = plane.mesh()
    floor = shield.certificate.risk / 1e4
    risks = np.maximum(shield.risk_at(states), floor)
    image = axes.pcolormesh(across, up, risks, norm=LogNorm(floor, 1), cmap="Oranges", alpha=0.8, zorder=1)
    sliced = ", other states at the start" if len(shield.model.states) > 2 else ""
    bar = axes.figure.colorbar(image, ax=axes, label=f"least risk from here{sliced}")
    label_as_percent(bar.ax.yaxis)
