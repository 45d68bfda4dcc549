"""The Metropolis moves alone against the default mode, as Plaza1's ambiguous stretch grows.

Prints JSON with the worst of the seeds for each method and pose. `seconds` is for all updates up
to that pose, `step_seconds` for its own update, and `sample_seconds` for drawing the samples.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import scoring
from benchmarks.monte_carlo import MonteCarlo
from benchmarks.scoring import ROWS, Score
from nfisam_ros.library.solver import Solver

GRAPH = "plaza1"
SEEDS = range(3)
METHODS: dict[str, Callable[..., MonteCarlo | Solver]] = {
    "auto": Solver,
    "Metropolis alone, 2 sweeps": partial(MonteCarlo, sweeps=2),
    "Metropolis alone, 6 sweeps": partial(MonteCarlo, sweeps=6),
}


def _run(method: MonteCarlo | Solver, poses: list[str]) -> dict[str, Score]:
    scores: dict[str, Score] = {}
    total = 0.0
    for pose, factors in scoring.graph_steps(GRAPH, poses[-1]):
        start = time.perf_counter()
        method.update(factors)
        updated = time.perf_counter()
        total += updated - start
        if pose in poses:
            samples = method.sample(ROWS)
            times = {
                "seconds": round(total, 2),
                "step_seconds": round(updated - start, 3),
                "sample_seconds": round(time.perf_counter() - updated, 3),
            }
            scores[pose] = scoring.score(GRAPH, pose, samples) | times
    return scores


def measure() -> dict[str, Any]:
    """Each method's scores and times at each pose that has a reference."""
    poses = scoring.reference_poses(GRAPH)
    results = {}
    for name, make in METHODS.items():
        _run(make(seed=0), poses[:1])  # Pays for imports and compiling.
        runs = [_run(make(seed=seed), poses) for seed in SEEDS]
        results[name] = {pose: scoring.worst(run[pose] for run in runs) for pose in poses}
    return results


def main() -> None:
    print(json.dumps(measure(), indent=1))


if __name__ == "__main__":
    main()
