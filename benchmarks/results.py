"""Results are kept under the hash of the package's source, so a run that was cut off goes on."""

import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


@cache
def results_folder() -> Path:
    sources = sorted((ROOT / "nfisam_ros").rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()[:12]
    folder = ROOT / "out" / "results" / digest
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def kept(path: Path, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The result in a file, which is first made if it is not there."""
    if not path.exists():
        path.with_suffix(".part").write_text(json.dumps(run()))
        path.with_suffix(".part").replace(path)
    return dict(json.loads(path.read_text()))
