"""The records of a run, as Markdown, and whether they show a fault."""

import collections
import itertools
import re
import statistics
from collections.abc import Iterable

from .case import CONFIDENCE, RISKS, SOURCES, Record, cases
from .draw import FAMILIES, family
from .verdict import too_many

_COLUMNS = "plants", "model", "risk", "cases", "built", "computed", "simulated", "refused", "errors", "exceeded"
_RATIOS = "worst measured/asked", "median"


def has_fault(records: list[Record]) -> bool:
    return too_many(*_learned(records), CONFIDENCE) or any(
        r.error or r.advice == "refused" or (r.exceeded and r.source == "written") for r in records
    )


def report(records: list[Record]) -> str:
    exceeded, data_sets = _learned(records)
    allowed = "more than" if too_many(exceeded, data_sets, CONFIDENCE) else "within what"
    warned = (text for r in records for text in {_gist(warning) for warning in r.warnings})
    lines = [
        *_table(records),
        "",
        f"- Learned models with a certificate exceeded: {exceeded} of {data_sets}, "
        f"{allowed} a confidence of {CONFIDENCE:.0%} allows.",
        f"- The least risk of a refusal, when asked for: {_tally(r.advice for r in records if r.advice)}.",
        f"- Learned models refused for their inputs or start where the written one was certified: {_blamed(records)}.",
        f"- Warnings: {_tally(warned)}.",
        f"- {sum(r.episodes for r in records):,} episodes judged, in {sum(r.seconds for r in records) / 60:.1f} "
        "minutes of CPU with the builds.",
    ]
    if offenders := [line for r in records for line in _offence(r)]:
        lines += ["", "Offenders:", "", *offenders]
    return "\n".join(lines)


def describe(r: Record) -> str:
    """One record on one line."""
    if r.error:
        outcome = r.error
    elif r.cause:
        outcome = f"refused for {r.cause}, least risk {r.least_risk:.3g}" + (r.advice and f", which was {r.advice}")
    else:
        outcome = f"{r.kind} by the {r.engine}, {r.failures} of {r.episodes:,} failed under '{r.attacker}'"
        outcome += f", {r.ratio:.2f} times the risk"
    extras = r.flaws or r.features
    return f"Plant {r.plant} ({r.layout}{extras and f', with {extras}'}), {r.source}, {100 * r.risk:g}%: {outcome}"


def _table(records: list[Record]) -> list[str]:
    header = [*_COLUMNS, *_RATIOS]
    lines = [_row(header), "|---" * len(header) + "|"]
    for kind, source, risk in itertools.product(FAMILIES, SOURCES, RISKS):
        if group := [r for r in records if (family(r.plant), r.source, r.risk) == (kind, source, risk)]:
            lines.append(_row([kind.name, source, f"{100 * risk:g}%", *_cells(group)]))
    return lines


def _cells(group: list[Record]) -> list[object]:
    kinds, ratios = [r.kind for r in group if r.kind], [r.ratio for r in group if r.episodes]
    return [
        len(group),
        len(kinds),
        kinds.count("computed"),
        kinds.count("simulated"),
        _tally(r.cause for r in group if r.cause),
        sum(bool(r.error) for r in group),
        sum(r.exceeded for r in group),
        *(f"{summary(ratios):.2f}" if ratios else "" for summary in (max, statistics.median)),
    ]


def _row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _tally(names: Iterable[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in collections.Counter(names).most_common()) or "none"


def _gist(warning: str) -> str:
    """The category and the first words, so that warnings of a kind count together."""
    return '"' + " ".join(re.sub(r"\d[\d.,e+-]*", "N", warning).split()[:7]) + '"'


def _learned(records: list[Record]) -> tuple[int, int]:
    """Data sets with a certificate exceeded, and with one judged. A plant's risks share its data, so count once."""
    judged = [r for r in records if r.source == "learned" and r.episodes]
    return len({r.plant for r in judged if r.exceeded}), len({r.plant for r in judged})


def _blamed(records: list[Record]) -> str:
    """The plants where a refusal blames the problem, although only the learned model can be what limits it."""
    certified = {(r.plant, r.risk) for r in records if r.source == "written" and r.kind}
    plants = {r.plant for r in records if r.cause in ("inputs", "start") and (r.plant, r.risk) in certified}
    return ", ".join(f"plant {number}" for number in sorted(plants)) or "none"


def _offence(r: Record) -> list[str]:
    if not (r.exceeded or r.error or r.advice == "refused"):
        return []
    option = "" if r.case in cases([r.plant], all_risks=False) else " --all-risks"
    return [f"- {describe(r)}. `python -m audit --first {r.plant} --plants 1{option}`"]
