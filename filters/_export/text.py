"""Numbers, arrays and comments as C. A user's text reaches a file only through ``comment``."""

import math
import re
import textwrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

WIDTH = 120
_SMALLEST, _LARGEST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
_TYPES = {"float64": "float", "float32": "float", "bool": "uint8_t", "uint16": "uint16_t", "uint32": "uint32_t"}


def literal(value: float) -> str:
    """A number that single precision cannot hold becomes the nearest that is neither 0 nor infinite."""
    if isinstance(value, int):
        return str(int(value))
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    size = min(max(abs(value), _SMALLEST), _LARGEST) if value else 0.0
    return f"{np.float32(math.copysign(size, value))!s}f"


def declarator(name: str, values: NDArray[Any]) -> str:
    return f"{element_type(values)} {name}" + "".join(f"[{size}]" for size in values.shape)


def element_type(values: NDArray[Any]) -> str:
    return _TYPES.get(values.dtype.name, "int32_t")


def initialiser(values: NDArray[Any], indent: str = "", taken: int = 0) -> str:
    """On one line if that fits after the columns that are ``taken``, and otherwise row by row."""
    inner = indent + "    "
    if values.ndim > 1:
        lines = [initialiser(row, inner, len(inner)) + "," for row in values]
    else:
        lines = filled([literal(value) for value in values.tolist()], len(inner))
    joined = " ".join(lines)
    if taken + len(joined) + 2 <= WIDTH and "\n" not in joined:
        return "{" + joined.removesuffix(",") + "}"
    return "{\n" + "".join(f"{inner}{line}\n" for line in lines) + indent + "}"


def filled(words: list[str], indent: int) -> list[str]:
    """Lines of the words, each with a comma."""
    lines = [""]
    for word in words:
        if len(lines[-1]) + len(word) >= WIDTH - indent:
            lines.append("")
        lines[-1] += word + ", "
    return [line.rstrip() for line in lines]


def comment(text: str) -> str:
    """Whatever the text holds, it neither ends the comment, nor opens one, nor joins lines, nor makes a trigraph."""
    lines = []
    for line in text.split("\n"):
        shown = "".join(c if c.isprintable() and c != "\\" else f"<U+{ord(c):04X}>" for c in line)
        shown = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", shown)
        indent = " " * (len(shown) - len(shown.lstrip(" -")) if len(shown) > WIDTH - 6 else 0)
        lines += textwrap.wrap(shown, WIDTH - 6, subsequent_indent=indent[:8]) or [""]
    if len(lines) == 1:
        return f"/* {lines[0]} */"
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */"


def inward(limits: ArrayLike) -> NDArray[np.float32]:
    """Rows of lows and highs in single precision, rounded so that they allow nothing more."""
    exact = np.clip(limits, -_LARGEST, _LARGEST)
    rounded = exact.astype(np.float32)
    outside = np.array([rounded[0] < exact[0], rounded[1] > exact[1]])
    return np.where(outside, np.nextafter(rounded, rounded[::-1]), rounded)
