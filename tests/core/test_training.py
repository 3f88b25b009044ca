"""The process that trains, with a job that needs no JAX."""

import sys

import pytest

from scbf.core import ScbfError
from scbf.core._internal import train_apart

TRAINER = """
import os, sys
print("Loading plugins", end="", flush=True)

def train(job, report):
    os.write(1, b"\\x80\\x04cos\\nsystem\\n.")
    report(0.5)
    print("scbf-progress soon", file=sys.stderr)
    return 1 / job
"""


@pytest.fixture(autouse=True)
def trainer(tmp_path, monkeypatch):
    (tmp_path / "chatty.py").write_text(TRAINER)
    (tmp_path / "sitecustomize.py").write_text("print('A banner')")
    monkeypatch.syspath_prepend(tmp_path)


def test_whatever_is_printed_the_result_or_the_last_words_arrive():
    assert train_apart("chatty", 4, "") == 0.25
    with pytest.raises(ScbfError, match=r"status 1\. ZeroDivisionError"):
        train_apart("chatty", 0, "")


@pytest.mark.parametrize("executable", ["", None, "/opt/host/application"])
def test_an_embedded_python_finds_its_interpreter_or_says_so(executable, monkeypatch):
    monkeypatch.setattr(sys, "executable", executable)
    assert train_apart("chatty", 4, "") == 0.25
    monkeypatch.setattr("shutil.which", lambda *arguments, **options: None)
    with pytest.raises(ScbfError, match="needs a Python interpreter"):
        train_apart("chatty", 4, "")
