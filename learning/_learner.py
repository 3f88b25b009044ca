"""The supervisor inside a learning wrapper: who is in control of each plant, and what is made of each episode."""

import dataclasses
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, check, domain, infos, storage
from scbf.filters import Decision
from scbf.filters._internal import Adapter, Step
from ._builder import Builder, Progress
from ._deployment import Deployment
from ._exploration.explorer import Explorer
from ._folder import Folder
from ._options import Options
from ._record import Episode, Record

_PATIENCE = 10
"""Failures in close succession after which it gives up. Each further environment adds two."""


class Learner:
    """Attributes that are flags have one for each plant.

    Attributes:
        certified: Whether a filter that is in force has control. Its certificate may yet not cover the episode.
        running: Whether an episode has begun and not ended.
    """

    def __init__(self, adapter: Adapter, count: int, options: Options) -> None:
        self.adapter, self.options, self.problem = adapter, options, (problem := adapter.problem)
        self.record, self.explorer = Record(problem, count), Explorer(problem, options.fallback, count, options.model)
        self.builder = Builder(problem, options.risk, options.basis, self.record)
        self.folder = None if options.folder is None else Folder(options.folder, problem, options.risk)
        self.deployments: list[Deployment] = []
        self.certified, self.probing, self.exploring, self.mismatch = np.zeros((4, count), dtype=bool)
        self.running, self.everyone = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
        self.d = np.zeros((count, len(problem.disturbances)))
        self.tallies, self.regions = np.zeros((6, count)), np.zeros(count)
        """Of each open episode: its steps, its reward, and its steps that were unsafe, uncovered, changed and broken.

        A broken one was covered, and left the region.
        """
        self.counts, self.strikes, self.reminded = np.ones((6, count)), 0.0, False
        self.seed = int(check.generator(options.seed).integers(2**62))
        if not self._resume():
            self._take_head_start()
        self.rng = self.draw("steps")

    def draw(self, purpose: str) -> np.random.Generator:
        """The same numbers for the same purpose after the same episodes."""
        return np.random.default_rng([self.seed, len(self.record.episodes), *purpose.encode()])

    def prepare(self, fresh: Flags) -> None:
        """Do what takes time before these plants start again."""
        self.finish(fresh)
        if not self.builder.progress.stopped and self.builder.is_due():
            self.builder.attempt(int(self.draw("build").integers(2**62)))
            self._save()
        self._check_running()

    def begin(self, x: Array, fresh: Flags) -> None:
        self._check_start(x[fresh])
        self.prepare(fresh)
        for deployed in self.deployments:
            deployed.rows[fresh] = False
        shield, self.running = self.builder.shield, self.running | fresh
        self.deployments = [
            deployed for deployed in self.deployments if deployed.rows.any() or deployed.shield is shield
        ]
        if shield:
            if not self.deployments or self.deployments[-1].shield is not shield:
                self.deployments.append(Deployment(shield, self.adapter, len(x)))
            self.deployments[-1].begin(x, fresh)
        self.certified[fresh], self.regions[fresh] = bool(shield), self.deployments[-1].region if shield else 0.0
        self.mismatch[fresh] &= not shield
        self.probing[fresh] = [self.builder.takes_probe() for _ in range(fresh.sum())]
        self.exploring = ~self.certified | self.probing
        self.explorer.begin(fresh)
        self.rng = self.draw("steps")

    def decide(self, x: Array, proposals: Array) -> Decision:
        self._check_running()
        if len(self.deployments) == 1 and not self.exploring.any():
            return self.deployments[0].filter.decide(x, proposals)
        states = check.finite(np.atleast_2d(x), "The state")
        asked = check.vectors(proposals, tuple(self.problem.inputs), "The proposal").reshape(len(states), -1)
        u, feasible = asked.copy(), np.zeros(len(states), dtype=bool)
        if not self.certified.all():
            u[~self.certified] = self.explorer.hold(states, ~self.certified, self.rng)
        if self.probing.any():
            u[self.probing] = self.explorer.probe(states, self.probing, self.deployments[-1].shield.problem, self.rng)
        for (
            deployed
        ) in self.deployments:  # one that is withdrawn still stands behind the explorer until the episode ends
            action, _, met = deployed.filter.decide(states, u)
            u[deployed.rows], feasible[deployed.rows] = action[deployed.rows], (met & self.certified)[deployed.rows]
        changed = (u != asked).any(axis=1)
        return Decision(u, changed, feasible) if x.ndim == 2 else Decision(u[0], bool(changed[0]), bool(feasible[0]))

    def review(self, step: Step) -> Mapping[str, Flags]:
        real, step = step.real & self.running, step._replace(u=infos.applied(step.info, step.u))
        if self.d.size and real.any():
            self.d = infos.disturbances(step.info, self.d)
        self.record.add(np.concatenate([step.x, step.u, self.d, step.x_next], axis=1), real)
        self.explorer.remember(step.u)
        if not self.certified.all():
            usable = real & ~self.certified & self.record.usable(step.x, step.x_next)
            self.explorer.learn(step.x, self.d, step.x_next, usable)
            self._remind()
        covered, broken, alarm = np.zeros_like(real), np.zeros_like(real), None
        for deployed in self.deployments:
            rows, finding = deployed.follow(step, deployed.rows & real & self.certified)
            covered, broken = covered | rows, broken | (rows & deployed.strayed)
            if finding and deployed.filter.watch:
                alarm = finding, np.hstack([step.x, step.u])[deployed.filter.watch.flagged & deployed.rows & real]
        counts = self.counts
        counts[1], counts[2], counts[3] = step.rewards, np.logical_not(step.safe), ~covered & ~self._has_broken()
        counts[4], counts[5] = step.intervened, broken
        np.add(self.tallies, counts, out=self.tallies, where=real)
        report = {"certified": np.where(step.real, covered, self.certified), "exploring": self.exploring}
        if alarm:
            self._draw_back(*alarm)
        if np.any(step.ended):
            self.finish(real & step.ended)
        return {**report, "model_mismatch": self.mismatch}

    def finish(self, ended: Flags) -> None:
        """Close the episodes of some plants. One that has taken no step leaves no trace."""
        self.running = self.running & ~ended
        for plant in np.flatnonzero(ended & (self.tallies[0] > 0)).tolist():
            steps, reward, unsafe, uncovered, changed, broken = self.tallies[:, plant].tolist()
            region = float(self.regions[plant])
            self.record.set_aside(plant)
            self.record.episodes.append(Episode(int(steps), reward, unsafe > 0, not uncovered, changed / steps, region))
            self.tallies[:, plant] = 0
            if uncovered < steps and self.builder.is_refuted(broken > 0):
                self._draw_back("more certified episodes have failed than the risk allows", None)
            self._judge(unsafe > 0, not self.certified[plant])
            self._save()

    def _has_broken(self) -> Flags:
        """An episode that fails under a certificate was certified, whatever steps follow."""
        broken: Flags = self.tallies[5] > 0
        return broken

    def _judge(self, failed: bool, exploring: bool) -> None:
        """Failures that keep coming end the run, as do episodes that give no data."""
        episodes, risk = self.record.episodes, self.options.risk
        self.strikes = max(self.strikes + (1 if failed else -0.1 - 2 * risk / (1 - risk)), 0.0)
        if failed and exploring:
            self.explorer.failed()
        if self.strikes > _PATIENCE + 2 * len(self.certified) - 3:
            cure = "Check that the fallback is safe near the start" if self.options.fallback else "Give a fallback"
            self.builder.stop(
                f"The plant cannot be held: {sum(one.failed for one in episodes)} of {len(episodes)} episodes have "
                f"failed. {cure}, give a rough model, start farther from the edge, or widen the limits of the inputs."
            )
        elif self.record.rows < self.builder.enough and sum(one.steps for one in episodes) > 10 * self.builder.enough:
            self.builder.stop("The plant cannot be learned: it is nearly always outside the ranges of its states.")

    def _draw_back(self, finding: str, points: Array | None) -> None:
        """``points`` are the states and inputs at which the watch flagged a plant, if it did."""
        if not (shield := self.builder.shield):
            return
        self.mismatch[:], self.certified, self.probing = True, ~self.everyone, ~self.everyone
        self.exploring = self.everyone.copy()
        for plant in range(len(self.everyone)):
            self.record.set_aside(plant)
        cause = self.builder.retreat(finding, points)
        self.explorer.start_again(shield.model)
        self._save()
        warnings.warn(
            f"{cause}: {finding}. The wrapper withdraws its certificate, holds the plant near its start, and learns "
            "it again.",
            ScbfWarning,
            stacklevel=5,
        )

    def _check_start(self, x: Array) -> None:
        where = domain(self.problem)
        far = np.abs(where.wrap(x) - where.box.mean(axis=0)) > 0.75 * np.ptp(where.box, axis=0)
        if not self.record.rows and far.any():
            raise ScbfError(
                f"An episode starts at ({where.describe(x[far.any(axis=1)][0])}), far outside the range of "
                f"{where.names[far.any(axis=0).argmax()]}. List the states in the order of the observation, and in its "
                "units, or give state=."
            )

    def _remind(self) -> None:
        if not self.reminded and self.record.filled.max() > 20 * self.problem.horizon:
            self.reminded = True
            message = (
                "Filters are built between episodes, and this one goes on and on. Give the environment a TimeLimit."
            )
            warnings.warn(message, ScbfWarning, stacklevel=4)

    def _check_running(self) -> None:
        if stopped := self.builder.progress.stopped:
            saved = f", and in {self.folder.path}" if self.folder else ""
            raise ScbfError(
                f"{stopped} The {self.record.rows - self.record.since:,} steps so far are in the wrapper's data{saved}."
            )

    def _take_head_start(self) -> None:
        if (data := self.options.data) is not None:
            self.record.extend(
                np.hstack([data.x, data.u, data.d, data.x_next])[self.record.usable(data.x, data.x_next)]
            )
            self.explorer.study(self.record.transitions(0))
        self._save()

    def _save(self) -> None:
        if self.folder:
            state = {
                "progress": dataclasses.asdict(self.builder.progress), "since": self.record.since, "seed": self.seed,
                "strikes": self.strikes, "boldness": self.explorer.boldness, "relieves": self.explorer.relieves,
            }  # fmt: skip
            self.folder.save(self.record, state, self.builder.progress.builds, self.builder.last)

    def _resume(self) -> bool:
        """A run that had given up gets a new chance, since its fallback, basis or plant may have been mended."""
        if self.folder is None or (found := self.folder.load(self.record)) is None:
            return False
        state: dict[str, Any]
        state, self.builder.last = found
        with storage.decoding(self.folder.path, "learning"):
            self.builder.progress = now = Progress.restored(state["progress"])
            self.record.since = check.count(state["since"], "since", least=0, most=self.record.rows)
            self.seed = abs(operator.index(state["seed"]))
            self.strikes = check.number(state["strikes"], "strikes")
            if now.stopped:
                now.stopped, now.refusals, now.retreats, self.strikes = "", 0, 0, 0.0
                now.began, now.tried, now.due = (
                    len(self.record.episodes),
                    self.record.rows,
                    self.record.rows + self.builder.enough,
                )
                now.suspect = self.record.rows if self.builder.last else None
            self.mismatch[:] = now.builds > 0 and not now.valid
            self.explorer.start_again(self.builder.last.model if self.builder.last else self.options.model)
            self.explorer.study(self.record.transitions(self.record.since if now.suspect is None else now.suspect))
            self.explorer.boldness, self.explorer.relieves = (
                check.positive(state["boldness"], "boldness"),
                bool(state["relieves"]),
            )
        return True
