"""Risk asked against risk measured, and performance against risk."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from scbf.core._internal import FILTERED, PATH
from scbf.scripts._evaluate import Evaluation
from scbf.scripts._plots.canvas import label_as_percent, panels


def plot_sweep(
    path: Path,
    name: str,
    reward: str,
    judged: str,
    measured: Mapping[float, Mapping[str, Evaluation]],
    zeroing: Sequence[Evaluation],
) -> None:
    """``judged`` is the policy whose performance is drawn."""
    most = max((result.episodes for result in (*zeroing, *(row[judged] for row in measured.values()))), default=1000)
    floor, asked = min(0.3 / most, min(measured, default=1) / 3), np.array(sorted(measured))

    def rates(results: Sequence[Evaluation]) -> list[float]:
        return [max(result.failure_rate, floor) for result in results]

    with panels(path, 1, 2, (4.8, 3.8)) as ((promise, price),):
        promise.loglog([floor, 1], [floor, 1], color="black", lw=1, label="the promise")
        for i, policy in enumerate(next(iter(measured.values()), ())):
            results = [measured[risk][policy] for risk in asked]
            bars = np.abs(np.maximum([result.interval for result in results], floor).T - rates(results))
            promise.errorbar(asked * 1.07 ** (i - 1.5), rates(results), bars, fmt="o", ms=4, lw=1, label=policy)
        promise.set(
            xlabel="risk asked", ylabel="failed (none is drawn at the bottom)", title=f"{name}: risk asked and measured"
        )
        promise.set_xlim(min(asked, default=floor) / 2, min(2 * max(asked, default=1), 1))
        useful = [result for result in zeroing if result.failure_rate < 0.5]
        if zeroing:
            price.semilogx(
                rates(useful), [r.mean_reward for r in useful], "s", color=PATH, ms=4, label="zeroing barriers"
            )
        pushed = [measured[risk][judged] for risk in asked]
        price.semilogx(
            rates(pushed), [result.mean_reward for result in pushed], "o-", color=FILTERED, label="risk filter"
        )
        price.set(
            xlabel="failed (none is drawn at the left)",
            ylabel=f"{reward}, mean over steps",
            title=f"performance under the {judged} policy",
        )
        if pushed:  # barriers that hide far from the edge would squeeze the rest into a line
            rewards = [result.mean_reward for result in (*pushed, *useful)]
            low, high = min(np.quantile(rewards, 0.35), *rewards[: len(pushed)]), max(rewards)
            price.set_ylim(low - 0.05 * (high - low) - 1e-9, high + 0.05 * (high - low) + 1e-9)
        for axis in (promise.xaxis, promise.yaxis, price.xaxis):
            label_as_percent(axis)
        promise.legend(loc="upper left")
        price.legend(loc="lower right")
