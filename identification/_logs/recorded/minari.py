"""Minari's data sets, as objects or as folders."""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import caps, require, storage
from ..log import Log, Request
from . import hdf5
from .arrays import Episode, describe_episodes, read_episodes
from .catalogue import Summary

_MAIN, _METADATA = "main_data.hdf5", "metadata.json"


def data_of(folder: Path) -> Path | None:
    """The ``data`` folder of a data set, given either."""
    folders = (folder / "data", folder)
    return next((each for each in folders if (each / _MAIN).is_file() or (each / "0" / _METADATA).is_file()), None)


def read(folder: Path, request: Request) -> Log:
    data = data_of(folder) or folder
    return hdf5.read(data / _MAIN, request) if (data / _MAIN).is_file() else read_episodes(*_arrow(data), request)


def describe(folder: Path, time: str | None) -> list[Summary]:
    data = data_of(folder) or folder
    return hdf5.describe(data / _MAIN, time) if (data / _MAIN).is_file() else describe_episodes(*_arrow(data))


def read_dataset(dataset: Any, request: Request) -> Log:
    """Only the episodes that it has kept, if it was filtered or split."""
    return read_episodes(*_as_episodes(map(vars, dataset.iterate_episodes()) if len(dataset) else ()), request)


def _arrow(data: Path) -> tuple[dict[str, tuple[int, ...]], Iterator[Episode]]:
    for module in ("minari", "pyarrow"):
        require(module, "minari", "A Minari data set in Arrow or Parquet")
    from minari.dataset.minari_storage import MinariStorage

    metadata = json.loads(storage.read_text(data / _METADATA, caps.MODEL_FILE_BYTES))
    # Without the spaces, Minari would import and build whatever environment the file names.
    if not {"observation_space", "action_space"} <= metadata.keys():
        raise ScbfError("Its metadata lack the spaces. If you trust it, pass minari.load_dataset(...) to read_log.")
    stored = MinariStorage.read(data)
    return _as_episodes(episode for i in range(stored.total_episodes) for episode in stored.get_episodes([i]))


def _as_episodes(episodes: Iterable[Mapping[str, Any]]) -> tuple[dict[str, tuple[int, ...]], Iterator[Episode]]:
    arrays = (dict(_arrays(episode, "")) for episode in episodes)
    if (first := next(arrays, None)) is None:
        raise ScbfError("It has no episodes. Check the data set.")
    return {name: array.shape for name, array in first.items()}, (each.get for each in chain([first], arrays))


def _arrays(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _arrays(part, f"{name}.{key}" if name else str(key))
    elif isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
        yield name, value
