"""One C file, put together from constants, tapes and templates. It keeps only what its public functions reach.

A template is C in which a blank line, before one that is not indented, separates definitions. Its conditions ``#if
NAME``, ``#if !NAME`` and ``#if NAME == 2`` are resolved here, and all others are left to the compiler.
"""

import re
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._internal import Tape
from .tapes import folded, interpreted, statements
from .text import comment, declarator, element_type, filled, initialiser, literal

_LONG_TAPE = 4000
"""Steps, from which a compiler would take too long over expressions."""
_BYTES_A_TOKEN = 3.2
"""Of machine code, at -O2. It is above what GCC makes of any exported filter, for a Cortex-M4F or for x86-64."""
SIZES = "Sizes."
_CONSTANTS, _CODE, _BULK = range(3)
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_DEFINED = re.compile(r"\s*(?:struct (\w+) \{|static [^(\[]*?(\w+)[(\[])")
_CONDITION = re.compile(r"#if (!?)(\w+)(?: == (\d+))?")


class _Block(NamedTuple):
    section: int
    name: str
    """Empty if it is kept in any case."""
    text: str
    data: int | None = None
    """Its bytes, if it is not code."""


class Source:
    def __init__(self) -> None:
        self.numbers: dict[str, float] = {}
        self._groups: dict[str, list[str]] = {}
        self._blocks: list[_Block] = []

    def define(self, about: str, **numbers: float) -> None:
        """Macros, which templates may also test."""
        self.numbers |= {name: np.asarray(value).item() for name, value in numbers.items()}
        self._groups.setdefault(about, []).extend(numbers)

    def constant(self, name: str, values: ArrayLike, about: str) -> None:
        array = np.asarray(values)
        head = f"static const {declarator(name, array)} = "
        text = f"{comment(about)}\n{head}{initialiser(array, taken=len(head))};"
        self._blocks.append(_Block(_CONSTANTS, name, text, array.size * min(array.itemsize, 4)))

    def bulk(self, name: str, values: ArrayLike, about: str, pairs: bool = False) -> None:
        """A long array, perhaps of ``union pair``. A function gives its address, so that it can end the file."""
        array = np.asarray(values).ravel()
        kind, words = element_type(array), [literal(value) for value in array.tolist()]
        if pairs:
            kind, words = "union pair", [f"{{{{{a}, {b}}}}}" for a, b in zip(words[::2], words[1::2], strict=True)]
        head, rows = f"static const {kind} *{name}(void)", "".join(f"        {line}\n" for line in filled(words, 8))
        body = f"    static const {kind} values[{len(words)}] = {{\n{rows}    }};\n    return values;"
        self._blocks.append(_Block(_CONSTANTS, name, f"{comment(about)}\n{head};", 0))
        self._blocks.append(_Block(_BULK, name, f"{head}\n{{\n{body}\n}}", array.size * min(array.itemsize, 4)))

    def function(self, name: str, tape: Tape, about: str, **arguments: int) -> None:
        """``name(arguments..., out)``. Each argument is an array of so many of the tape's variables."""
        variables = [f"{argument}[{i}]" for argument, size in arguments.items() for i in range(size)]
        tape = folded(tape, len(variables))
        if len(tape.steps) > _LONG_TAPE:
            lines, steps, constants = interpreted(name, tape, variables)
            self.bulk(f"{name}_steps", steps, f"The steps of {name}: an operation, two operands and a register.")
            self.bulk(f"{name}_constants", constants, f"The constants of {name}.")
        else:
            lines = statements(tape, variables)
        unread = [f"(void){one};" for one in (*arguments, "out") if not re.search(rf"\b{one}\[", " ".join(lines))]
        head = f"static void {name}({''.join(f'const float *{one}, ' for one in arguments)}float *out)"
        body = "".join(f"    {line}\n" for line in unread + lines)
        self._blocks.append(_Block(_CODE, name, f"{comment(about)}\n{head}\n{{\n{body}}}"))

    def template(self, package: str | None, file: str) -> None:
        for text in re.split(r"\n\n(?=\S)", self.resolved(package, file)):
            found = _DEFINED.match(_COMMENT.sub("", text))
            self._blocks.append(_Block(_CODE, found[1] or found[2] if found else "", text))

    def text(self, name: str) -> str:
        blocks = self._kept()
        used = set(re.findall(r"\w+", _COMMENT.sub("", " ".join(b.text for b in blocks if b.section == _CODE))))
        macros = [
            "\n".join([comment(about), *lines])
            for about, keys in self._groups.items()
            if (lines := [f"#define {key} {literal(self.numbers[key])}" for key in dict.fromkeys(keys) if key in used])
        ]
        return renamed("\n\n".join([*macros, *(block.text for block in blocks)]), name) + "\n"

    def size(self) -> int:
        """An upper estimate of the flash that it takes, without what it calls of the C library."""
        blocks = self._kept()
        code = _COMMENT.sub("", " ".join(block.text for block in blocks if block.data is None))
        tokens = len(re.findall(r"[\w.]+|[-+*/<>?&|]", code))
        return sum(block.data or 0 for block in blocks) + round(_BYTES_A_TOKEN * tokens)

    def resolved(self, package: str | None, file: str) -> str:
        """A template, with its conditions resolved."""
        lines, conditions = [], list[bool | None]()
        for line in resources.files(str(package)).joinpath(file).read_text("utf-8").splitlines():
            if line.startswith("#if"):
                conditions.append(self._holds(line))
            if line.startswith(("#if", "#else", "#endif")) and conditions[-1] is not None:
                conditions[-1] ^= line == "#else"
            elif False not in conditions:
                lines.append(line)
            if line == "#endif":
                conditions.pop()
        return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip()

    def _holds(self, line: str) -> bool | None:
        """``None`` for a condition that is the compiler's."""
        if not (found := _CONDITION.fullmatch(line)):
            return None
        negated, name, value = found.groups()
        return self.numbers[name] == int(value) if value else bool(self.numbers[name]) != bool(negated)

    def _kept(self) -> list[_Block]:
        """C defines a name before it is used, so one pass from the end finds all that is reached."""
        blocks, reached, kept = sorted(self._blocks, key=lambda block: block.section), {""}, []
        for block in reversed(blocks):
            if block.section != _BULK and block.name in reached:
                kept.append(block)
                reached.update(re.findall(r"\b\w+(?=\()|\b[A-Z_]+\b|(?<=struct )\w+", _COMMENT.sub("", block.text)))
        return kept[::-1] + [block for block in blocks if block.section == _BULK and block.name in reached]


def renamed(text: str, name: str) -> str:
    """Templates are written for the name ``shield``."""
    return re.sub(r"\b(shield|SHIELD)(?=_|\.h\b)", lambda found: name if found[0].islower() else name.upper(), text)
