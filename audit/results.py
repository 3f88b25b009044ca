"""The file of finished cases, one JSON line each, from which a stopped run resumes."""

import dataclasses
import hashlib
import importlib.resources
import json
from pathlib import Path

from .case import Case, Record


def default_path() -> Path:
    """Named for the code under test and the audit's own, so that old results never speak for new code."""
    digest = hashlib.sha256()
    for package in ("scbf.core", "scbf.filters", "scbf.identification", "audit"):
        for path in sorted(Path(str(importlib.resources.files(package))).rglob("*.py")):
            digest.update(path.read_bytes())
    return Path("scbf-out") / f"audit-{digest.hexdigest()[:12]}.jsonl"


def read(path: Path) -> dict[Case, Record]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {record.case: record for record in (Record(**json.loads(line)) for line in lines)}


def append(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(json.dumps(dataclasses.asdict(record)) + "\n")
