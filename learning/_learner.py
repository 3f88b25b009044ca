"""The supervisor inside a learning wrapper: who is in control of each plant, and what is made of each episode."""

import dataclasses
import logging
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, check, domain, infos, storage
from scbf.filters import Decision
from scbf.filters._internal import Adapter, Step, outside_start
from scbf.identification._internal import REPLAYED, replays_noise
from ._builder import Builder, Progress
from ._choice import FormulasDoNotFit, against_formulas, needs_plain_regulator
from ._deployment import Deployment, MeasuredDeployment
from ._exploration.commands import FallbackInputs
from ._exploration.explorer import Explorer
from ._exploration.operating_point import OperatingPoint
from ._exploration.regulator import Regulator
from ._folder import Folder
from ._measured.builder import NetworkBuilder
from ._options import Options
from ._record import OpenEpisodes, Outcome, Record
from ._seeds import Seeds

_PATIENCE, _PATIENCE_A_COPY = 9, 2
"""It gives up once a CUSUM of failures passes the first, and the second more for each further environment."""
_FORGIVEN = 0.1
"""An episode that does not fail takes this off the CUSUM, and twice the odds that the risk allows."""
_WASTED = 10
"""It gives up if this many times the steps of a first fit have not given the rows for one."""
_ENDLESS = 20
"""An episode of this many horizons is taken to have no end."""
_FAR_OUTSIDE = 0.75
"""A first state this many widths from the middle of its range is no state of the problem."""
_SENSOR_SLACK = 0.1
"""Until the sensors' noise is known, a start may be seen this share of a range's width from where it is."""
_REPLAY_CHECKS = 4, 8, 16, 32, 64
"""The episodes of a run after which their noise is compared."""
_LOG = logging.getLogger("scbf")


