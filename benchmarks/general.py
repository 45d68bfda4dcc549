"""Samples against the reference of every general graph, with the worst of the seeds for each.

python -m benchmarks.general --graphs doors_3 team0_1 --seeds 0 1 --mode paper

The seconds are the processor's, for all updates, for `finish`, and for drawing the samples.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks import scoring
from benchmarks.scoring import ROWS, Score
from nfisam_ros import Solver
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.io.graphs.graph import read_graph
from nfisam_ros.library.solver import PosteriorWarning


class Limits(NamedTuple):
    """How far from zero each figure may be."""

    c2st_worst: float
    lost: float
    excess: float
    seconds: float

    def missed(self, score: Score) -> list[str]:
        return [name for name, limit in self._asdict().items() if not abs(score[name]) <= limit]


LIMITS = {
    "auto": {"default": Limits(0.58, 0.01, 0.1, 30), "no refine": Limits(0.68, 0.03, 1.0, 30)},
    "paper": {"default": Limits(0.6, 0.02, 0.3, 60), "no refine": Limits(0.75, 0.03, 1.0, 60)},
}


def _scores(graph: str, seed: int, mode: str) -> dict[str, Score]:
    steps = read_graph(scoring.general_path(graph)).steps()
    start, solver = time.process_time(), Solver(mode, seed)
    for _, factors in steps:
        solver.update(factors)
    solver.finish()
    seconds, scores = time.process_time() - start, {}
    # The first query fits the flows, so the refined samples' time includes the others'.
    for row in ("no refine", "default"):
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PosteriorWarning)
            samples = solver.sample(ROWS, refine=row == "default")
        seconds = round(seconds + time.process_time() - start, 2)
        warned = any(issubclass(each.category, PosteriorWarning) for each in caught)
        scores[row] = scoring.general_score(graph, samples) | {"seconds": seconds, "warned": warned}
    print(graph, f"seed {seed}", scores, file=sys.stderr, flush=True)
    return scores


def measure(
    graphs: Sequence[str] = (), seeds: Sequence[int] = range(5), mode: str = "auto"
) -> dict[str, Any]:
    """Refined and not: the limits, the worst of all, what was missed, and each graph's worst."""
    warm_up()
    graphs = graphs or scoring.general_graphs()
    runs = {graph: [_scores(graph, seed, mode) for seed in seeds] for graph in graphs}
    report = {}
    for row, limits in LIMITS[mode].items():
        each = {graph: scoring.worst(run[row] for run in own) for graph, own in runs.items()}
        report[row] = {
            "limits": limits._asdict(),
            "worst": scoring.worst(each.values()),
            "missed": {g: names for g, score in each.items() if (names := limits.missed(score))},
            "warned": [graph for graph, score in each.items() if score["warned"]],
            "graphs": each,
        }
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=scoring.general_graphs(), default=())
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--mode", choices=LIMITS, default="auto")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
