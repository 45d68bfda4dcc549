"""A calibration term that the drive leaves unobservable may lie far out in its prior's tail.

The priors are taken as Student's t with six degrees of freedom, of which the solver holds the
Gaussian core. The rest of their variance is added to the beacons, and so is the bend of the ridge
along which such a term slides them.
"""

import numpy as np

from nfisam_ros.core import datum
from nfisam_ros.core.batch.graph import Solution
from nfisam_ros.core.factors.walk import Walk
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.hypotheses.base import Incumbent
from nfisam_ros.core.variables import OFFSET, Pose, Variable

TAILS = 0.5  # Their variance beyond the core's.
_UNTOLD = 0.1  # The share of its prior's variance that a direction must have kept.
_FAINTLY_TOLD = 0.01  # Noise alone takes no more than the rest of that variance.
_FIXED = 1e4  # One over a sigma that fixes a term.
_BENT, _OUT = 3, 2.0  # So many directions are followed, out to so many sigmas.
_FOURTH = 3.0  # The root of a term's fourth moment, to which a bend's error is proportional.
_DATUM_POINTS = 32  # Poses that set the frame.


def tails(present: Incumbent) -> dict[Variable, Array]:
    """For each beacon, its (dim, k) deviations by k further standard normals that all share."""
    solution, graph = present.solution, present.solution.graph
    priors = _prior_rows(solution)
    shifts = solution.hessian.solve(priors.T)
    if not (priors.size and present.sightings):
        return {}
    shares, axes = np.linalg.eigh(priors @ shifts)
    spurious = _spurious(solution, axes[:, shares > _FAINTLY_TOLD].T @ priors)
    axes = axes[:, shares > _UNTOLD]
    shifts, forces = shifts @ axes, priors.T @ axes
    poses = [variable for variable in graph.variables if isinstance(variable, Pose)]
    datum_points, beacons = poses[:: len(poses) // _DATUM_POINTS + 1], list(present.sightings)
    columns = graph.joined([*beacons, *datum_points])
    projection = datum.projection(beacons, datum_points, solution.x[columns])
    linear = projection @ shifts[columns]
    targets: dict[Variable, Array] = {
        pose: datum.as_pose(pose, solution.values[pose]) for pose in datum_points
    }
    found = [TAILS**0.5 * linear, (1 + TAILS) ** 0.5 * projection @ spurious[columns]]
    for i in np.argsort(-np.linalg.norm(linear, axis=0))[:_BENT]:
        ends = []
        for out in -_OUT, _OUT:
            start = Solution(graph.tilted(out * forces[:, i]), solution.x + out * shifts[:, i], 1.0)
            values = start.descended(4).values
            motion = datum.fit(values, targets)
            ends.append(np.concatenate([b.moved(motion, values[b])[: b.dim] for b in beacons]))
        bend = (np.mean(ends, 0) - solution.x[graph.joined(beacons)]) / _OUT**2
        found.append(_FOURTH * bend[:, None])
    rows = np.split(np.hstack(found), np.cumsum([beacon.dim for beacon in beacons])[:-1])
    return dict(zip(beacons, rows, strict=True))


def _spurious(solution: Solution, priors: Array) -> Array:
    """The (size, k) deviations that only the noise in the trajectory seems to rule out.

    On a circle no range tells the antenna's place, but slopes taken along a noisy estimate do.
    More such noise adds as much information again, which shows how much to take away.
    """
    graph, shifts = solution.graph, solution.hessian.solve(priors.T)
    covariance = priors @ shifts
    noise = np.random.default_rng(0).standard_normal((graph.size, 1))
    noise[graph.banded :] = 0.0
    noisier = solution.hessian_at(solution.x + solution.hessian.deviations(noise)[:, 0])
    information = np.linalg.inv(covariance)
    own, axes = np.linalg.eigh(2 * information - np.linalg.inv(priors @ noisier.solve(priors.T)))
    added, axes = np.linalg.eigh((axes / np.maximum(own, 1.0)) @ axes.T - covariance)
    return np.asarray(shifts @ information @ (axes * np.sqrt(added.clip(0)))[:, added > _UNTOLD])


def _prior_rows(solution: Solution) -> Array:
    """The whitened slopes of the stated priors: of the shared terms, and of the own offsets."""
    graph = solution.graph
    stated = [f for f in graph.factors if f.rigid and not isinstance(f, Walk)]
    stated = [f for f in stated if not any(variable.in_plane for variable in f.variables)]
    numbers = [graph.rows[f] + row for f in stated for row in range(f.row_count())]
    rows = list(solution.jacobian[numbers].toarray())
    for beacon, own in graph.prior.independent.items():
        rows.append(np.eye(1, graph.size, graph.columns[beacon][OFFSET])[0] * own[OFFSET, 1] ** 0.5)
    return np.array([row for row in rows if np.abs(row).max() < _FIXED]).reshape(-1, graph.size)
