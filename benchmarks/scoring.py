"""The reference graphs and posteriors in $NFISAM_SHARED, and scores against them."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.factors import Factor
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.variables import Pose
from nfisam_ros.io.graphs.graph import read_graph, read_timed_truth
from nfisam_ros.io.graphs.robots import pose_number
from nfisam_ros.library.solver import Solver

Samples = Mapping[Any, Array]
Steps = list[tuple[Pose, list[Factor]]]
Score = dict[str, Any]

ROWS = 1000  # The samples that a score needs.
IMAGES = Path(__file__).parents[1] / "docs" / "images"
# On Linux a child's peak starts at its parent's size, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def shared_folder() -> Path:
    folder = os.environ.get("NFISAM_SHARED", "")
    if not folder or not (Path(folder) / "data").is_dir():
        sys.exit("set NFISAM_SHARED to the folder with the reference data")
    return Path(folder)


def graph_path(graph: str) -> Path:
    return shared_folder() / "data" / "graphs" / f"{graph}.fg"


def graph_truth(name: str) -> dict[str, Array]:
    return read_timed_truth(graph_path(name))[0]


def graph_steps(graph: str, until: str | None = None) -> Steps:
    """Each pose of a reference graph with its factors."""
    return read_graph(graph_path(graph)).steps(until)


@one_thread
def samples_of(solver: Solver, mode: str, *, refine: bool) -> Samples:
    """In `paper` mode those of the published algorithms, before a query corrects the flows."""
    if mode == "paper":
        return solver._policy.posterior(Effort.LIVE).sample(ROWS, refine=refine)
    return solver.sample(ROWS, refine=refine)


def reference_poses(graph: str) -> list[str]:
    """The poses up to which the graph has a reference posterior, oldest first."""
    files = (shared_folder() / "data" / "posteriors").glob(f"{graph}.*.npz")
    return sorted((file.name.split(".")[1] for file in files), key=pose_number)


def reference(graph: str, pose: str) -> dict[str, Array]:
    """Near-exact joint samples of the graph up to a pose."""
    with np.load(_reference_path(graph, pose)) as file:
        return dict(file)


def score(graph: str, pose: str, samples: Samples) -> Score:
    """`c2st_worst`, `worst`, `c2st_mean`, `lost`, `excess` and `mmd`, by the data's own tool."""
    with _saved(samples) as path:
        return _tool().score(graph_path(graph), _reference_path(graph, pose), path)


def general_graphs() -> list[str]:
    """The small graphs with other ambiguities than a beacon's ring."""
    return sorted(path.stem for path in (shared_folder() / "data" / "general").glob("*.fg"))


def general_path(graph: str) -> Path:
    return shared_folder() / "data" / "general" / f"{graph}.fg"


def general_score(graph: str, samples: Samples) -> Score:
    """`c2st_worst`, `worst`, `lost` and `excess` of a general graph, by the data's own tool."""
    with _saved(samples) as path:
        return _tool("score_general").score(general_path(graph), path)


def log_score(log: Path, out: Path) -> Score:
    """`error`, `online`, `resolved`, `beacon` and `sigmas` of a replay, by the data's own tool."""
    return _tool("score_log").score(log, out)


def live_score(log: Path, out: Path, mapping: tuple[Path, Path] | str | None = None) -> Score:
    """The same of its live pose. A run on a saved map names the log and results that made that.

    With "same", the map's frame is the truth's.
    """
    return _tool("score_live").score(log, out, mapping)


def team_score(log: Path, out: Path) -> Score:
    """`final`, `live`, `trusted` and `misled` of a team's replay, by the data's own tool."""
    return _tool("score_team").score(log, out)


def run_command(words: Sequence[str], out: Path) -> tuple[float, int, dict[str, Any]]:
    """Run `nfisam`. Returns its seconds, the most megabytes that it held, and its report."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "nfisam_ros", *words]
    began = time.perf_counter()
    kilobytes = int(subprocess.check_output([*command, "--out", out], stderr=subprocess.DEVNULL))
    seconds = time.perf_counter() - began
    return seconds, round(kilobytes * 1024 / 1e6), json.loads((out / "report.json").read_text())


def aligned(estimate: Samples, truth: Samples) -> tuple[Array, Array]:
    """The estimated positions of all poses, moved as one onto the true ones, and those."""
    poses = [name for name, value in estimate.items() if len(value) == 3]
    found, true = (np.array([values[pose][:2] for pose in poses]) for values in (estimate, truth))
    return se2.transform(se2.align(found, true), found), true


def trajectory_error(estimate: Samples, truth: Samples) -> float:
    """The RMS distance in metres between the `aligned` positions."""
    found, true = aligned(estimate, truth)
    return round(float(np.sqrt(((found - true) ** 2).sum(1).mean())), 3)


def joint_mmd(graph: str, pose: str, samples: Samples) -> float:
    """The MMD of all positions together, with a kernel of 1 m for each variable's share."""
    exact = reference(graph, pose)
    a, b = (np.hstack([rows[name][:ROWS, :2] for name in exact]) for rows in (exact, samples))
    return round(_tool().mmd(a / len(exact) ** 0.5, b / len(exact) ** 0.5), 3)


def worst(scores: Iterable[Score]) -> Score:
    """Each number's value furthest from zero, as over several seeds."""
    rows = list(scores)
    numbers = [key for key, value in rows[0].items() if not isinstance(value, str)]
    return {key: max((row[key] for row in rows), key=abs) for key in numbers}


def _reference_path(graph: str, pose: str) -> Path:
    return shared_folder() / "data" / "posteriors" / f"{graph}.{pose}.npz"


@contextmanager
def _saved(samples: Samples) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.npz"
        arrays: dict[str, Any] = {str(name): rows for name, rows in samples.items()}
        np.savez(path, **arrays)
        yield path


def _tool(name: str = "score_posterior") -> ModuleType:
    tools = str(shared_folder() / "tools")
    if tools not in sys.path:
        sys.path.append(tools)
    return import_module(name)


def has_alarm(warnings: Iterable[str]) -> bool:
    """Whether any says that a beacon was moved, or the robot carried away."""
    return any("moved" in line or "carried away" in line for line in warnings)


def is_honest(live: Score) -> bool:
    """Whether a healthy run's live covariance covers the truth, and is of use."""
    covers = live.get("covered", 0) >= 0.85 and live["trusted"] >= 0.9
    return bool(covers and live["sigma"] <= 2.5 * live["live"])
