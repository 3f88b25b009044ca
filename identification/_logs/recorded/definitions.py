"""The type of a bag's topic: as the bag defines it, as ``.msg`` files beside it do, or as ROS 2 does."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from scbf.core import ScbfError
from scbf.core._internal import quote

Steps = tuple[tuple[str, bool], ...]
"""The way from a message to a number: each field's name, and whether it is an array."""
_DEPTH, _FIELDS, _UNROLLED = 16, 10_000, 1000
"""The most nesting, numeric fields, and entries of a fixed array of texts or messages."""


class MessageType:
    def __init__(self, connection: Any, folder: Path) -> None:
        from rosbags.typesys import TypesysError

        self.name = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", connection.msgtype)  # some writers keep ROS 1's form
        self.topic, self.folder = connection.topic, folder
        self.is_ros1 = not hasattr(connection.ext, "serialization_format")
        try:
            self._defined = _parse(connection.msgdef.data, self.name, connection.msgdef.format.name == "IDL")
            self.types: dict[str, Any] = {}
            self.numbers = list(itertools.islice(self._numbers(self.name, ()), _FIELDS + 1))
            if len(self.numbers) > _FIELDS:
                raise ValueError("too many fields")
        except ScbfError:
            raise
        except (TypesysError, ValueError):
            raise ScbfError(f"The type of {quote(self.topic)} has a definition that cannot be read.") from None

    def decoder(self) -> Callable[[bytes], Any]:
        """rosbags writes Python from the types. It gets only names and sizes that were checked, and no constants."""
        from rosbags.typesys import Stores, get_typestore

        store = get_typestore(Stores.EMPTY)
        store.register({name: ([], fields) for name, fields in self.types.items() if name not in store.fielddefs})
        return functools.partial(store.deserialize_ros1 if self.is_ros1 else store.deserialize_cdr, typename=self.name)

    def _numbers(self, name: str, steps: Steps) -> Iterator[Steps]:
        if not re.fullmatch(r"[A-Za-z]\w*(/\w+)+", name, re.ASCII) or len(steps) > _DEPTH:
            raise ValueError("no name of a type")
        if name not in self.types:
            self.types[name] = self._fields(name)
        for field, (form, detail) in self.types[name]:
            is_array = form.name in ("ARRAY", "SEQUENCE")
            (inner, detail), size = detail if is_array else ((form, detail), 0)
            numeric = inner.name == "BASE" and "string" not in detail[0]
            if not field.isidentifier() or (form.name == "ARRAY" and not numeric and size > _UNROLLED):
                raise ValueError("no field")
            if inner.name == "NAME":
                yield from self._numbers(detail, (*steps, (field, is_array)))
            elif numeric:
                yield (*steps, (field, is_array))

    def _fields(self, name: str) -> Any:
        from rosbags.typesys import Stores, get_typestore

        if name in self._defined:
            return self._defined[name][1]
        if (file := self.folder / f"{name}.msg").is_file():
            return _parse(file.read_text("utf-8-sig", errors="replace"), name, False)[name][1]
        for store in (Stores.EMPTY, Stores.ROS2_HUMBLE, Stores.LATEST):  # after Humble, bags define their types
            if known := get_typestore(store).fielddefs.get(name):
                return known[1]
        raise ScbfError(
            f"The bag does not define the type {quote(name)}, which {quote(self.topic)} needs. Copy its definition "
            f"into the bag's folder, as {name}.msg."
        )


def _parse(text: str, name: str, is_idl: bool) -> dict[str, Any]:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    if not text.strip():
        return {}
    if not is_idl:
        return get_types_from_msg(text.replace("\r\n", "\n"), name)
    parts = re.split(r"(?m)^={80}\nIDL: .*\n", text)
    return {name: each for part in parts if part.strip() for name, each in get_types_from_idl(part).items()}
