"""The keeper inside a learning wrapper: who is in control of each plant, and what is made of each episode."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, binomial, check, storage, told
from scbf.filters import Decision, RiskFilter
from scbf.filters._internal import Duty, Guard, Step
from ._builder import Builder, Progress
from ._folder import Folder
from ._options import Options
from ._pilot import Pilot
from ._record import Episode, Record
from ._region import share

_PATIENCE = 10
"""Failures in close succession after which it gives up. Each further environment adds two."""


class _Post(NamedTuple):
    """A filter, and the plants whose episodes began under it."""

    shield: RiskFilter
    duty: Duty
    rows: Flags
    region: float


class Learner:
    """A plant stays with the filter under which its episode began, since a certificate holds only from the start."""

    def __init__(self, guard: Guard, count: int, options: Options) -> None:
        self.guard, self.options, self.problem = guard, options, (problem := guard.problem)
        self.record, self.pilot = Record(problem, count), Pilot(problem, options.fallback, count, options.model)
        self.builder = Builder(problem, options.risk, options.basis, self.record)
        self.folder = None if options.folder is None else Folder(options.folder, problem, options.risk)
        self.posts: list[_Post] = []
        self.certified, self.probing, self.piloted, self.mismatch, self.everyone = np.zeros((5, count), dtype=bool)
        self.everyone[:], self.d = True, np.zeros((count, len(problem.disturbances)))
        self.tallies, self.regions = np.zeros((5, count)), np.zeros(count)
        """Of each open episode: its steps, its reward, and its steps that were unsafe, uncertified and changed."""
        self.counts, self.strikes, self.reminded = np.ones((5, count)), 0.0, False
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
        self.prepare(fresh)
        for post in self.posts:
            post.rows[fresh] = False
        shield = self.builder.shield
        self.posts = [post for post in self.posts if post.rows.any() or post.shield is shield]
        if shield:
            if not self.posts or self.posts[-1].shield is not shield:
                duty = Duty(shield, len(x), self.guard.rounding, watch=True, certified=True)
                self.posts.append(
                    _Post(shield, duty, np.zeros(len(x), dtype=bool), share(shield.problem, self.problem))
                )
            self.posts[-1].rows[fresh] = True
            self.posts[-1].duty.begin(x, fresh)
        self.certified[fresh], self.regions[fresh] = bool(shield), self.posts[-1].region if shield else 0.0
        self.mismatch[fresh] &= not shield
        self.probing[fresh] = [self.builder.takes_probe() for _ in range(fresh.sum())]
        self.piloted = ~self.certified | self.probing
        self.pilot.begin(fresh)
        self.rng = self.draw("steps")

    def decide(self, x: Array, proposals: Array) -> Decision:
        self._check_running()
        if len(self.posts) == 1 and not self.piloted.any():
            return self.posts[0].duty.decide(x, proposals)
        states = check.finite(np.atleast_2d(x), "The state")
        asked = check.vectors(proposals, tuple(self.problem.inputs), "The proposal").reshape(len(states), -1)
        u, feasible = asked.copy(), np.zeros(len(states), dtype=bool)
        if not self.certified.all():
            u[~self.certified] = self.pilot.hold(states, ~self.certified, self.rng)
        if self.probing.any():
            u[self.probing] = self.pilot.probe(states, self.probing, self.posts[-1].shield.problem, self.rng)
        for post in self.posts:  # one that is withdrawn still stands behind the pilot until the episode ends
            action, _, met = post.duty.decide(states, u)
            u[post.rows], feasible[post.rows] = action[post.rows], (met & self.certified)[post.rows]
        changed = (u != asked).any(axis=1)
        return Decision(u, changed, feasible) if x.ndim == 2 else Decision(u[0], bool(changed[0]), bool(feasible[0]))

    def review(self, step: Step) -> Mapping[str, Flags]:
        real, u = step.real, told.applied(step.info, step.u)
        if self.d.size and real.any():
            self.d = told.disturbances(step.info, self.d)
        report = {"certified": self.certified.copy(), "exploring": self.piloted, "model_mismatch": self.mismatch}
        self.record.add(np.concatenate([step.x, u, self.d, step.x_next], axis=1), real)
        counts = self.counts
        counts[1], counts[2], counts[3], counts[4] = (
            step.rewards,
            np.logical_not(step.safe),
            ~self.certified,
            step.intervened,
        )
        np.add(self.tallies, counts, out=self.tallies, where=real)
        self.pilot.remember(u)
        if not self.certified.all():
            self.pilot.learn(
                step.x, self.d, step.x_next, real & ~self.certified & self.record.usable(step.x, step.x_next)
            )
            self._remind()
        for post in self.posts:
            if finding := post.duty.follow(step._replace(u=u), post.rows & real & self.certified):
                self._draw_back(finding, post)
        if np.any(step.ended):
            self.finish(real & step.ended)
        return report

    def finish(self, ended: Flags) -> None:
        """Close the episodes of some plants, if they have taken a step."""
        for plant in np.flatnonzero(ended & (self.tallies[0] > 0)).tolist():
            steps, reward, unsafe, uncertified, changed = self.tallies[:, plant].tolist()
            episode = Episode(
                int(steps), reward, unsafe > 0, not uncertified, changed / steps, float(self.regions[plant])
            )
            self.record.set_aside(plant)
            self.record.episodes.append(episode)
            self.tallies[:, plant] = 0
            self._judge(episode)
            self._save()

    def _judge(self, episode: Episode) -> None:
        """Failures that keep coming end the run. Those under a certificate may first refute it."""
        now, risk = self.builder.progress, self.options.risk
        self.strikes = max(self.strikes + (1 if episode.failed else -0.1 - 2 * risk / (1 - risk)), 0.0)
        if not episode.failed:
            return
        if not episode.certified:
            self.pilot.failed()
        elif now.valid:
            outcomes = [one.failed for one in self.record.episodes[now.built :] if one.certified]
            if binomial.lower_bound(sum(outcomes), len(outcomes), 0.999) > risk:
                self._draw_back(f"{sum(outcomes)} of {len(outcomes)} certified episodes have failed", None)
        if self.strikes > _PATIENCE + 2 * len(self.certified) - 3:
            failures = sum(one.failed for one in self.record.episodes)
            cure = "Check that the fallback is safe near the start" if self.options.fallback else "Give a fallback"
            now.stopped = (
                f"The plant cannot be held: {failures} of {len(self.record.episodes)} episodes have failed. {cure}, "
                "give a rough model, start farther from the edge, or widen the limits of the inputs."
            )

    def _draw_back(self, finding: str, post: _Post | None) -> None:
        """A filter that has been replaced is withdrawn from its own plants alone."""
        shield = self.builder.shield
        rows = self.everyone if post is None or post.shield is shield else post.rows
        self.mismatch |= rows
        self.certified, self.probing = self.certified & ~rows, self.probing & ~rows
        self.piloted = ~self.certified | self.probing
        if shield and rows is self.everyone:
            for plant in range(len(rows)):
                self.record.set_aside(plant)
            self.builder.retreat(finding)
            self.pilot.start_again(shield.model)
            warnings.warn(
                f"The plant no longer matches the filter's model: {finding}. The wrapper withdraws its certificate, "
                "holds the plant near its start, and learns it again.",
                ScbfWarning,
                stacklevel=4,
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
            raise ScbfError(f"{stopped} The {self.record.rows:,} steps so far are in the wrapper's data{saved}.")

    def _take_head_start(self) -> None:
        if (data := self.options.data) is not None:
            self.record.extend(
                np.hstack([data.x, data.u, data.d, data.x_next])[self.record.usable(data.x, data.x_next)]
            )
            self.pilot.study(self.record.transitions(0))
        self._save()

    def _save(self) -> None:
        if self.folder:
            state = {
                "progress": dataclasses.asdict(self.builder.progress), "since": self.record.since, "seed": self.seed,
                "strikes": self.strikes, "boldness": self.pilot.boldness, "relieves": self.pilot.relieves,
            }  # fmt: skip
            self.folder.save(self.record, state, self.builder.progress.builds, self.builder.last)

    def _resume(self) -> bool:
        """A run that had given up gets a new chance, since its fallback, basis or plant may have been mended."""
        if self.folder is None or (found := self.folder.load(self.record)) is None:
            return False
        state: dict[str, Any]
        state, self.builder.last = found
        with storage.decoding(self.folder.path, "learning"):
            self.builder.progress = now = Progress(**state["progress"])
            self.record.since, self.seed, self.strikes = (
                int(state["since"]),
                int(state["seed"]),
                float(state["strikes"]),
            )
            if now.stopped:
                now.stopped, now.refusals, now.retreats, self.strikes = "", 0, 0, 0.0
                now.began = len(self.record.episodes)
            self.mismatch[:] = now.builds > 0 and not now.valid
            self.pilot.start_again(self.builder.last.model if self.builder.last else self.options.model)
            self.pilot.study(self.record.transitions(self.record.since if now.suspect is None else now.suspect))
            self.pilot.boldness, self.pilot.relieves = float(state["boldness"]), bool(state["relieves"])
        return True
