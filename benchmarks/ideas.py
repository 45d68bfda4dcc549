"""What each idea of the default mode contributes, with one seed.

1. Splines only where needed: splines on every clique, on none (iSAM2), and the default. The modes
   differ in the other ideas too, so only the count of flows and the time are this idea's own.
2. Coordinates: one set of rows fitted in Cartesian and in polar ones; linear and bent samples.
3. The closed form: those fits with no training and with it.
4. Posterior samples: one set of ancestral samples, with forecast observations or weighted. The
   weighted ones are neither tempered nor moved, so they thin out as observations add up.
5. The check against the raw factors: `refine` off and on, in both modes.

`nats` is a flow's mean negative log density at the reference, for each beacon. Less is better.
"""

import json
import time
from importlib import import_module
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.graphs import run
from benchmarks.peers import Isam2
from benchmarks.scoring import ROWS, Samples, Score
from nfisam_ros.core import geometry as se2
from nfisam_ros.core.auto.policy import AutoPolicy
from nfisam_ros.core.compiled import one_thread
from nfisam_ros.core.factors import Factor, Range
from nfisam_ros.core.flow.flow import Flow, Kind
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.sampling.weights import resample
from nfisam_ros.core.tree import Draw
from nfisam_ros.core.variables import Pose, Variable
from nfisam_ros.core.warm_up import warm_up

AMBIGUOUS = (("six_poses", "X1"), ("six_poses", "X3"), ("plaza1", "X9"), ("plaza1", "X19"))
TRAINING_SAMPLES, TRAINING_STEPS = 6000, 100


def _factors(graph: str, pose: str | None) -> list[Factor]:
    return [factor for _, step in scoring.graph_steps(graph, pose) for factor in step]


def _splines(graph: str, pose: str) -> dict[str, Score]:
    found = {}
    for name, mode in (("on every clique", "paper"), ("where needed", "auto")):
        solver, updates, seconds = run(graph, mode=mode, until=pose)
        samples = scoring.samples_of(solver, mode, refine=False)
        found[name] = scoring.score(graph, pose, samples) | {
            "flows": sum(update.flow_cliques for update in updates),
            "seconds": round(float(seconds.sum()), 3),
        }
    isam = Isam2(scoring.graph_truth(graph))
    total = sum(isam.update(factors) for _, factors in scoring.graph_steps(graph, pose))
    cost = {"flows": 0, "seconds": round(total, 3)}
    return found | {"on none": scoring.score(graph, pose, isam.sample(ROWS)) | cost}


def _fits(graph: str, pose: str) -> dict[str, Score]:
    """Flows over the beacons, each as seen from the last pose that heard it."""
    anchors = {f.beacon: f.pose for f in _factors(graph, pose) if isinstance(f, Range)}

    def coordinates(samples: Samples, polar: bool) -> Array:
        x, y = np.array([se2.untransform(samples[p], samples[b]) for b, p in anchors.items()]).T
        return np.hstack([np.arctan2(y, x), np.hypot(x, y)] if polar else [x, y])

    training, n = run(graph, until=pose).solver.sample(TRAINING_SAMPLES), len(anchors)
    choices: dict[str, list[Kind]] = {
        "Cartesian": ["spline"] * (2 * n),
        "polar": ["circular"] * n,
    }
    choices["polar"] += ["affine"] * n
    found = {}
    for name, kinds in choices.items():
        rows = coordinates(training, name == "polar")
        exact = coordinates(scoring.reference(graph, pose), name == "polar")
        area = np.log(exact[:, n:]).sum(1) if name == "polar" else 0.0
        for label, steps in (("closed form", 0), ("trained", TRAINING_STEPS)):
            start = time.perf_counter()
            flow = Flow.fit(rows, kinds, np.random.default_rng(0), steps=steps)
            found[f"{name}, {label}"] = {
                "seconds": round(time.perf_counter() - start, 3),
                "nats": round(float(np.mean(area - flow.log_density(exact))) / n, 3),
            }
    return found


