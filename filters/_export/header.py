"""The header: what the filter takes and promises, and its interface."""

import string
from collections.abc import Collection, Mapping

from scbf.core import Problem
from scbf.core._internal import Array, domain
from .source import Source, renamed
from .text import comment, literal

MARK = "Written by scbf export. Export it again rather than edit it."
"""In the first lines of each file, by which one that may be replaced is told from a user's own."""


def header(source: Source, name: str, problem: Problem, *paragraphs: str) -> str:
    about = "\n\n".join([f"{name}.h: a safety filter. {MARK}", *_described(problem), *paragraphs])
    interface = string.Template(renamed(source.resolved(__package__, "interface.h"), name))
    numbers = {key: literal(value) for key, value in source.numbers.items()}
    return f"{comment(about)}\n\n{interface.substitute(numbers)}\n"


def _described(problem: Problem) -> list[str]:
    where = domain(problem)
    edges = {name: f", open edge: {edge}" for name, edge in problem.open_edges.items()}
    notes = edges | dict.fromkeys(problem.periodic, ", periodic")
    parts = [
        f"Sample time: {problem.dt:.10g} s. An episode has {problem.horizon:,} steps.",
        _listed("States, and the box in which the model is trusted:", "state", problem.states, where.box, notes),
        _listed("Inputs, and their limits:", "action", problem.inputs, where.input_box, {}),
    ]
    if problem.parameters:
        parts.append(
            _listed("Parameters in each row, and their ranges:", "row", problem.parameters, where.parameters.box, {})
        )
    if problem.choices:
        rows = (", ".join(f"{value:.10g}" for value in row) for row in problem.choices)
        parts.append(
            "\n".join(["The action is one of these choices:", *(f"  {k}: {row}" for k, row in enumerate(rows))])
        )
    return [*parts, "\n".join(["Safe set:", *(f"  {' '.join(text.split())}" for text in problem.safe)])]


def _listed(title: str, array: str, names: Collection[str], box: Array, notes: Mapping[str, str]) -> str:
    lines, width = [title], max(map(len, names))
    for k, (name, low, high) in enumerate(zip(names, *box, strict=True)):
        lines.append(f"  {array}[{k}]  {name:{width}}  {low:.10g} to {high:.10g}{notes.get(name, '')}")
    return "\n".join(lines)
