"""Write a filter's files, once its C has been checked as far as this machine allows."""

import contextlib
import dataclasses
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import progress, quote, storage
from .._status import INFEASIBLE
from .episodes import TOLERANCE, Subject, close, draw_layouts, run
from .header import MARK, header
from .host import Batch, Library, NoCompiler
from .selftest import selftest_source
from .source import Source
from .text import comment

Trials = Mapping[str, Mapping[str, int]]
Attack = Callable[[Library], tuple[str, Trials]]
"""Runs the attackers on the C, and says what they found. It raises an error if that refutes the certificate."""
_EPISODES, _STEPS, _ENTRIES = 300, 60, 8
"""Of the comparison with the Python."""
_AGREEMENT = 0.99
"""A smaller share of decisions that agree earns a warning."""
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")
_TAKEN = re.compile(
    r"(math|string|strings|stdint|stddef|stdio|stdlib|stdarg|stdbool|limits|errno|time|assert|ctype|features|endian"
    r"|alloca|newlib|reent|float|double|size|ssize|ptrdiff|wchar|wint|locale|off|pid|uid|gid|id|key|mode|dev|clock|timer"
    r"|div|u?int(_least|_fast)?(8|16|32|64|ptr|max))"
)
"""C's library has a header or a type ``NAME_t`` of each of these names."""
_PREAMBLE = """\
#include "{name}.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math and -ffinite-math-only: it must be able to tell NaN and infinity."
#endif
"""


@dataclasses.dataclass(frozen=True)
class Export:
    """What ``export`` wrote, and what it found. ``print`` it for the same in words.

    Attributes:
        files: The header, the source, the self-test, and the filter itself if ``max_bytes`` made a new one.
        flash: An upper estimate of the bytes of its code and constants, without what it calls of the C library.
        checked: Whether the C was compiled and run.
        decisions: How many feasible decisions were compared with the Python's.
        agreement: The share of them that are within 0.2% of each input's range. ``None`` if there were none.
        trials: ``{policy: {"episodes": ..., "failures": ...}}`` for each hostile policy that ran behind the C.
    """

    files: tuple[Path, ...] = ()
    flash: int = 0
    checked: bool = False
    decisions: int = 0
    agreement: float | None = None
    trials: Trials = dataclasses.field(default_factory=dict, hash=False)
    text: str = dataclasses.field(default="", repr=False)

    def __str__(self) -> str:
        return self.text


class Order(NamedTuple):
    """The checked arguments of ``export``."""

    paths: list[Path]
    most: int | None
    verify: bool
    seed: int

    @property
    def fitted(self) -> Path:
        """Where a filter goes that was built again to fit."""
        return self.paths[0].with_name(f"{self.paths[0].stem}_fitted.npz")


def targets(folder: storage.PathLike, name: str) -> list[Path]:
    """The header, the source and the self-test. Ask before any work, since it refuses what cannot be written."""
    if not isinstance(name, str) or not _NAME.fullmatch(name) or len(name) > 40:
        raise ScbfError(
            f"{quote(name)} cannot name a filter in C. Use up to 40 ASCII letters, digits and single underscores, "
            "with a letter first and no underscore last."
        )
    if _TAKEN.fullmatch(name.lower()):
        raise ScbfError(f"C's own library uses the name {quote(name)}. Choose another.")
    if not isinstance(folder, str | Path) and not hasattr(folder, "__fspath__"):
        raise ScbfError(f"Expected the path of a folder, got {quote(folder)}.")
    paths = [Path(folder, name + ending) for ending in (".h", ".c", "_selftest.c")]
    try:
        if blocker := next((one for one in paths[0].parents if one.exists() and not one.is_dir()), None):
            raise ScbfError(f"Cannot write into {folder}: {blocker} is a file. Choose another folder.")
        for path in filter(Path.exists, paths):
            if not path.is_file() or MARK.encode()[:22] not in path.read_bytes()[:200]:
                raise ScbfError(f"{path} exists, and scbf did not write it. Move it, or choose another name or folder.")
    except OSError as error:
        raise ScbfError(f"Cannot write into {folder}: {error.strerror or error}. Choose another folder.") from error
    return paths


def export(subject: Subject, source: Source, order: Order, promise: str, attack: Attack | None = None) -> Export:
    """Nothing is written if the attackers refute the ``promise``."""
    paths, name, size, rng = order.paths, order.paths[0].stem, source.size(), np.random.default_rng(order.seed)
    if order.most is not None and size > order.most:
        raise ScbfError(
            f"This filter takes about {size:,} bytes, which is over the limit of {order.most:,}. Only a table can be "
            "made smaller. Raise the limit."
        )
    texts = [
        header(source, name, subject.problem),
        _file(f"{name}.c: a safety filter, which {name}.h describes.", name, source),
        _file(f"{name}_selftest.c: decisions for the target to repeat.", name, selftest_source(subject, rng)),
    ]
    found = Export(text="The C was not run, since no check was asked for.")
    try:
        if order.verify:
            with progress("Checking the C"):
                library = Library(name, {path.name: text for path, text in zip(paths, texts, strict=True)})
                found = _checked(subject, library, attack, rng)
    except NoCompiler as reason:
        found = Export(
            text=f"The C was not checked: {reason}. Install a compiler, or name one in CC, and export again."
        )
        warnings.warn(found.text, ScbfWarning, stacklevel=4)
    texts[0] = header(source, name, subject.problem, promise, found.text)
    with contextlib.ExitStack() as stack:  # none takes its place until all are written
        for path, text in zip(paths, texts, strict=True):
            stack.enter_context(storage.writing(path)).write(text.encode())
    text = f"{found.text}\nFlash: at most about {size:,} bytes, without what it calls of the C library."
    return dataclasses.replace(found, files=tuple(paths), flash=size, text=text)


def _file(title: str, name: str, source: Source) -> str:
    return "\n".join([comment(f"{title}\n{MARK}"), "", _PREAMBLE.format(name=name), source.text(name)])


def _checked(subject: Subject, library: Library, attack: Attack | None, rng: np.random.Generator) -> Export:
    layouts = draw_layouts(subject.problem, _EPISODES, _ENTRIES, rng)
    trace = run(subject, layouts, _STEPS, rng, Batch(library, _EPISODES))
    feasible = trace.flags & trace.applied_flags & INFEASIBLE == 0  # to either
    same = close(subject.problem, trace.actions, trace.applied) & (
        (trace.flags ^ trace.applied_flags) & INFEASIBLE == 0
    )
    decisions, wrong = int(feasible.sum()), library.selftest()
    agreement = float(same[feasible].mean()) if decisions else None
    said = "Against the Python: " + (
        f"{int(same[feasible].sum()):,} of {decisions:,} feasible decisions ({agreement:.2%}) agree within "
        f"{TOLERANCE:.1%} of each input's range."
        if decisions
        else "no decision was feasible, so none was compared."
    )
    said += f" The self-test {f'fails on {wrong} of its decisions' if wrong else 'passes'} on this machine."
    if wrong or (agreement or 0) < _AGREEMENT:
        warnings.warn(
            f"The C differs from the Python. {said} Single precision has seven digits: measure each state and input "
            "from near the middle of its range, in units of about that range.",
            ScbfWarning,
            stacklevel=5,
        )
    attacked, trials = attack(library) if attack else ("", {})
    text = f"{textwrap.fill(said, 100, subsequent_indent='  ')}\n{attacked}".strip()
    return Export(checked=True, decisions=decisions, agreement=agreement, trials=trials, text=text)