class Learner:
    """Attributes that are flags have one for each plant.

    Attributes:
        certified: Whether a filter that is in force has control. Its certificate may yet not cover the episode.
        promised: Whether that certificate is within the risk, which a measured one at first is not.
        probing: Whether the explorer proposes the actions to that filter.
        running: Whether an episode has begun and not ended.
        numbers: Of each plant's episode, in the order in which they began.
        deployments: The filters under which the open episodes began, the newest last.
    """

    def __init__(self, adapter: Adapter, seeds: Seeds, options: Options) -> None:
        self.adapter, self.options, self.problem = adapter, options, (problem := adapter.problem)
        count = adapter.reader.count
        self.record, self.open = Record(problem, count, seeds, options.inferred), OpenEpisodes(count)
        names = list(problem.states), list(problem.inputs)
        fallback = FallbackInputs(options.fallback, adapter.actions, *names) if options.fallback else None
        self.explorer: Explorer | Regulator = Explorer(problem, fallback, count, options.model)
        self.builder: Builder | NetworkBuilder = Builder(problem, options.risk, options.basis, self.record)
        self.folder = None if options.folder is None else Folder(options.folder, problem, options.risk)
        self.deployments: list[Deployment | MeasuredDeployment] = []
        self.certified, self.promised, self.probing, self.exploring, self.mismatch = np.zeros((5, count), dtype=bool)
        self.running, self.everyone = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
        self.d, self.numbers = np.zeros((count, len(problem.disturbances))), np.zeros(count)
        self.strikes, self.reminded, self.replayed, self.seeded = 0.0, False, False, False
        self.seed = int(check.generator(options.seed).integers(2**62))
        if not self._resume():
            self._take_head_start()
        self.first_row, self.first_episode = self.record.rows, len(self.record.episodes)
        self.rng = self.draw("steps")

    def draw(self, purpose: str) -> np.random.Generator:
        """The same numbers for the same purpose after the same episodes."""
        return np.random.default_rng([self.seed, len(self.record.episodes), *purpose.encode()])

    def environment_seed(self, seed: Any, fresh: Flags) -> Any:
        """For a reset that asks for ``seed``. The learner's own fixes the environment, unless the first brings one."""
        self.finish(fresh)
        first, self.seeded = not self.seeded, True
        if seed is None and not (first and self.options.seed is not None):
            return None
        rng = self.draw("environment")
        return self.record.seeds.choose(int(rng.integers(2**31)) if seed is None else seed, fresh, rng, quietly=first)

    def prepare(self, fresh: Flags) -> None:
        """Do what takes time before these plants start again."""
        self.finish(fresh)
        if not self.builder.progress.stopped and self.builder.is_due():
            self._attempt(int(self.draw("build").integers(2**62)))
            self._save()
        self._check_running()

    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        self._check_start(x[fresh])
        self.record.begin(x[fresh], layouts[fresh])
        self.prepare(fresh)
        deployed, self.running = self._deploy(x, fresh, layouts), self.running | fresh
        self.certified[fresh], self.open.region[fresh] = bool(deployed), deployed.region if deployed else 0.0
        self.promised[fresh] = bool(deployed and deployed.holds)
        self.mismatch[fresh] &= not deployed
        self.probing[fresh] = [self.builder.takes_probe() for _ in range(fresh.sum())]
        self.exploring = ~self.certified | self.probing
        self.numbers[fresh] = self.numbers.max() + 1 + np.arange(fresh.sum())
        self.explorer.begin(fresh)
        self.rng = self.draw("steps")

    def decide(self, x: Array, proposals: Array, layouts: Array) -> Decision:
        self._check_running()
        if len(self.deployments) == 1 and not self.exploring.any():
            return self.deployments[0].filter.decide(x, proposals, layouts)
        states = check.finite(np.atleast_2d(x), "The state")
        asked = check.vectors(proposals, tuple(self.problem.inputs), "The proposal").reshape(len(states), -1)
        u, feasible = asked.copy(), np.zeros(len(states), dtype=bool)
        if not self.certified.all():
            u[~self.certified] = self.explorer.hold(states, layouts, ~self.certified, self.rng)
        if self.probing.any() and isinstance(self.explorer, Explorer):
            u[self.probing] = self.explorer.probe(states, self.probing, self.deployments[-1].shield.problem, self.rng)
        for deployed in self.deployments:  # a withdrawn one still stands behind the explorer until the episode ends
            action, _, met = deployed.filter.decide(states, u, layouts)
            u[deployed.rows], feasible[deployed.rows] = action[deployed.rows], (met & self.certified)[deployed.rows]
        changed = (u != asked).any(axis=1)
        return Decision(u, changed, feasible) if x.ndim == 2 else Decision(u[0], bool(changed[0]), bool(feasible[0]))

    def allowed(self, x: Array, layouts: Array) -> Flags:
        """While the wrapper chooses the actions itself, the agent may propose any."""
        if not self.problem.choices:
            raise ScbfError("Only choices can be masked, and the action space is continuous.")
        allowed = np.ones((len(x), len(self.problem.choices)), dtype=bool)
        for deployed in self.deployments:
            rows = deployed.rows & ~self.exploring
            allowed[rows] = deployed.filter.allowed(x, layouts)[rows]
        return allowed

    def review(self, step: Step) -> Mapping[str, Flags]:
        real = step.real & self.running
        self._learn(step, real)
        covered, broken, alarm = np.zeros_like(real), np.zeros_like(real), None
        for deployed in self.deployments:
            rows, finding = deployed.follow(step, deployed.rows & real & self.certified)
            covered, broken = covered | rows, broken | (rows & deployed.strayed)
            if finding and deployed.filter.watch:
                alarm = finding, np.hstack([step.x, step.u])[deployed.filter.watch.flagged & deployed.rows & real]
        self.open.add(step, real, covered, broken)
        report = {"certified": np.where(step.real, covered, self.promised), "exploring": self.exploring}
        if alarm:
            self._withdraw(*alarm)
        if np.any(step.ended):
            self.finish(real & step.ended, whole=True)
        return {**report, "model_mismatch": self.mismatch}

    def finish(self, ended: Flags, whole: bool = False) -> None:
        """Close the episodes of some plants. One that has taken no step leaves no trace."""
        self.running = self.running & ~ended
        for plant in np.flatnonzero(ended & self.open.begun).tolist():
            episode, was_covered, was_broken = self.open.close(plant)
            layouts = self.record.close(plant, episode)
            shield = next((one.shield for one in self.deployments if one.rows[plant]), None)
            order = self.numbers[plant], self.numbers[self.running | self.open.begun].min(initial=np.inf)
            outcome = Outcome(episode, self.record.latest, layouts, was_covered, was_broken, whole, shield, *order)
            if finding := self.builder.review(outcome):
                self._withdraw(finding, None)
            self._judge(episode.failed, explored=not self.certified[plant])
            self._save()
            self._check_noise()

    def close(self) -> None:
        try:
            self.finish(self.everyone)
        finally:
            if isinstance(self.builder, NetworkBuilder):
                self.builder.close()

    @property
    def choice(self) -> str:
        """Which kind of model it learns, and why."""
        if isinstance(self.builder, NetworkBuilder):
            return f"The model is a network, and the risk is measured, because {self.builder.reason}."
        why = "nothing shows that they do not fit" if self.options.basis is None else "a basis was given"
        return f"The model is formulas, which give the stronger certificate, because {why}."

    def _attempt(self, seed: int) -> None:
        if isinstance(self.builder, Builder):
            self._use_network(against_formulas(self.options, self._states()))
        try:
            self.builder.attempt(seed)
        except FormulasDoNotFit as reason:
            self._use_network(str(reason))
            if self.builder.is_due():
                self.builder.attempt(seed)

    def _use_network(self, reason: str) -> None:
        """From now on, if there is a reason. The steps so far are kept."""
        if not reason:
            return
        options, builds = self.options, self.builder.progress.builds
        point = OperatingPoint(self.problem, moves=not options.inferred.provisional.any())
        self.builder = NetworkBuilder(self.problem, options.risk, self.record, point, reason)
        self.builder.progress.builds = builds
        if needs_plain_regulator(options, self._states()):
            self.explorer = Regulator(self.problem, point, len(self.everyone))
        _LOG.info(self.choice)

    def _states(self) -> Array:
        return self.record.table()[:, : len(self.problem.states)]

    def _deploy(self, x: Array, fresh: Flags, layouts: Array) -> Deployment | MeasuredDeployment | None:
        """Put plants that start again under the filter in force, if there is one."""
        shield = self.builder.shield
        for deployed in self.deployments:
            deployed.rows[fresh] = False
        self.deployments = [one for one in self.deployments if one.rows.any() or one.shield is shield]
        if shield is None:
            return None
        if not self.deployments or self.deployments[-1].shield is not shield:
            self.deployments.append(self.builder.deploy(shield, self.adapter, len(x)))
        self.deployments[-1].begin(x, fresh, layouts)
        return self.deployments[-1]

    def _learn(self, step: Step, real: Flags) -> None:
        if self.d.size and real.any():
            self.d = infos.disturbances(step.info, self.d.shape)
        rows = np.concatenate([step.x, step.u, self.d, step.x_next], axis=1)
        self.record.add(rows, step.layouts, real)
        self.explorer.remember(step.u)
        if not self.certified.all():
            self.explorer.learn(step.x, self.d, step.x_next, real & ~self.certified & self.record.usable(rows))
            self._check_length()

    def _judge(self, failed: bool, explored: bool) -> None:
        """Failures that keep coming end the run, as do episodes that give no data."""
        episodes, risk, enough = self.record.episodes, self.options.risk, self.builder.enough
        self.strikes = max(self.strikes + (1 if failed else -_FORGIVEN - 2 * risk / (1 - risk)), 0.0)
        if failed and explored:
            self.explorer.failed()
        if self.strikes > _PATIENCE + _PATIENCE_A_COPY * (len(self.certified) - 1):
            cure = "Check that the fallback is safe near the start" if self.options.fallback else "Give a fallback"
            self.builder.stop(
                f"The plant cannot be held: {sum(one.failed for one in episodes)} of {len(episodes)} episodes have "
                f"failed. {cure}, give a rough model, start farther from the edge, or widen the limits of the inputs."
            )
        elif self.record.rows < enough and sum(one.steps for one in episodes) > _WASTED * enough:
            unknown = ", or its info['disturbance'] is nearly always NaN" if self.d.size else ""
            self.builder.stop(
                f"The plant cannot be learned: it is nearly always outside the ranges of its states{unknown}."
            )

    def _withdraw(self, finding: str, points: Array | None) -> None:
        """``points`` are the states and inputs at which the watch flagged a plant, if it did."""
        if not (shield := self.builder.shield):
            return
        self.mismatch[:], self.certified, self.probing = True, ~self.everyone, ~self.everyone
        self.exploring, self.promised = self.everyone.copy(), ~self.everyone
        for plant in range(len(self.everyone)):
            self.record.set_aside(plant)
        cause = self.builder.withdraw(finding, points)
        self.explorer.start_again(shield.model)
        self._save()
        warnings.warn(
            f"{cause}: {finding}. The wrapper withdraws its certificate, holds the plant near its start, and learns "
            "it again.",
            ScbfWarning,
            stacklevel=6,
        )

    def _check_start(self, x: Array) -> None:
        """Before there are data, a start that the problem does not expect is the only sign of a misread observation."""
        if self.record.rows:
            return
        where = domain(self.problem)
        cure = "List the states in the order of the observation, and in its units, or give state=."
        far = np.abs(where.wrap(x) - where.box.mean(axis=0)) > _FAR_OUTSIDE * np.ptp(where.box, axis=0)
        if far.any():
            raise ScbfError(
                f"An episode starts at ({where.describe(x[far.any(axis=1)][0])}), far outside the range of "
                f"{where.names[far.any(axis=0).argmax()]}. {cure}"
            )
        if (outside := outside_start(self.problem, x, _SENSOR_SLACK * np.ptp(where.box, axis=0))).any():
            message = f"An episode starts at ({where.describe(x[outside][0])}), outside the problem's start."
            warnings.warn(f"{message} {cure} If it does start there, widen start.", ScbfWarning, stacklevel=5)

    def _check_length(self) -> None:
        if not self.reminded and self.record.filled.max() > _ENDLESS * self.problem.horizon:
            self.reminded = True
            message = (
                "Filters are built between episodes, and this one goes on and on. Give the environment a TimeLimit."
            )
            warnings.warn(message, ScbfWarning, stacklevel=6)

    def _check_noise(self) -> None:
        """An environment may seed itself, where ``Seeds`` cannot see it. Earlier runs' first episodes count too.

        The check reads the residuals of formulas, so it says nothing where they do not fit.
        """
        if isinstance(self.builder, NetworkBuilder):
            return
        if not self.replayed and len(self.record.episodes) - self.first_episode in _REPLAY_CHECKS:
            self.replayed = replays_noise(self.record.transitions(0), self.first_row)
            if self.replayed:
                warnings.warn(REPLAYED, ScbfWarning, stacklevel=6)

    def _check_running(self) -> None:
        if stopped := self.builder.progress.stopped:
            saved = f", and in {self.folder.path}" if self.folder else ""
            raise ScbfError(
                f"{stopped} The {self.record.rows - self.record.since:,} steps so far are in the wrapper's data{saved}."
            )

    def _take_head_start(self) -> None:
        if (data := self.options.data) is not None:
            rows = np.hstack([data.x, data.u, data.d, data.x_next])
            self.record.extend(rows[self.record.usable(rows)])
        self._use_network(against_formulas(self.options, self._states()))
        if data is not None:
            self.explorer.study(self.record.transitions(0))
        self._save()

    def _save(self) -> None:
        if self.folder:
            state = {
                "progress": dataclasses.asdict(self.builder.progress), "since": self.record.since, "seed": self.seed,
                "strikes": self.strikes, "boldness": self.explorer.boldness, "relieves": self.explorer.relieves,
                "entries": self.record.entries,
            }  # fmt: skip
            if isinstance(self.builder, NetworkBuilder):
                state["network"] = self.builder.stored()
            self.folder.save(self.record, state, self.builder.progress.builds, self.builder.last)

    def _resume(self) -> bool:
        """A run that had given up gets a new chance, since its fallback, basis or plant may have been mended."""
        if self.folder is None or (found := self.folder.load(self.record)) is None:
            return False
        state, last = found
        with storage.decoding(self.folder.path, "learning"):
            self._use_network(str(state["network"]["reason"]) if "network" in state else "")
            self.builder.last, self.builder.progress = last, (now := Progress.restored(state["progress"]))
            if isinstance(self.builder, NetworkBuilder):
                self.builder.restore(state["network"])
            self.record.since = check.count(state["since"], "since", least=0, most=self.record.rows)
            self.record.entries = check.count(state.get("entries", 0), "entries", least=0)
            self.seed, self.strikes = abs(operator.index(state["seed"])), check.number(state["strikes"], "strikes")
            if now.stopped:
                self.builder.restart()
                self.strikes = 0.0
            self.mismatch[:] = now.builds > 0 and not now.valid
            self.explorer.start_again(self.builder.last.model if self.builder.last else self.options.model)
            self.explorer.study(self.record.transitions(self.record.since if now.suspect is None else now.suspect))
            self.explorer.boldness = check.positive(state["boldness"], "boldness")
            self.explorer.relieves = bool(state["relieves"])
        return True
