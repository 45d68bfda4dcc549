"""What a tag's solver has found, in the terms of snapshots and saved maps."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.tags import survey
from nfisam_ros.core.tags.path import Path
from nfisam_ros.core.tags.solver import TagSolver
from nfisam_ros.core.variables import OFFSET, BeaconVariable
from nfisam_ros.frontend.batch import name_of
from nfisam_ros.frontend.calibration.model import CALIBRATION
from nfisam_ros.frontend.maps.known import beacon_id, point
from nfisam_ros.frontend.maps.saved import EXACT, SavedBeacon, SavedMap, root_of_square
from nfisam_ros.frontend.readings import RANGES
from nfisam_ros.frontend.robot.estimates import as_beacon
from nfisam_ros.frontend.snapshot import Estimate, Trajectory
from nfisam_ros.frontend.tags.model import TagModel
from nfisam_ros.sensors.base import Term


def trajectory(path: Path, first: int, *, has_heading: bool) -> Trajectory:
    """The knots, named by their distance from the knot numbered `first`."""
    poses = path.states[:, 0].copy()
    poses[:, 2] *= has_heading
    names = tuple(name_of(number - first) for number in path.numbers.tolist())
    tilts = np.zeros((len(poses), 2)) if poses.shape[1] > 3 else None
    return Trajectory(names, path.stamps, poses, tilts)


def beacons(model: TagModel) -> dict[str, Beacon]:
    """A beacon of the given map stays as that has it, since a tag changes none."""
    found = {beacon_id(v): beacon for v, beacon in model.solver.map.beacons().items()}
    given = model.given.beacons.items()
    return found | {n: as_beacon(b) for n, b in given if b.is_placed or n not in found}


def calibration(solver: TagSolver) -> dict[str, Estimate]:
    """The terms that all beacons share."""
    belief = solver.map.belief(
        [CALIBRATION, *(v for v in solver.map.priors if isinstance(v, Term))]
    )
    names = {"range_scale": (CALIBRATION, 0), "range_offset": (CALIBRATION, 1)}
    names |= {str(term): (term, 0) for term in belief.variables if isinstance(term, Term)}  # type: ignore[misc]
    columns = {name: belief.joined([variable])[i] for name, (variable, i) in names.items()}
    return {n: _estimate(belief.mean[i], belief.covariance[i, i]) for n, i in columns.items()}


def beacon_terms(model: TagModel) -> dict[str, dict[str, Estimate]]:
    """Each beacon's own offset and, in the plane, its height."""
    found = {}
    for beacon in (v for v in model.solver.map.priors if isinstance(v, BeaconVariable)):
        own = model.solver.map.belief([beacon])
        square, offset = (_estimate(own.mean[i], own.covariance[i, i]) for i in (2, OFFSET))
        terms = found[beacon_id(beacon)] = {"range_offset": offset}
        if not beacon.spatial:
            stated = model.sensors.height(beacon)[0]
            height, sigma = root_of_square(square.value + stated**2, square.sigma)
            height = model.sensors.antenna_height + math.copysign(height, stated)
            terms["height"] = Estimate(height, sigma)
    return found


def noise(model: TagModel) -> dict[str, float]:
    """As it is stated or has been learnt."""
    learnt = model.solver.noise
    sigmas = {**learnt.sigmas, **model.sigmas}
    found = {"range_sigma" if n == RANGES else f"{n}_sigma": sigma for n, sigma in sigmas.items()}
    return found | {"acceleration_sigma": float(learnt.acceleration[0])}


def samples(
    model: TagModel, path: Trajectory, n: int, *, whole: bool, seed: int
) -> dict[str, Array]:
    """Of the beacons and the newest pose, or with `whole` of the latest solve's knots too."""
    solver, rng, fix = model.solver, np.random.default_rng(seed), model.solver.fix()
    found = {
        str(point(name)): draws(beacon.modes, n, rng) for name, beacon in beacons(model).items()
    }
    if fix is None:
        return found
    if not fix.is_placed and solver.tracker.window:
        return found | {path.names[-1]: solver.tracker.samples(n, solver.noise)}
    if whole and (solution := solver.solution):
        belief, (poses, statics) = solution.problem.belief, solution.draws(n, solver.weight, rng)
        mapped = [variable for variable in belief.variables if variable.in_plane]
        places = statics[:, belief.places(mapped)] if mapped else np.zeros((n, 0, 0))
        if mapped and not solver.has_frame:
            poses, places = survey.held(
                poses, places, solution.path, solution.statics[belief.places(mapped)]
            )
        names = dict(zip(path.stamps.tolist(), path.names, strict=True))
        found |= {
            names[t]: poses[:, i] for i, t in enumerate(solution.path.stamps.tolist()) if t in names
        }
        own = (i for i, beacon in enumerate(mapped) if beacon not in solver.map.unresolved)
        found |= {str(mapped[i]): places[:, i] for i in own if mapped[i] not in solver.map.known}
    newest = rng.multivariate_normal(path.poses[-1], fix.pose.covariance, n, "ignore")
    return {path.names[-1]: newest} | found


def saved_map(model: TagModel) -> SavedMap:
    """The given one, with the beacons that the tag has found."""
    given, terms = model.given, beacon_terms(model)
    found = {
        name: SavedBeacon(b.resolved, b.modes, _tolerance(b), (), terms.get(name, {}), b.level)
        for name, b in beacons(model).items()
        if name not in given.placed and (b.resolved or name not in given.beacons)
    }
    shared = {
        name: each for name, each in calibration(model.solver).items() if name.startswith("range_")
    }
    return replace(given, beacons=given.beacons | found, calibration=shared | given.calibration)


def _tolerance(beacon: Beacon) -> float:
    return max(float(beacon.modes[0].covariance[:2, :2].trace() / 2) ** 0.5, EXACT)


def _estimate(mean: float, variance: float) -> Estimate:
    """A fixed term has no uncertainty."""
    return Estimate(float(mean), math.sqrt(variance) * (variance > (EXACT / 5) ** 2))


def draws(modes: Sequence[Mode], n: int, rng: np.random.Generator) -> Array:
    """Of a Gaussian mixture."""
    weights = np.array([mode.weight for mode in modes])
    counts = zip(modes, rng.multinomial(n, weights / weights.sum()), strict=True)
    drawn = [rng.multivariate_normal(mode.mean, mode.covariance, k) for mode, k in counts]
    return rng.permutation(np.vstack(drawn))
