"""Read and write files: whole or not at all, with a format version, and never through pickle."""

import codecs
import contextlib
import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from scbf.core._errors import ScbfError, quote
from scbf.core._support import limits

PathLike = str | os.PathLike[str]
VERSIONS = {"problem": 1, "model": 3, "transitions": 2, "filter": 3, "learning": 1, "run": 1}
"""Of each stored format. docs/formats.md describes them."""

_DAMAGE = (
    ArithmeticError, AttributeError, EOFError, LookupError, OSError, RuntimeError, SyntaxError, TypeError,
    ValueError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of ``path`` only once it is complete."""
    target = Path(path)
    draft = target.parent / f".scbf-{secrets.token_hex(6)}.part"
    try:
        with contextlib.suppress(FileExistsError):  # a file in its place, which opening reports better
            target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise ScbfError(f"Cannot write {target}: {error.strerror or error}. Choose another path.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def readable(path: PathLike, most: int) -> Path:
    """The path, if it is a regular file within the size limit."""
    if not isinstance(path, str | os.PathLike):
        raise ScbfError(f"Expected the path of a file, got {quote(path)}.")
    file = Path(path)
    try:
        if not file.is_file():
            raise ScbfError(f"{file} is {'not a file' if file.exists() else 'missing'}. Check the path.")
        size = file.stat().st_size
        file.open("rb").close()
    except OSError as error:
        raise ScbfError(f"Cannot read {file}: {error.strerror or error}. Check the path.") from error
    if size > most:
        raise ScbfError(
            f"{file} has {size:,} bytes, and the limit is {most // 2**20:,} MiB. Check the path, or split it."
        )
    return file


def encoding_of(file: Path) -> str:
    """The encoding that a text file's bytes show: a byte-order mark, UTF-16's zeros, valid UTF-8, or Windows'."""
    with file.open("rb") as stream:
        head = stream.read(4096)
        for mark, name in _MARKS:
            if head.startswith(mark):
                return name
        for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[0::2])):
            if zeros.count(0) > len(head) / 4:
                return name
        stream.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block := stream.read(2**20):
                decoder.decode(block)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def read_text(path: PathLike, most: int) -> str:
    """A text file, however it was encoded and whatever its line ends."""
    file = readable(path, most)
    return file.read_text(encoding_of(file), errors="replace").lstrip("\ufeff")


@contextlib.contextmanager
def decoding(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file raises into one error that names the file."""
    try:
        yield
    except ScbfError as error:
        if str(path) in str(error):
            raise
        raise ScbfError(f"{path}: {error}") from error
    except (*_DAMAGE, MemoryError) as error:
        raise ScbfError(
            f"{path} is truncated, damaged or not a {kind} file ({quote(error)}). Check the path, or save it again."
        ) from error


def check_version(version: object, kind: str = "problem") -> None:
    if not isinstance(version, int) or isinstance(version, bool) or version < 1:
        raise ScbfError(f"The format version must be a whole number from 1, got {quote(version)}.")
    if version > (known := VERSIONS[kind]):
        raise ScbfError(f"Its format version {quote(version)} is newer than this scbf reads ({known}). Upgrade scbf.")


def _stamp(kind: str, content: Mapping[str, Any]) -> bytes:
    document = {"format": f"scbf-{kind}", "version": VERSIONS[kind], **content}
    return json.dumps(document, indent=1, allow_nan=False).encode() + b"\n"


def _unstamp(text: str | bytes, kind: str) -> dict[str, Any]:
    document: dict[str, Any] = json.loads(text)
    if (found := document.pop("format", None)) != f"scbf-{kind}":
        raise ScbfError(f"Its format is {quote(found)}, but a {kind} file is needed here. Check the path.")
    check_version(document.pop("version"), kind)
    return document


def write_json(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    with writing(path) as file:
        file.write(_stamp(kind, content))


def read_json(path: PathLike, kind: str) -> dict[str, Any]:
    """Call under ``decoding``."""
    return _unstamp(read_text(path, limits.MODEL_FILE_BYTES), kind)


def write_npz(path: PathLike, kind: str, content: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with writing(path) as file:
        np.savez_compressed(file, header=np.frombuffer(_stamp(kind, content), dtype=np.uint8), **arrays)


def read_npz(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Call under ``decoding``."""
    arrays = read_arrays(path)
    return _unstamp(arrays.pop("header").tobytes(), kind), arrays


def read_arrays(path: PathLike) -> dict[str, NDArray[Any]]:
    """The arrays of an ``.npz`` file, or the one array of an ``.npy`` file under the name ``""``."""
    file = readable(path, limits.DATA_FILE_BYTES)
    if file.suffix.lower() == ".npy":
        with file.open("rb") as stream:
            return {"": _read_array(stream, file.stat().st_size)}
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.DATA_FILE_BYTES:
            raise ScbfError(f"It unpacks to more than the limit of {limits.DATA_FILE_BYTES // 2**20:,} MiB. Split it.")
        arrays = {}
        for member in archive.infolist():
            with archive.open(member) as entry:
                arrays[member.filename.removesuffix(".npy")] = _read_array(entry, member.file_size)
        return arrays


def _read_array(stream: IO[bytes], size: int) -> NDArray[Any]:
    """Read the header first, so that a false shape cannot claim more memory than the file holds."""
    npy: Any = np.lib.format
    try:
        header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
    except Exception as error:  # numpy lets its tokenizer's errors through
        raise ValueError("bad array header") from error
    if dtype.hasobject:
        raise ScbfError("It holds pickled objects, which are never loaded. Save plain numeric arrays.")
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise EOFError("an array is shorter than its header says")
    stream.seek(0)
    array: NDArray[Any] = npy.read_array(stream, allow_pickle=False)
    return array
