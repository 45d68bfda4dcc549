"""What the flows earn: the default mode as it is, with no networks, and with particles alone.

python -m benchmarks.flows --seeds 0 --only long_team

`carried` is the posterior that the updates hand on, with no correction. `final` is what a query
gives. In the long team, three robots drive straight for 300 steps and range to each other, so by
symmetry each side of the first robot's path has half the mass for good.
"""

import argparse
import json
import time
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.scoring import ROWS, Score
from nfisam_ros import Distance, Factor, Pose, PosePrior, RelativePose
from nfisam_ros.core.auto.clique import FINAL, LIVE
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.warm_up import load_networks, warm_up
from nfisam_ros.io.graphs.graph import read_graph

VARIANTS: dict[str, dict[str, Any]] = {
    "flows": {},
    "closed form": {"steps": 0},
    "particles": {"flows": False},
}
PARTS = ("graphs", "long_team")
STEPS = 300
_ODOMETRY = np.diag([0.02, 0.02, 0.001]) ** 2
_SIGMA = 0.3
# Each robot's start and its step. The first drives along the x axis.
_TEAM = {"A": ((0, 0), (0.5, 0)), "B": ((20, 15), (0.4, 0.05)), "C": ((-10, 30), (0.6, -0.03))}


def _policy(variant: str, seed: int) -> AutoPolicy:
    changes = VARIANTS[variant]
    return AutoPolicy(seed, budgets=(LIVE._replace(**changes), FINAL._replace(**changes)))


def _graph(graph: str, variant: str, seed: int) -> Score:
    policy, start = _policy(variant, seed), time.process_time()
    for _, factors in read_graph(scoring.general_path(graph)).steps():
        policy.update(factors)
    policy.finish()
    samples = {
        "carried": policy.posterior(Effort.LIVE).sample(ROWS, refine=False),
        "final": policy.posterior(Effort.FINAL).sample(ROWS, refine=True),
    }
    found = {"seconds": round(time.process_time() - start, 1)}
    for name, rows in samples.items():
        score = scoring.general_score(graph, rows)
        found |= {f"{name} {key}": score[key] for key in ("c2st_worst", "lost", "excess")}
    return found


def _team_step(step: int, rng: np.random.Generator) -> list[Factor]:
    poses = {robot: Pose(f"{robot}{step}") for robot in _TEAM}
    places = {robot: np.add(at, np.multiply(step, by)) for robot, (at, by) in _TEAM.items()}
    factors: list[Factor] = [] if step else [PosePrior(poses["A"], (0, 0, 0), _ODOMETRY)]
    for robot, (_, by) in _TEAM.items() if step else ():
        motion = np.hypot(*by) + rng.normal(0, 0.02), 0, 0  # Straight, or no symmetry would hold.
        factors.append(RelativePose(Pose(f"{robot}{step - 1}"), poses[robot], motion, _ODOMETRY))
    for a, b in combinations(_TEAM, 2):
        metres = np.hypot(*(places[a] - places[b])) + rng.normal(0, _SIGMA)
        factors.append(Distance(poses[a], poses[b], metres, _SIGMA))
    return factors


def _long_team(variant: str, seed: int) -> Score:
    """How far the share of robot B that is left of the first robot's path is from a half."""
    policy, rng, start = _policy(variant, seed), np.random.default_rng(seed), time.process_time()
    errors = []
    for step in range(STEPS):
        if policy.update(_team_step(step, rng)).update.flow_cliques or step == STEPS - 1:
            samples = policy.posterior(Effort.KEPT).sample(ROWS, refine=False, recent=3)
            errors.append(abs(np.mean(samples[Pose(f"B{step}")][:, 1] > 0) - 0.5))
    seconds = round(time.process_time() - start, 1)
    return {
        "fits": len(errors),
        "worst": round(max(errors), 3),
        "last": round(errors[-1], 3),
        "seconds": seconds,
    }


@one_thread
def measure(only: Sequence[str] = PARTS, seeds: Sequence[int] = range(5)) -> dict[str, Any]:
    """For each variant, the worst of the seeds."""
    load_networks()
    warm_up()
    report: dict[str, Any] = {}
    for kind in ("team", "mesh") if "graphs" in only else ():
        graphs = [graph for graph in scoring.general_graphs() if graph.startswith(kind)]
        report[kind] = {
            variant: scoring.worst(_graph(g, variant, seed) for g in graphs for seed in seeds)
            for variant in VARIANTS
        }
    if "long_team" in only:
        report["long_team"] = {v: scoring.worst(_long_team(v, s) for s in seeds) for v in VARIANTS}
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
