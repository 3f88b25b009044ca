"""DDSCBF, the paper's neural baseline: the drift is known, and a network learns the diffusion's part of ``A``."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import sympy
from gymnasium.vector import VectorEnv

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import (
    Array,
    StateReader,
    Value,
    Writer,
    caps,
    check,
    check_pair,
    compile_tape,
    domain,
    points_of,
    progress,
    require,
    revised,
    spaces,
)
from scbf.core._symbolic import Expr, sde
from .._export.derivatives import jacobian
from .._export.source import Source
from .._qp.export import conditions_source
from .._qp.filter import QPFilter, compile_rows
from .chain import Chain, Chains
from .lyapunov import Lyapunov, goal_row

if TYPE_CHECKING:
    from .network import Network


class DDSCBFFilter(QPFilter):
    """The condition ``A^r h >= 0`` for r of 1 or 2, with each Ito term learned by a network. Needs the ``rl`` extra.

    At each of N states it averages K one-step changes of ``h``, takes off the known drift's part, and fits a network
    to the rest. At relative degree 2 it does the same again, with the learned ``A h`` in place of ``h``.

    Args:
        model: Gives the drift. Its noise is not used.
        problem: The constraints and the input limits.
        envs: The plant, as one of this library's batched environments, which can be reset to any state.
        points: N.
        replicates: K.
        goal: As for :class:`SCBFFilter`.
        seed: Fixes the states, the noise and the networks.
    """

    _knows_noise = False

    def __init__(
        self,
        model: Model,
        problem: Problem,
        envs: VectorEnv,
        *,
        points: int = 300,
        replicates: int = 10_000,
        goal: Lyapunov | None = None,
        seed: int | None = None,
    ) -> None:
        require("torch", "rl", "DDSCBFFilter")
        check_pair(model, problem)
        if problem.choices or problem.parameters:
            what = "choices" if problem.choices else "parameters"
            raise ScbfError(f"The problem has {what}, and DDSCBF takes none. Use SCBFFilter or RiskFilter.")
        model = revised(model, noise=(("0",),) * len(model.states), posterior=None)
        chains = Chains(model, problem)
        constraints = chains.of_problem()
        if deep := [chain for chain in constraints if chain.degree > 2]:
            raise ScbfError(
                f"{deep[0].label} has relative degree {deep[0].degree}, and DDSCBF stops at 2. Use SCBFFilter."
            )
        sample = _Sample(model, problem, envs, points, replicates, check.generator(seed))
        self._networks = [sample.learn_chain(chain) for chain in constraints]
        # Each row takes its last network's value, and the gradient of the one before, as further variables.
        learned = sympy.symarray("#", (len(constraints), 1 + len(model.states)))
        rows = [_row(chain, model, bool(goal), *extra) for chain, extra in zip(constraints, learned, strict=True)]
        tape = compile_rows(model, [*rows, goal_row(goal, chains)] if goal else rows, list(learned.ravel()))
        super().__init__(model, problem, tape, slack=goal is not None)
        self._width += learned.size

    def _variables(self, x: Array) -> Array:
        x = check.finite(super()._variables(x).reshape(-1, self._n), "The state")
        columns = [x]
        for *earlier, last in self._networks if len(x) else ():
            columns += [last(x), earlier[0].gradient(x) if earlier else np.zeros_like(x)]
        return np.nan_to_num(np.column_stack(columns)).ravel()

    def _to_c(self) -> Source:
        writer = Writer(self._n)
        variables: list[Value | float] = [*writer.variables]
        for *earlier, last in self._networks:
            variables += writer.inline(last.tape(), writer.variables)
            variables += jacobian(writer, earlier[0].tape(), self._n, self._n) if earlier else [0.0] * self._n
        rows = writer.finish(writer.inline(self._rows, variables))
        return conditions_source(self.problem, rows, self._tape[-1], self._limits.shape[1])


def _row(chain: Chain, model: Model, slack: bool, ito: Expr, *slopes: Expr) -> list[Expr]:
    free, *gains = (
        sympy.Add(*map(sympy.Mul, slopes, column)) for column in zip(*sde(model).equations.f_and_g, strict=True)
    )
    row = [*map(sympy.Add, chain.gains, gains), *([0] if slack else []), chain.levels[-1] + free + ito]
    return [entry / chain.scale for entry in row]


class _Sample:
    """K steps from each of N safe states. Both orders learn from the same steps."""

    def __init__(
        self, model: Model, problem: Problem, envs: VectorEnv, points: int, replicates: int, rng: np.random.Generator
    ) -> None:
        where = domain(problem)
        if not isinstance(envs, VectorEnv) or not hasattr(envs.unwrapped, "problem"):
            raise ScbfError(
                "DDSCBF needs a batched environment that resets to any state. Use gym.make_vec or SDEVectorEnv."
            )
        spaces.check_environment(envs, problem, None)
        points, replicates = check.count(points, "points", least=10), check.count(replicates, "replicates", least=2)
        check.count(points * replicates, "points times replicates", most=caps.TRANSITIONS)
        self.rng, self.dt, self.names = rng, problem.dt, model.states
        self.x, u = where.draw_safe(rng, points), np.clip(0.0, *where.input_box)
        self.drifted = where.wrap(sde(model).step_tape(problem.dt)(points_of(model, self.x, u)))
        self.ends = np.empty((points * replicates, len(model.states)))
        reader, everyone = StateReader(envs, None, len(model.states)), np.ones(envs.num_envs, dtype=bool)
        envs.reset(seed=int(rng.integers(2**31)))
        with progress("Sampling for DDSCBF", len(self.ends)) as report:
            for first in range(0, len(self.ends), envs.num_envs):
                envs.reset(options={"state": self.x[np.arange(first, first + envs.num_envs) // replicates % points]})
                observations, *_, info = envs.step(np.tile(u, (envs.num_envs, 1)))
                ends, _ = reader.after_step(observations, info, everyone)
                self.ends[first : first + envs.num_envs] = ends[: len(self.ends) - first]
                report(first)

    def learn_chain(self, chain: Chain) -> list["Network"]:
        known = compile_tape(chain.levels[:2], self.names)
        first = self._learn(lambda x: known(x)[:, 0])
        return [first] if chain.degree == 1 else [first, self._learn(lambda x: known(x)[:, 1] + first(x))]

    def _learn(self, b: Callable[[Array], Array]) -> "Network":
        """The part of ``A b`` that the drift does not explain.

        Taking off the drift's whole step, and not its first order, keeps a long sample time from biasing it.
        """
        from .network import Network

        rates = (b(self.ends).reshape(len(self.x), -1) - b(self.drifted)[:, None]) / self.dt
        errors = rates.std(axis=1) / np.sqrt(rates.shape[1])
        return Network(self.x, rates.mean(axis=1), errors, int(self.rng.integers(2**31)))
