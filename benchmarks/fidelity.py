"""Samples against every reference posterior, with the worst of the seeds for each.

The samples are those of `nfisam solve --until`. `finish` changes what later updates start from, so
a graph is fed once for each seed, and a copy of the solver is finished at each reference pose.
"""

import argparse
import copy
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from benchmarks import scoring
from benchmarks.scoring import Score
from nfisam_ros.core.factors import AmbiguousRange, Factor, Range
from nfisam_ros.library.solver import Solver


class Row(NamedTuple):
    """A way to solve, the graphs that it is held to (None for all) and its limits."""

    mode: str
    refine: bool
    graphs: tuple[str, ...] | None
    c2st_worst: float
    lost: float
    excess: tuple[float, float]
    is_real: bool = False  # Whether the ranges get the rules for real sensors.

    def accepts(self, score: Score) -> bool:
        low, high = self.excess
        close = score["c2st_worst"] <= self.c2st_worst and score["lost"] <= self.lost
        return bool(close and low <= score["excess"] <= high)


_ANY = -float("inf")
TABLE = {
    "default": Row("auto", True, None, 0.58, 0.01, (-0.1, 0.1)),
    "real sensors": Row("auto", True, None, 0.58, 0.01, (-0.1, 0.1), is_real=True),
    "no refine": Row("auto", False, ("six_poses", "plaza1"), 0.68, 0.03, (_ANY, 1.0)),
    "paper, no refine": Row("paper", False, ("six_poses",), 0.72, 0.03, (_ANY, 6.0)),
}


def _as_real(factor: Factor) -> Factor:
    """With so few outliers that the reference posterior still holds."""
    if type(factor) is Range:
        return Range(factor.pose, factor.beacon, factor.metres, factor.sigma, outliers=1e-6)
    if type(factor) is AmbiguousRange:
        reading = factor.pose, factor.beacons, factor.metres, factor.sigma
        return AmbiguousRange(*reading, factor.priors.tolist(), outliers=1e-6)
    return factor


def solvers_at(
    graph: str, poses: Sequence[str], mode: str = "auto", seed: int = 0, *, is_real: bool = False
) -> Iterator[tuple[str, Solver]]:
    """A finished solver of the graph up to each of the poses, which come oldest first."""
    solver = Solver(mode, seed)
    for pose, factors in scoring.graph_steps(graph, poses[-1]):
        solver.update(list(map(_as_real, factors)) if is_real else factors)
        if pose in poses:
            finished = solver if mode == "paper" else copy.deepcopy(solver)
            finished.finish()
            yield pose, finished


def measure(graphs: Sequence[str] = (), seeds: Sequence[int] = range(5)) -> dict[str, Any]:
    """For each row of the table: its worst scores, its misses, and each reference's worst."""
    files = (scoring.shared_folder() / "data" / "posteriors").glob("*.npz")
    scores: dict[str, dict[str, list[Score]]] = {name: {} for name in TABLE}
    for graph in graphs or sorted({file.name.split(".")[0] for file in files}):
        rows = {name: row for name, row in TABLE.items() if graph in (row.graphs or [graph])}
        poses = scoring.reference_poses(graph)
        for mode, is_real in dict.fromkeys((row.mode, row.is_real) for row in rows.values()):
            own = [name for name, row in rows.items() if (row.mode, row.is_real) == (mode, is_real)]
            for seed in seeds:
                for pose, solver in solvers_at(graph, poses, mode, seed, is_real=is_real):
                    for name in own:
                        samples = scoring.samples_of(solver, mode, refine=rows[name].refine)
                        score = scoring.score(graph, pose, samples)
                        scores[name].setdefault(f"{graph}.{pose}", []).append(score)
    return {name: _summary(TABLE[name], found) for name, found in scores.items() if found}


def _summary(row: Row, scores: dict[str, list[Score]]) -> dict[str, Any]:
    each = {reference: scoring.worst(seeds) for reference, seeds in scores.items()}
    missed = [reference for reference, seeds in scores.items() if not all(map(row.accepts, seeds))]
    return {"worst": scoring.worst(each.values()), "missed": missed, "references": each}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", default=(), help="default: all with a reference")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
