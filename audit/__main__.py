"""Look for false certificates on random plants. The status is 1 if a fault is found."""

import argparse
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from scbf.scripts._spread import usable_workers
from . import formulas, results
from .case import Case, Record, cases, run
from .draw import FAMILIES, draw, family
from .report import describe, has_fault, report


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m audit", description=__doc__)
    firsts = ", ".join(f"{one.first} for {one.name}" for one in FAMILIES)
    parser.add_argument("--plants", type=int, help="how many (as many as a full run has); one is also printed")
    parser.add_argument("--first", type=int, help=f"the number, and seed, of the first: from {firsts}")
    parser.add_argument("--workers", type=int, default=1, help="processes (1)")
    parser.add_argument("--all-risks", action="store_true", help="try each plant at every risk, and not at one")
    parser.add_argument("--results", type=Path, help="the file to resume and add to (in scbf-out, named for the code)")
    options = parser.parse_args(arguments)
    if (options.plants is not None and options.plants < 1) or options.workers < 1 or (options.first or 0) < 0:
        parser.error("--plants and --workers must be at least 1, and --first at least 0")

    path = options.results or results.default_path()
    numbers = _numbers(options.first, options.plants)
    wanted, done = cases(numbers, options.all_risks), results.read(path)
    missing = [case for case in wanted if case not in done]
    print(f"{len(missing)} of {len(wanted)} cases to run. Results are in {path}.", file=sys.stderr)
    if len(numbers) == 1:
        plant = draw(numbers[0])
        print(formulas.problem(plant), f"Drift: {formulas.drift(plant)}", sep="\n", file=sys.stderr)
        print(f"Noise: {formulas.noise(plant)}\n{plant.rows} rows, basis {formulas.basis(plant)}", file=sys.stderr)
    for record in _run_all(missing, options.workers):
        results.append(path, record)
        done[record.case] = record
        print(f"{describe(record)} ({record.seconds:.1f} s)", file=sys.stderr)
    records = [done[case] for case in wanted]
    print(report(records))
    return int(has_fault(records))


def _numbers(first: int | None, count: int | None) -> list[int]:
    if first is None and count is None:
        return [one.first + k for one in FAMILIES for k in range(one.plants)]
    first = first or 0
    return list(range(first, first + (count or family(first).plants)))


def _run_all(todo: list[Case], workers: int) -> Iterator[Record]:
    if workers == 1:
        yield from map(run, todo)
        return
    pool = ProcessPoolExecutor(usable_workers(workers))
    try:
        yield from (future.result() for future in as_completed([pool.submit(run, case) for case in todo]))
    finally:
        pool.shutdown(cancel_futures=True)  # or an interrupt would wait for every case


if __name__ == "__main__":
    sys.exit(main())
