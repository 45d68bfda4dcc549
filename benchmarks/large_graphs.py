"""Four real robots with no prior, and a city with ambiguous odometry, beside GTSAM's iSAM2.

python -m benchmarks.large_graphs --graphs city_2000 --seeds 0 --steps 300

iSAM2 is given what we must find: each mixture's right alternative, and the true start of each
robot and beacon. The seconds are those of all updates, of `finish`, and of reading the result.
"""

import argparse
import json
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.peers import Isam2
from benchmarks.scoring import Samples, Steps
from nfisam_ros import Factor, Mixture, Solver
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.io.graphs.graph import read_graph, read_timed_truth

FILES = {"tiers": "tiers.pyfg", "city_2000": "city_2000.fg"}
LIMITS_M = {"tiers": 0.06, "city_2000": 0.35}
LIMIT_S = 180
DECIDED = 0.9999


def _fitting(mixture: Mixture, truth: Samples) -> int:
    """The alternative that the truth fits best."""
    return int(mixture.probabilities({v: truth[v][None] for v in mixture.variables}).argmax())


def _times(seconds: Sequence[float]) -> dict[str, Any]:
    """The growth is the last fifth's mean over the first's."""
    fifths = np.array_split(1e3 * np.array(seconds), 5)
    return {
        "mean_ms_by_fifth": [round(float(fifth.mean()), 2) for fifth in fifths],
        "median_ms_by_fifth": [round(float(np.median(fifth)), 2) for fifth in fifths],
        "growth": round(float(fifths[-1].mean() / fifths[0].mean()), 2),
        "worst_ms": round(1e3 * max(seconds), 1),
    }


def _isam2(steps: Steps, truth: Samples) -> dict[str, Any]:
    def right(factor: Factor) -> Factor:
        return factor.factors[_fitting(factor, truth)] if isinstance(factor, Mixture) else factor

    isam = Isam2(truth)
    seconds = [isam.update([right(factor) for factor in factors]) for _, factors in steps]
    error = scoring.trajectory_error(isam.estimate(), truth)
    return {"error_m": error, "seconds": round(sum(seconds), 2), **_times(seconds)}


def _ours(steps: Steps, truth: Samples, seed: int) -> dict[str, Any]:
    began, solver, seconds = time.perf_counter(), Solver(seed=seed), []
    for _, factors in steps:
        start = time.perf_counter()
        solver.update(factors)
        seconds.append(time.perf_counter() - start)
    solver.finish()
    poses, found = solver.trajectory(), solver.mixtures()
    total = time.perf_counter() - began
    mixtures = [factor for _, step in steps for factor in step if isinstance(factor, Mixture)]
    decided = [
        (mixture, int(np.argmax(result.weights)))
        for mixture, result in zip(mixtures, found, strict=True)
        if max(result.weights) > DECIDED
    ]
    return {
        "error_m": scoring.trajectory_error(poses, truth),
        "seconds": round(total, 2),
        "mixtures": len(mixtures),
        "decided": len(decided),
        "decided_wrongly": [m.variables for m, chosen in decided if chosen != _fitting(m, truth)],
        **_times(seconds),
    }


def _summary(graph: str, runs: Mapping[int, dict[str, Any]]) -> dict[str, Any]:
    limits = {"error_m": LIMITS_M[graph], "seconds": LIMIT_S}
    worst = {name: max(run[name] for run in runs.values()) for name in (*limits, "growth")}
    missed = [name for name, limit in limits.items() if not worst[name] <= limit]
    missed += ["decided_wrongly"] if any(run["decided_wrongly"] for run in runs.values()) else []
    return {"limits": limits, "worst": worst, "missed": missed, "seeds": runs}


def measure(
    graphs: Sequence[str] = tuple(FILES), seeds: Sequence[int] = range(5), steps: int | None = None
) -> dict[str, Any]:
    """For each graph: the error with all robots aligned as one, the decisions and the times."""
    warm_up()
    report = {}
    for graph in graphs:
        path = scoring.shared_folder() / "data" / "graphs" / FILES[graph]
        fed, truth = read_graph(path).steps()[:steps], read_timed_truth(path)[0]
        peer, runs = _isam2(fed, truth), {}
        print(graph, "iSAM2", peer, file=sys.stderr, flush=True)
        for seed in seeds:
            runs[seed] = _ours(fed, truth, seed)
            print(graph, f"seed {seed}", runs[seed], file=sys.stderr, flush=True)
        report[graph] = {"steps": len(fed), **_summary(graph, runs), "isam2": peer}
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=FILES, default=tuple(FILES))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--steps", type=int, help="feed only this many, 5 or more (default: all)")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
