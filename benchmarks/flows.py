"""What the flows earn: the default mode, and its variants with more use of flows and with none.

python -m benchmarks.flows --seeds 0 --only long_team

`reuse` lets a flow start the next fit and propose jumps, `particles` fits no flow, and `unbalanced`
leaves out the jumps between modes that follow tempering.

`carried` is the posterior that the updates hand on, with no correction. `final` is what a query
gives. In the long team, three robots drive straight for 300 steps and range to each other, so by
symmetry each side of the first robot's path has half the mass for good.

| Where a flow should gain | Figures |
| --- | --- |
| Large separators | The graphs' scores, and `excess` at the long team's most `latents` |
| Ambiguity that lasts | The long team's `worst` error of that half |
| Reuse between updates | `reused`, the fits that start from the last flow's draws, and `seconds` |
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
from nfisam_ros.core.auto.clique import FINAL, LIVE, FlowClique
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.policy import Effort
from nfisam_ros.core.warm_up import warm_up
from nfisam_ros.io.graphs.graph import read_graph

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "reuse": {"reuse": True},
    "particles": {"flows": False},
    "unbalanced": {"balanced": False},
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


def team_step(step: int, rng: np.random.Generator) -> list[Factor]:
    """The long team's factors at one step."""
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


def _excess(clique: FlowClique) -> float:
    """The nats by which the median unrefined draw is less likely than the median training row."""
    problem, drawn = clique.problem, clique.states(ROWS, np.random.default_rng(0), refine=False)
    own, exact = (
        np.median(problem.energy(x, problem.terms.heat())) for x in (drawn, clique.particles)
    )
    return float(own - exact)


def _long_team(variant: str, seed: int) -> Score:
    """How far the share of robot B that is left of the first robot's path is from a half."""
    policy, rng, start = _policy(variant, seed), np.random.default_rng(seed), time.process_time()
    errors, cliques = [], dict[FlowClique, None]()
    for step in range(STEPS):
        if policy.update(team_step(step, rng)).update.flow_cliques or step == STEPS - 1:
            samples = policy.posterior(Effort.KEPT).sample(ROWS, refine=False, recent=3)
            errors.append(abs(np.mean(samples[Pose(f"B{step}")][:, 1] > 0) - 0.5))
            cliques.update(dict.fromkeys(policy.cliques.kept()))
    seconds = round(time.process_time() - start, 1)
    largest = max(cliques, key=lambda clique: clique.problem.latents)
    return {
        "fits": len(cliques),
        "reused": sum(clique.from_flow for clique in cliques),
        "latents": largest.problem.latents,
        "excess": round(_excess(largest), 2),
        "worst": round(float(max(errors)), 3),
        "last": round(float(errors[-1]), 3),
        "seconds": seconds,
    }


@one_thread
def measure(
    only: Sequence[str] = PARTS,
    seeds: Sequence[int] = range(5),
    variants: Sequence[str] = tuple(VARIANTS),
) -> dict[str, Any]:
    """For each variant, the worst of the seeds."""
    warm_up()
    report: dict[str, Any] = {}
    for kind in ("team", "mesh") if "graphs" in only else ():
        graphs = [graph for graph in scoring.general_graphs() if graph.startswith(kind)]
        report[kind] = {
            variant: scoring.worst(_graph(g, variant, seed) for g in graphs for seed in seeds)
            for variant in variants
        }
    if "long_team" in only:
        report["long_team"] = {v: scoring.worst(_long_team(v, s) for s in seeds) for v in variants}
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=tuple(VARIANTS))
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))


if __name__ == "__main__":
    main()
