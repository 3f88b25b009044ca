"""The cache of compiled kernels, met with small kernels of its own."""

import importlib
import os
import pathlib
import subprocess
import sys
from typing import NamedTuple

import numba
import pytest

import scbf
from scbf.core import ScbfWarning
from scbf.core._support.digest import digest

HELPER = "from scbf.core._internal import helper\nSIZE = {}\n\n@helper\ndef change(x):\n    return x {} SIZE\n"
KERNEL = """
from scbf.core._internal import kernel
from . import trial_helper

@kernel
def apply(x):
    return trial_helper.change(x)
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the kernel anew, as another process would, beside a helper with this constant and operator."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(scbf, "__path__", [*scbf.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("trial_helper", "trial_kernel"):
            sys.modules.pop(f"scbf.{name}", None)
            vars(scbf).pop(name, None)

    def load(size=2, operator="+"):
        forget()
        (tmp_path / "trial_helper.py").write_text(HELPER.format(size, operator))
        (tmp_path / "trial_kernel.py").write_text(KERNEL)
        importlib.invalidate_caches()
        return importlib.import_module("scbf.trial_kernel").apply

    yield load
    forget()


def test_a_change_to_a_helper_or_a_constant_in_another_file_takes_effect(fresh, tmp_path):
    assert [fresh(2, "+")(5), fresh(2, "*")(5), fresh(3, "*")(5)] == [7, 10, 15]
    again = fresh(3, "*")
    assert again(5) == 15 and again.stats.cache_hits
    assert len(list((tmp_path / "cache").rglob("*.*"))) == 1


def test_a_process_that_outlives_an_upgrade_leaves_no_stale_code(fresh):
    old, _ = fresh(2), fresh(3)
    assert [old(5), fresh(3)(5)] == [7, 8]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:999], lambda b: b[:999] + bytes(64) + b[1063:]])
def test_a_damaged_file_is_rebuilt(damage, fresh, tmp_path):
    fresh()(5)
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    rebuilt, loaded = fresh(), fresh()
    assert rebuilt(5) == loaded(5) == 7
    assert not rebuilt.stats.cache_hits and loaded.stats.cache_hits


def test_two_writers_keep_each_others_signatures(fresh):
    one, other = fresh(), fresh()
    one(5), other(0.5)
    both = fresh()
    assert (both(5), both(0.5)) == (7, 2.5) and not both.stats.cache_misses


def test_a_cache_that_cannot_be_written_is_named(fresh, tmp_path):
    kernel = fresh()
    (tmp_path / "cache").touch()
    with pytest.warns(ScbfWarning, match="NUMBA_CACHE_DIR"):
        assert kernel(5) == 7


def test_a_warmed_cache_that_is_read_only_is_still_read(fresh, monkeypatch):
    """As in a container image. Permissions do not bind root, so writing itself is made to fail."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    fresh()(5)

    def refuse(path, *arguments, **options):
        raise PermissionError(30, "Read-only file system")

    again = fresh()
    for name in ("write_bytes", "mkdir"):
        monkeypatch.setattr(pathlib.Path, name, refuse)
    assert again(5) == 7 and again.stats.cache_hits
    with pytest.warns(ScbfWarning, match="NUMBA_CACHE_DIR"):
        assert again(0.5) == 2.5


def test_the_order_of_a_named_tuples_fields_is_part_of_a_signature():
    kinds = (NamedTuple("Pair", [(name, float) for name in names]) for names in ("ab", "ba"))
    assert len({digest(numba.typeof(kind(0.0, 0.0))) for kind in kinds}) == 2


def test_every_kernel_has_the_same_digest_in_another_process():
    program = """
import importlib, pathlib, numba, scbf.core, scbf.filters, scbf.identification
from scbf.core._support.digest import digest
found = []
for package in (scbf.core, scbf.filters, scbf.identification):
    for path in sorted((root := pathlib.Path(package.__path__[0])).rglob("*.py")):
        if b"@kernel" in path.read_bytes():
            parts = path.relative_to(root).with_suffix("").parts
            module = importlib.import_module(".".join([package.__name__, *parts]))
            found += [digest(one) for one in vars(module).values() if isinstance(one, numba.core.dispatcher.Dispatcher)]
"""
    exec(program, here := {})  # noqa: S102
    line = [sys.executable, "-c", f"{program}print(*found)"]
    there = subprocess.run(line, env=os.environ | {"PYTHONHASHSEED": "1"}, capture_output=True, text=True, check=True)
    assert there.stdout.split() == here["found"] != []
