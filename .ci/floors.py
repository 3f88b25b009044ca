"""Print pip constraints that pin each dependency to its lower bound. The Makefile chooses torch."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if (found := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=(.+)", requirement)) and found[1] != "torch":
            print(f"{found[1]}=={found[2]}")
