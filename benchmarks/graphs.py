"""The Plaza graphs: convergence on every seed, and speed beside GTSAM's iSAM2.

python -m benchmarks.graphs --graphs plaza1 plaza2 --seeds 0 1 --only convergence
"""

import argparse
import json
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import scoring
from benchmarks.peers import Isam2
from nfisam_ros.core.geometry import Array, Indices
from nfisam_ros.core.results import Update
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.library.solver import Solver
from nfisam_ros.view.style import GRID, MUTED, PALETTE

LIMITS = {"plaza1": 0.40, "plaza2": 0.30} | {f"plaza1_ambiguous_{n}": 0.45 for n in (20, 40, 60)}
PARTS = ("convergence", "speed")
TIMED = "plaza1"
REPEATS = 5  # Of each solver, in turns. The fastest counts, since the machine's speed varies.


class Run(NamedTuple):
    """A finished solver, and each update's record with the time that its caller waited."""

    solver: Solver
    updates: list[Update]
    seconds: Array


def run(graph: str, seed: int = 0, mode: str = "auto", until: str | None = None) -> Run:
    """Feed a graph pose by pose."""
    solver, updates, seconds = Solver(mode, seed), [], []
    for _, factors in scoring.graph_steps(graph, until):
        start = time.perf_counter()
        updates.append(solver.update(factors))
        seconds.append(time.perf_counter() - start)
    solver.finish()
    return Run(solver, updates, np.array(seconds))


def _aligned(graph: str, estimate: Mapping[Any, Array]) -> tuple[Array, Array]:
    return scoring.aligned(estimate, scoring.graph_truth(graph))


def _error(graph: str, estimate: Mapping[Any, Array]) -> float:
    return scoring.trajectory_error(estimate, scoring.graph_truth(graph))


def _convergence(graph: str, seeds: Sequence[int]) -> dict[str, Any]:
    errors = [_error(graph, run(graph, seed).solver.trajectory()) for seed in seeds]
    within = sum(error <= LIMITS[graph] for error in errors)
    return {"worst_m": max(errors), "limit_m": LIMITS[graph], "within": within, "errors_m": errors}


def _peak_megabytes() -> int:
    with tempfile.TemporaryDirectory() as out:
        return scoring.run_command(["solve", str(scoring.graph_path(TIMED))], Path(out))[1]


def _median_and_worst(seconds: Array) -> dict[str, float]:
    return {"median": round(float(np.median(seconds)), 4), "worst": round(float(seconds.max()), 4)}


def _run_peer() -> tuple[Isam2, Array]:
    isam = Isam2(scoring.graph_truth(TIMED))
    return isam, np.array([isam.update(factors) for _, factors in scoring.graph_steps(TIMED)])


def _speed() -> dict[str, Any]:
    turns = [(_run_peer(), run(TIMED)) for _ in range(REPEATS)]
    isam, peer = min((each for each, _ in turns), key=lambda each: each[1].sum())
    ours = min((each for _, each in turns), key=lambda each: each.seconds.sum())
    start = time.perf_counter()
    ours.solver.sample(scoring.ROWS)
    sampling = time.perf_counter() - start
    flows = np.array([update.flow_cliques > 0 for update in ours.updates])
    fifths = np.array_split(ours.seconds[~flows], 5)
    estimates: dict[str, Mapping[Any, Array]] = {
        "NF-iSAM": ours.solver.trajectory(),
        "iSAM2, beacons started true": isam.estimate(),
    }
    _draw(estimates, [ours.seconds, peer], np.flatnonzero(flows))
    return {
        "errors_m": {name: _error(TIMED, estimate) for name, estimate in estimates.items()},
        "all_updates_s": round(float(ours.seconds.sum()), 2),
        "isam2_s": round(float(peer.sum()), 2),
        "times_isam2": round(float(ours.seconds.sum() / peer.sum()), 1),
        "times_isam2_by_turn": [round(b.seconds.sum() / a[1].sum(), 1) for a, b in turns],
        "flow_updates": int(flows.sum()),
        "flow_update_s": _median_and_worst(ours.seconds[flows]),
        "affine_update_s": _median_and_worst(ours.seconds[~flows]),
        "affine_middle_fifth_s": _median_and_worst(fifths[2]),
        "affine_last_fifth_s": _median_and_worst(fifths[4]),
        "joint_samples_s": round(sampling, 3),
        "paper_step_s": _median_and_worst(run("six_poses", mode="paper").seconds),
        "peak_memory_mb": _peak_megabytes(),
    }


def _draw(
    estimates: Mapping[str, Mapping[Any, Array]], seconds: Sequence[Array], flows: Indices
) -> None:
    figure = Figure(figsize=(10.5, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    true = _aligned(TIMED, next(iter(estimates.values())))[1]
    left.plot(*true.T, color=MUTED, lw=2, label="truth")
    for (name, estimate), times, colour in zip(estimates.items(), seconds, PALETTE, strict=False):
        label = f"{name}: {_error(TIMED, estimate):.2f} m"
        left.plot(*_aligned(TIMED, estimate)[0].T, color=colour, lw=0.7, label=label)
        right.plot(1e3 * times, ".", color=colour, ms=2.5)
    with_flow = flows, 1e3 * seconds[0][flows]
    right.plot(*with_flow, "o", color=PALETTE[0], mfc="none", ms=5, label="update with a flow")
    left.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    right.set(xlabel="pose", ylabel="update (ms)", yscale="log")
    right.grid(color=GRID)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    scoring.IMAGES.mkdir(parents=True, exist_ok=True)
    figure.savefig(scoring.IMAGES / "plaza1_updates.png", dpi=100)


def measure(
    graphs: Sequence[str] = tuple(LIMITS),
    seeds: Sequence[int] = range(20),
    only: Sequence[str] = PARTS,
) -> dict[str, Any]:
    """The trajectory error for each graph and seed, and the times. Draws the Plaza figure."""
    warm_up()
    report: dict[str, Any] = {"speed": _speed()} if "speed" in only else {}
    if "convergence" in only:
        report["convergence"] = {graph: _convergence(graph, seeds) for graph in graphs}
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=LIMITS, default=tuple(LIMITS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(20))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
