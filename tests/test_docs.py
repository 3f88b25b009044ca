"""The manual's examples run, its commands exist, and its links lead somewhere."""

import doctest
import importlib
import inspect
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import typer
from conftest import ROOT

from scbf.scripts._app import app
from scbf.scripts._options import repeat_lists

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALK = ROOT / "docs" / "from-a-log.md"
PACKAGES = ["scbf.core", "scbf.envs", "scbf.identification", "scbf.filters", "scbf.learning", "scbf.scripts"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith(("scbf ", "python examples"))]


def run_python(page, tmp_path):
    program = "\n".join(blocks(page, "python")).replace("learn(50_000", "learn(2_048")
    if "stable_baselines3" in program:
        pytest.importorskip("stable_baselines3")
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    return done.returncode, re.sub(r"WARNING: compiler attribute .*\n+", "", done.stderr)  # MuJoCo's, of its own robots


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != WALK], ids=lambda page: page.name
)
def test_the_python_on_a_page_runs_with_its_training_cut_short(page, tmp_path):
    assert run_python(page, tmp_path) == (0, "")


def test_the_walk_from_a_log_to_a_filter_runs_as_written(scbf, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (_, *script), *steps = commands(WALK)
    subprocess.run([sys.executable, *script], check=True)
    results = [scbf(*step[1:]) for step in steps]
    assert [status for status, *_ in results] == [0, 0, 0]
    assert "The certificate promises 1%" in results[-1][1]
    assert run_python(WALK, tmp_path) == (0, "")


def test_every_command_in_the_manual_is_one_that_scbf_takes():
    verbs = typer.main.get_command(app).commands
    found = [command[1:] for page in PAGES for command in commands(page) if command[0] == "scbf"]
    for verb, *arguments in found:
        verbs[verb].make_context(verb, repeat_lists(arguments))
    assert {verb for verb, *_ in found} == set(verbs)


def test_every_link_leads_to_a_file():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [link for link in links if not link.exists()] == []
    assert set(PAGES[1:]) - set(links) == {ROOT / "docs" / "index.md"}  # the site's front page


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_name_has_a_docstring_whose_examples_hold(package):
    module, runner = importlib.import_module(package), doctest.DocTestRunner()
    for name in module.__all__:
        value = getattr(module, name)
        assert value.__doc__, name
        for test in doctest.DocTestFinder().find(value, name, globs=dict(vars(inspect.getmodule(value)))):
            runner.run(test)
    assert runner.failures == 0


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_has_each_public_name(package):
    listed = re.findall(r"`(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert set(importlib.import_module(package).__all__) <= set(listed)


def test_each_link_to_a_heading_finds_it():
    for page in PAGES:
        for link, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text()):
            headings = re.findall(r"^#+ (.+)", (page.parent / (link or page.name)).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], page


def test_the_pendulum_example_holds_a_pumping_policy_to_its_limit():
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / "pendulum.py"], capture_output=True, text=True, check=True
    )
    assert re.findall(r"(\d+) of 100 episodes over 6", done.stdout) == ["100", "0"]


def test_every_folder_of_the_source_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = (path.parent for package in PACKAGES for path in (ROOT / package[5:]).rglob("__init__.py"))
    assert sorted(listed) == sorted(".".join(("scbf", *path.relative_to(ROOT).parts)) for path in found)
