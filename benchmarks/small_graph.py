"""The paper's synthetic experiment: both modes, iSAM2 and dynesty on `six_poses`.

Draws the paper's figures again and prints JSON. It takes about three minutes: dynesty solves each
step afresh, with the live points and the cap on likelihood calls that `nested.py` sets. As in the
paper, iSAM2 alone is given the beacons' true places to start from.
"""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks import scoring
from benchmarks.nested import nested_samples
from benchmarks.peers import Isam2
from benchmarks.scoring import IMAGES, ROWS, Samples, Score, Steps
from nfisam_ros.core.geometry import Array
from nfisam_ros.library.solver import Solver
from nfisam_ros.view.style import GRID, INK, MUTED, PALETTE, colours

GRAPH = "six_poses"
SHOWN = ("X1", "X2", "X5")


class Step(NamedTuple):
    """A method's samples after one pose, and the time for the update and the samples."""

    samples: Samples
    seconds: float
    converged: bool = True


def _ours(steps: Steps, mode: str, *, refine: bool) -> Iterator[Step]:
    for _ in range(2):  # The first pass pays for imports and compiling.
        solver, results = Solver(mode=mode, seed=0), []
        for _, factors in steps:
            start = time.perf_counter()
            solver.update(factors)
            samples = scoring.samples_of(solver, mode, refine=refine)
            results.append(Step(samples, time.perf_counter() - start))
    yield from results


def _isam2(steps: Steps, truth: Mapping[str, Array]) -> Iterator[Step]:
    isam = Isam2(truth)
    for _, factors in steps:
        start = time.perf_counter()
        isam.update(factors)
        yield Step(isam.sample(ROWS), time.perf_counter() - start)


def _dynesty(steps: Steps) -> Iterator[Step]:
    rng, known = np.random.default_rng(0), []
    for _, factors in steps:
        known += factors
        start = time.perf_counter()
        samples, converged = nested_samples(known, ROWS, rng)
        yield Step(samples, time.perf_counter() - start, converged)


def _score(pose: str, step: Step) -> Score:
    return scoring.score(GRAPH, pose, step.samples) | {
        "joint_mmd": scoring.joint_mmd(GRAPH, pose, step.samples),
        "seconds": round(step.seconds, 4),
        "converged": step.converged,
    }


def _draw_samples(panels: Mapping[str, Mapping[str, Samples]], truth: Mapping[str, Array]) -> None:
    figure = Figure(figsize=(2.1 * len(panels), 6.6), layout="constrained")
    grid = figure.subplots(len(SHOWN), len(panels), sharex=True, sharey=True, squeeze=False)
    colour = colours(name for name, place in truth.items() if len(place) == 2)
    for column, (method, by_pose) in zip(grid.T, panels.items(), strict=True):
        column[0].set_title(method, fontsize=10)
        column[-1].set_xlabel("x (m)")
        for axes, pose in zip(column, SHOWN, strict=True):
            for name, rows in by_pose[pose].items():
                axes.plot(*rows[:, :2].T, ".", ms=1.2, mew=0, color=colour.get(name, MUTED))
                axes.plot(*truth[name][:2], "+", ms=5, color=INK, zorder=3)
            axes.set(xlim=(-14, 30), ylim=(-14, 30), aspect="equal")
    for axes, pose in zip(grid[:, 0], SHOWN, strict=True):
        axes.set_ylabel(f"up to {pose}: y (m)")
    _save(figure, "six_poses_samples.png")


def _draw_scores(scores: Mapping[str, Mapping[str, Score]]) -> None:
    figure = Figure(figsize=(10.5, 3.2), layout="constrained")
    titles = {
        "joint_mmd": "MMD, joint",
        "mmd": "MMD, mean over variables",
        "seconds": f"Seconds for the update and {ROWS:,} samples",
    }
    for axes, (key, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for (method, by_pose), colour in zip(scores.items(), PALETTE, strict=False):
            values = [score[key] for score in by_pose.values()]
            axes.plot(list(by_pose), values, "o-", ms=4, color=colour, label=method)
        axes.set_title(title, fontsize=10)
        axes.grid(color=GRID)
        if key == "seconds":
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    _save(figure, "six_poses_scores.png")


def _save(figure: Figure, name: str) -> None:
    """With a palette, which makes the file a third of the size."""
    IMAGES.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGES / name, dpi=100)
    with Image.open(IMAGES / name) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    small.save(IMAGES / name, optimize=True)


def measure() -> dict[str, Any]:
    """Run every method, draw the figures, and return each method's scores for each pose."""
    steps, truth = scoring.graph_steps(GRAPH), scoring.graph_truth(GRAPH)
    methods: dict[str, Callable[[Steps], Iterator[Step]]] = {
        "auto": partial(_ours, mode="auto", refine=True),
        "auto, no refine": partial(_ours, mode="auto", refine=False),
        "paper, no refine": partial(_ours, mode="paper", refine=False),
        "iSAM2": partial(_isam2, truth=truth),
        "dynesty": _dynesty,
    }
    poses = [str(pose) for pose, _ in steps]
    runs = {name: dict(zip(poses, run(steps), strict=True)) for name, run in methods.items()}
    scores = {
        name: {pose: _score(pose, run[pose]) for pose in scoring.reference_poses(GRAPH)}
        for name, run in runs.items()
    }
    panels = {name: {pose: run[pose].samples for pose in SHOWN} for name, run in runs.items()}
    panels["reference"] = {pose: scoring.reference(GRAPH, pose) for pose in SHOWN}
    _draw_samples(panels, truth)
    _draw_scores(scores)
    return scores


def main() -> None:
    print(json.dumps(measure(), indent=1))


if __name__ == "__main__":
    main()
