"""The downward pass of the default mode: flow cliques first, then the affine ones below them."""

from dataclasses import dataclass

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.ambiguous.body import Body
from nfisam_ros.core.ambiguous.clique import FlowClique
from nfisam_ros.core.auto.audit import Retired
from nfisam_ros.core.auto.belief import Belief
from nfisam_ros.core.factors import AmbiguousRange
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.variables import Point, Pose, Variable

_IN_REACH = 40  # Steps after its last range for which a beacon stays in the joint flow.
_MOST_BODIES = 8
_MOST_LOOSE = 64


@dataclass
class Ambiguity:
    """What goes into the joint flow clique, and the beacons that hang off the tree as leaves."""

    bodies: list[Body]
    loose: list[AmbiguousRange]
    leaves: list[Point]


def ambiguity(belief: Belief) -> Ambiguity:
    """Sort out the ambiguous beacons by whether they are near the robot."""
    beacons = [beacon for beacon in belief.waiting if not belief.is_resolved(beacon)]
    loose = belief.loose[-_MOST_LOOSE:]
    named = dict.fromkeys(beacon for factor in loose for beacon in factor.beacons)
    near = [b for b in beacons if b in named or belief.step - belief.tracks[b].heard <= _IN_REACH]
    near.sort(key=lambda beacon: -len(belief.tracks[beacon].pending))
    near = near[:_MOST_BODIES]
    # A beacon that no range has named has no leaf to fall back on.
    named = {b: None for b in named if b not in beacons}
    near += [
        b for b in named if not belief.is_resolved(b) and b not in near and b not in belief.survey
    ]
    bodies = [belief.survey_body()] if belief.surveyed.pending else []
    bodies += [belief.body(beacon) for beacon in near]
    held = [f for b, t in belief.waiting.items() if belief.is_resolved(b) for f in t.pending[-8:]]
    loose = [f for f in loose if all(b in near or belief.is_resolved(b) for b in f.beacons)]
    return Ambiguity(bodies, [*loose, *held], [b for b in beacons if b not in near])


def draw(
    belief: Belief,
    joint: FlowClique | None,
    leaves: list[Point],
    n: int,
    rng: np.random.Generator,
    *,
    refine: bool,
    recent: int | None = None,
) -> dict[Variable, Array]:
    """Joint samples of the beacons and of all poses, or of the `recent` last ones."""
    cliques = [(joint, refine)] if joint else []
    for beacon in leaves:
        track = belief.tracks[beacon]
        track.leaf = track.leaf or FlowClique(
            belief.smoother, [belief.body(beacon)], (), np.random.default_rng(0)
        )
        cliques.append((track.leaf, False))
    states = [clique.sample(n, rng, refine=careful) for clique, careful in cliques]
    poses = list(belief.poses)
    poses = poses if recent is None else poses[max(len(poses) - recent, 0) :]
    anchors = [anchor.pose for clique, _ in cliques for anchor in clique.staged.anchors]
    variables = _with_others(belief, [*poses, *anchors])
    noise = _noise(belief, variables, joint, n, rng)
    if joint:
        joint.condition(noise, states[0])
    samples = affine_samples(belief, noise, variables)
    if recent is None:
        archived = belief.archive.poses(samples.__getitem__, rng)
        samples.update({pose: np.broadcast_to(x, (n, 3)) for pose, x in archived.items()})
    frame = None
    for (clique, _), state in zip(cliques, states, strict=True):
        for pivot, place in clique.places(state, samples).items():
            if pivot in belief.survey:
                surveyed = se2.as_pose(belief.survey[pivot].measurement, 0.0)
                frame = se2.compose(surveyed, se2.inverse(place))
            else:
                samples[pivot] = place[:, :2]
    unasked = set(anchors).difference(poses)
    samples = {v: x for v, x in samples.items() if v not in unasked and not isinstance(v, Retired)}
    if frame is not None:
        samples = {v: _moved(frame, v, x) for v, x in samples.items()}
    samples.update({v: prior.sample(v, {}, n, rng) for v, prior in belief.survey.items()})
    return samples


def mean_poses(belief: Belief) -> dict[Variable, Array]:
    """The mean of the affine cliques' bent samples. Mirrored noise leaves little sampling error."""
    half = np.random.default_rng(0).standard_normal((len(belief.smoother.state.origin), 200))
    samples = affine_samples(belief, np.hstack([half, -half]), list(belief.poses))
    means = se2.mean_pose(np.stack(list(samples.values()), 1))
    return dict(zip(samples, means, strict=True))


def affine_samples(
    belief: Belief, noise: Array, variables: list[Variable]
) -> dict[Variable, Array]:
    """Push standard noise through the affine cliques, and bend the result."""
    smoother = belief.smoother
    smoother.solve()
    smoother.push(noise, variables)
    absolute = [f for f in smoother.factors() if len(f.variables) == 1]
    free_frame = sum(isinstance(f.variables[0], Pose | Point) for f in absolute) <= 1
    state = smoother.state
    return state.bend(state.origin + state.delta, noise, variables, free_frame=free_frame)


def _noise(
    belief: Belief,
    variables: list[Variable],
    joint: FlowClique | None,
    n: int,
    rng: np.random.Generator,
) -> Array:
    """Standard noise, in only those columns that the variables or the joint clique depend on."""
    path = [clique.density.frontal for clique in belief.smoother.tree.top_down(variables)]
    columns = np.unique(np.concatenate([*path, *([joint.staged.columns] if joint else [])]))
    noise = np.zeros((len(belief.smoother.state.origin), n))
    noise[columns] = rng.standard_normal((len(columns), n))
    return noise


def _with_others(belief: Belief, poses: list[Pose]) -> list[Variable]:
    """These poses in their order of arrival, then all that is no pose."""
    others = [v for v in belief.smoother.state.columns if not isinstance(v, Pose)]
    return [*sorted(set(poses), key=belief.poses.__getitem__), *others]


def _moved(frame: Array, variable: Variable, samples: Array) -> Array:
    if isinstance(variable, Pose):
        return se2.compose(frame, samples)
    return se2.transform(frame, samples) if isinstance(variable, Point) else samples
