"""Episodes against the safe set and the risk map."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from scbf.core._internal import FAILED, PATH, Array, Plane, domain, planes
from scbf.filters import RiskFilter
from scbf.filters._internal import percent
from scbf.scripts._episodes import Job
from scbf.scripts._evaluate import Evaluation
from scbf.scripts._plots.canvas import label_as_percent, panels


def plot_trajectories(path: Path, jobs: Mapping[str, Job], results: Mapping[str, Evaluation]) -> None:
    """A column for each job: paths in each plane that the constraints name, and below, their room over time."""
    problem = next(iter(jobs.values())).plant.problem
    episodes = {label: _paths(job) for label, job in jobs.items()}
    views, h = planes(problem), domain(problem).h
    for plane in views:
        plane.zoom(np.vstack([states for paths in episodes.values() for states in paths]))
    # Constraints in different units compare only as shares of something.
    at_start = h(domain(problem).start_points).mean(axis=0)
    scaled = len(at_start) > 1 and bool(np.all(at_start > 0))
    size, heights = (4.2, 2.9 + 0.25 * (len(views) > 1)), [1.7] * len(views) + [1]
    with panels(path, len(heights), len(jobs), size, sharey="row", height_ratios=heights) as axes:
        for (label, job), (*tops, bottom) in zip(jobs.items(), axes.T, strict=True):
            for plane, top in zip(views, tops, strict=True):
                if isinstance(job.shield, RiskFilter) and job.shield.certificate.kind == "computed":
                    _draw_risk_map(top, plane, job.shield)
                plane.draw(top)
            for states in episodes[label]:
                clearance = (h(states) / (at_start if scaled else 1)).min(axis=1)
                lines = [*(plane.project(states) for plane in views), (problem.dt * np.arange(len(states)), clearance)]
                for panel, (x, y) in zip((*tops, bottom), lines, strict=True):
                    panel.plot(x, y, color=PATH, lw=0.5, alpha=0.45)
                    if not clearance[-1] >= 0:
                        panel.plot(x[-1], y[-1], "x", color=FAILED, ms=5, zorder=3)
            tops[0].set_title(
                f"{label}\n{percent(results[label].failure_rate)} of {results[label].episodes:,} episodes failed"
            )
            bottom.axhline(0, color="black", lw=1)
            room = "least h, over h at the start" if scaled else "h (safe above 0)"
            bottom.set(xlabel="time (s)", ylabel=room, xlim=(0, problem.dt * problem.horizon))
        # A path that runs off past an open edge would flatten all the others.
        inside = h(domain(problem).draw_safe(np.random.default_rng(0), 2000)) / (at_start if scaled else 1)
        if bottom.get_ylim()[1] > 1.5 * (most := inside.min(axis=1).max()):
            bottom.set_ylim(-0.1 * most, most)


def _paths(job: Job) -> list[Array]:
    """Each episode's states, up to the one in which it failed."""
    records = list(job.steps(0))
    states = np.stack([records[0][0], *(step.x_next for *_, step in records)], axis=1)
    lengths = np.sum([step.running for *_, step in records], axis=0)
    return [episode[: length + 1] for episode, length in zip(states, lengths, strict=True)]


def _draw_risk_map(axes: Any, plane: Plane, shield: RiskFilter) -> None:
    across, up, states = plane.mesh()
    floor = shield.certificate.risk / 1e4
    risks = np.maximum(shield.risk_at(states), floor)
    image = axes.pcolormesh(across, up, risks, norm=LogNorm(floor, 1), cmap="Oranges", alpha=0.8, zorder=1)
    sliced = ", other states at the start" if len(shield.model.states) > 2 else ""
    bar = axes.figure.colorbar(image, ax=axes, label=f"least risk from here{sliced}")
    label_as_percent(bar.ax.yaxis)