def _bending(graph: str) -> dict[str, float]:
    """Nats for each dimension by which samples lie above the optimum. A Gaussian gives 0.5."""
    solver = AutoPolicy(0)
    solver.update(_factors(graph, None), fit=False)
    solver.finish()
    smoother, state = solver.linearized.smoother, solver.linearized.smoother.state
    variables = sorted(state.columns, key=lambda variable: not isinstance(variable, Pose))
    noise = np.random.default_rng(0).standard_normal((len(state.origin), ROWS))
    smoother.tree.sample(Draw(ROWS, np.random.default_rng(0), noise))  # Leaves the deviations.
    bent = state.bend(state.origin + state.delta, noise, variables, free_frame=True)
    linear = {v: state[v] + noise[state.columns[v]].T for v in variables}

    def energy(values: Samples) -> float:
        total = -sum(float(factor.log_density(values).mean()) for factor in smoother.factors())
        return total / sum(variable.dim for variable in variables)

    least = energy({variable: state[variable] for variable in variables})
    return {"linear": round(energy(linear) - least, 3), "bent": round(energy(bent) - least, 3)}


def _training_samples(graph: str, pose: str) -> dict[str, Score]:
    """One flow over the whole graph, in the first pose's frame."""
    rng, (prior, *factors) = np.random.default_rng(0), _factors(graph, pose)
    first = prior.variables[0]
    values: dict[Variable, Array] = {first: np.zeros((TRAINING_SAMPLES, 3))}
    closing = []
    for factor in factors:
        if new := [variable for variable in factor.variables if variable not in values]:
            values[new[0]] = factor.sample(new[0], values, TRAINING_SAMPLES, rng)
        else:
            closing.append(factor)
    drawn = [variable for variable in values if variable != first]
    rows = np.hstack([values[variable] for variable in drawn])
    forecasts = np.hstack([factor.forecast(values, rng) for factor in closing])
    log_weights = np.sum([factor.log_density(values) for factor in closing], 0)
    kinds: list[Kind] = ["circular" if i == 2 else "spline" for v in drawn for i in range(v.dim)]

    def score(observations: Array, rows: Array) -> Score:
        count = observations.shape[1]
        leading: list[Kind] = ["spline"] * count
        flow = Flow.fit(np.hstack([observations, rows]), leading + kinds, rng, steps=TRAINING_STEPS)
        local = flow.sample(ROWS, rng, np.zeros((ROWS, count)))[:, count:]
        samples = {first: prior.sample(first, {}, ROWS, rng)}
        for variable in drawn:
            own, local = np.hsplit(local, [variable.dim])
            place = se2.compose if isinstance(variable, Pose) else se2.transform
            samples[variable] = place(samples[first], own)
        return scoring.score(graph, pose, samples)

    weighted = rows[rng.permutation(resample(log_weights, TRAINING_SAMPLES, rng))]
    return {"forecast": score(forecasts, rows), "weighted": score(forecasts[:, :0], weighted)}


def _refining(graph: str, pose: str, mode: str) -> dict[str, Score]:
    solver, found = run(graph, mode=mode, until=pose).solver, {}
    solver.sample(1)  # Fits the flow, which both then share.
    for name, refine in (("off", False), ("on", True)):
        start = time.perf_counter()
        samples = scoring.samples_of(solver, mode, refine=refine)
        seconds = round(time.perf_counter() - start, 3)
        found[name] = scoring.score(graph, pose, samples) | {"seconds": seconds}
    return found


@one_thread
def measure() -> dict[str, Any]:
    """For each idea and graph, the figures with it and without."""
    warm_up()
    import_module("nfisam_ros.core.flow.network")  # Loading torch is no part of a fit's time.
    refined = [("six_poses", "X5", "paper"), ("six_poses", "X5", "auto")]
    refined += [(graph, "X39", "auto") for graph in ("plaza1", "plaza1_ambiguous_40")]
    return {
        "1 splines": {".".join(at): _splines(*at) for at in AMBIGUOUS[1:3]},
        "2 bending": {graph: _bending(graph) for graph in ("six_poses", "plaza1")},
        "2 and 3 fits": {".".join(at): _fits(*at) for at in AMBIGUOUS},
        "4 training samples": {".".join(at): _training_samples(*at) for at in AMBIGUOUS[:2]},
        "5 refine": {".".join(at): _refining(*at) for at in refined},
    }


def main() -> None:
    print(json.dumps(measure(), indent=1))


if __name__ == "__main__":
    main()
