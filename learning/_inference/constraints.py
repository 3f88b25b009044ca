"""Read constraints that name the entries of an observation and of ``info``."""

import difflib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from scbf.core import ScbfError
from scbf.core._internal import Keys, quote, renamed

_SPELLED_OUT = 12
"""A message lists every entry of an array that has no more than so many."""


class Named(NamedTuple):
    """Constraints in the names of states and of ``parameters``, and the names that each uses."""

    texts: tuple[str, ...]
    uses: tuple[frozenset[str], ...]
    parameters: tuple[str, ...]


class Vocabulary:
    """What a constraint may name. The first two give, by a state's name, the path to its entry.

    ``is_list`` says whether a key of ``info`` has a value for each obstacle. Named whole, it is a parameter.
    """

    def __init__(
        self, observed: Mapping[str, Keys], reported: Mapping[str, Keys], is_list: Callable[[str], bool]
    ) -> None:
        self.sources, self.is_list = {"obs": observed, "info": reported}, is_list
        self.parameters: dict[str, None] = {}

    def read(self, constraints: Sequence[str]) -> Named:
        texts, uses = zip(*map(self._read, constraints), strict=True)
        return Named(texts, uses, tuple(self.parameters))

    def _read(self, text: str) -> tuple[str, frozenset[str]]:
        used = set()

        def name_of(root: str, keys: Keys) -> str:
            name = self._parameter(root, keys) or self._find(root, keys, text)
            if name is None and (root, keys) == ("pi", ()):
                return root
            if name is None:
                raise self._unknown(_spelled(root, keys), text)
            used.add(name)
            return name

        plain = renamed(text, name_of)
        if not used:
            raise ScbfError(f"The constraint {quote(text)} names nothing. Use any of: {self._listed()}.")
        if used <= self.parameters.keys():
            raise ScbfError(
                f"The constraint {quote(text)} names no state: {(name := min(used))} is a vector, with an entry for "
                f"each obstacle. To limit its numbers, name one at a time, as in {name}[0]."
            )
        return plain, frozenset(used)

    def _parameter(self, root: str, keys: Keys) -> str | None:
        name, observed = str(keys[0]) if root == "info" and len(keys) == 1 else root, self.sources["obs"]
        whole = name != root or not (keys or root == "obs" or _under(observed, (root,)))
        if not (whole and name.isidentifier() and name not in observed and self.is_list(name)):
            return None
        self.parameters[name] = None
        return name

    def _find(self, root: str, keys: Keys, text: str) -> str | None:
        """``obs['q'][0]`` may also be written ``q[0]`` or ``q_0``. The observation comes before ``info``."""
        tries = [(self.sources[root], keys)] if root in self.sources else []
        for source, path in tries + [(source, (root, *keys)) for source in self.sources.values()]:
            found = [root] if path == (root,) and root in source else _under(source, path)
            if len(found) > 1:
                raise ScbfError(
                    f"In the constraint {quote(text)}: {_spelled(root, keys)} has {len(found)} numbers. Name one at a "
                    f"time, as in {_spelled(root, (*keys, *source[found[0]][len(path) :]))}."
                )
            if found:
                return found[0]
        return None

    def _unknown(self, name: str, text: str) -> ScbfError:
        plain = [name for source in self.sources.values() for name in source if not name.startswith("obs_")]
        close = difflib.get_close_matches(name[:100], plain, n=1)
        hint = f" Did you mean {quote(close[0])}?" if close else ""
        return ScbfError(f"Unknown name {quote(name)} in {quote(text)}.{hint} The environment has: {self._listed()}.")

    def _listed(self) -> str:
        """An array is given by its first entry and its last."""
        shown = []
        for root, source in self.sources.items():
            for _, group in itertools.groupby(source.items(), _array_of):
                names = [_shown(root, *entry) for entry in group]
                shown += [f"{names[0]} to {names[-1]}"] if len(names) > _SPELLED_OUT else names
        return ", ".join(shown)


def _under(source: Mapping[str, Keys], path: Keys) -> list[str]:
    """The entries whose path begins so. A negative index counts from the end."""
    names = list(source)
    for depth, key in enumerate(path):
        keys = {name: source[name][depth] for name in names if len(source[name]) > depth}
        if isinstance(key, int) and key < 0:
            key += 1 + max((one for one in keys.values() if isinstance(one, int)), default=-1)
        names = [name for name, one in keys.items() if one == key]
    return names


def _array_of(entry: tuple[str, Keys]) -> Keys:
    """Equal for the entries of one array."""
    return tuple(key for key in entry[1] if isinstance(key, str))


def _shown(root: str, name: str, keys: Keys) -> str:
    """The shortest spelling of an entry."""
    first = keys[0] if keys else None
    if not name.startswith("obs_") and not name.rpartition("_")[2].isdigit():
        return name
    return _spelled(first, keys[1:]) if isinstance(first, str) and first.isidentifier() else _spelled(root, keys)


def _spelled(root: str, keys: Keys) -> str:
    return root + "".join(f"[{key!r}]" for key in keys)
