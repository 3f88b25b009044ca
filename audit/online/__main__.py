"""Count the failures behind the learning wrapper, and compare it with a filter from collected data."""

import argparse
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from scbf.scripts._spread import usable_workers
from .plants import PLANTS
from .runs import learned, yardstick

_COLUMNS = "plant", "agent", "fallback", "failed", "most", "while certified", "first certificate", "way", "builds"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m audit.online", description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--agents", nargs="+", choices=["push", "flail"], default=["push", "flail"])
    parser.add_argument("--fallback", nargs="+", choices=["no", "yes"], default=["no", "yes"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    print("|", " | ".join(_COLUMNS), "|\n" + "|---" * len(_COLUMNS) + "|")
    with ProcessPoolExecutor(usable_workers(options.workers)) as pool:
        for name in options.plants:
            pending = pool.submit(yardstick, name)
            rows = {
                (agent, fallback): [
                    pool.submit(learned, name, agent, fallback == "yes", seed, options.episodes)
                    for seed in range(options.seeds)
                ]
                for agent, fallback in itertools.product(options.agents, options.fallback)
            }
            print(name, goal := pending.result(), file=sys.stderr)
            for (agent, fallback), runs in rows.items():
                print(*(outcomes := [run.result() for run in runs]), sep="\n", file=sys.stderr)
                failed, certified, first, start, progress, seconds = np.array(outcomes).T
                way = (progress.mean() - start.mean()) / (goal.progress - start.mean())
                print(
                    f"| {name} | {agent} | {fallback} | {failed.mean():.1f} | {failed.max():.0f} | "
                    f"{certified.mean():.1f} | {first.mean():.1f} | {f'{way:.0%}' if agent == 'push' else ''} | "
                    f"{seconds.mean() / goal.seconds:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
