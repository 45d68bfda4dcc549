"""Judges a map against a simulated drive's truth. Nothing here uses the estimator."""

import numpy as np
from scipy.spatial import KDTree

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.frontend.readings import RangeReading
from nfisam_ros.frontend.snapshot import Snapshot, Trajectory
from nfisam_ros.settings import Settings
from nfisam_ros.simulator import Drive

WRONG_SIGMAS = 6.0
RIVAL_COST = 50.0  # Chi-square. Odds of 1e-4 take 18, and the rest is room for unlucky noise.
TIGHT = 0.1  # A pinned beacon's largest sigma, as a share of its median range.
RANGES = 240  # Kept for the test of what a drive pins down, each weighted for those left out.


def squared_sigmas(errors: Array, covariance: Array) -> Array:
    """The squared Mahalanobis length of (..., d) errors."""
    return np.einsum("...i,ij,...j->...", errors, np.linalg.inv(covariance), errors)


def _alignment(source: Array, target: Array) -> Array:
    """The turn about z and the shift that bring (n, 2) or (n, 3) places nearest to others."""
    return np.append(se2.align(source[:, :2], target[:, :2]), (target - source)[:, 2:].mean(0))


def _moved(motion: Array, places: Array) -> Array:
    up = places[..., 2:] + motion[..., 3:]
    return np.concatenate([se2.transform(motion, places[..., :2]), up], -1)


def _seen(poses: Array, place: Array) -> Array:
    return _moved(se2.inverse(poses), place)


def aligned_error(drive: Drive, stamps: Array, positions: Array) -> float:
    """The RMS position error after a rigid alignment."""
    truth = se2.position_of(drive.poses(stamps))
    errors = _moved(_alignment(positions, truth), positions) - truth
    return float(np.sqrt((errors**2).sum(-1).mean()))


def into_map(drive: Drive, path: Trajectory) -> Array:
    """The motion from the truth's frame into the map's, by the final trajectory."""
    poses = drive.poses(path.stamps)[:, : path.poses.shape[1]]
    return _alignment(se2.position_of(poses), se2.position_of(path.poses))


def true_place(drive: Drive, name: str, motion: Array) -> Array:
    """A beacon's, after that motion."""
    return _moved(motion, drive.place(name))


def wrong_beacons(drive: Drive, snapshot: Snapshot) -> dict[str, float]:
    """The resolved beacons that lie in a wrong place, with their errors in metres.

    A turn of the whole map bends a beacon's cloud beyond its ellipse, so a beacon is outside the
    ellipse only if it stays so once the trajectory is aligned with the truth. The same turn makes
    the ellipse wide enough to hide a mirror image, so the nearest poses are asked as well.
    """
    path, wrong = snapshot.trajectory, {}
    poses, sigma = drive.poses(path.stamps)[:, : path.poses.shape[1]], drive.noise.range_sigma
    to_map = into_map(drive, path)
    for name, beacon in snapshot.beacons.items():
        if not beacon.resolved:
            continue
        truth = drive.place(name)[: len(beacon.position)]
        errors = np.array([truth, _moved(to_map, truth)]) - beacon.position
        covariance = beacon.modes[0].covariance + sigma**2 / 4 * np.eye(len(truth))
        outside = squared_sigmas(errors, covariance).min() > WRONG_SIGMAS**2
        seen = _seen(poses, truth)
        distances = np.linalg.norm(seen, axis=1)
        misses = np.linalg.norm(_seen(path.poses, beacon.position) - seen, axis=1)
        near = distances <= 1.5 * distances.min()
        if outside or np.all((misses > distances / 2 + 10 * sigma)[near]):
            wrong[name] = round(float(np.linalg.norm(errors[1])), 3)
    return wrong


def in_modes(beacon: Beacon, truth: Array, rng: np.random.Generator) -> bool:
    """Whether the truth is in the densest 95% of the beacon's mixture."""

    def density(mode: Mode, points: Array) -> Array:
        peak = mode.weight / np.sqrt(np.linalg.det(mode.covariance))
        return peak * np.exp(-squared_sigmas(points - mode.mean, mode.covariance) / 2)

    weights = np.array([mode.weight for mode in beacon.modes])
    counts = rng.multinomial(4000, weights / weights.sum())
    draws = [
        rng.multivariate_normal(mode.mean, mode.covariance, count)
        for mode, count in zip(beacon.modes, counts, strict=True)
    ]
    points = np.vstack([truth, *draws])
    densities = np.sum([density(mode, points) for mode in beacon.modes], axis=0)
    return bool(densities[0] >= np.quantile(densities[1:], 0.05))


def in_samples(samples: Array, truth: Array, *, poses: bool = False) -> bool:
    """Whether the truth is in the densest 95% of the samples, by its tenth neighbour's distance."""
    offsets = samples - truth
    if poses:
        offsets[:, 2] = se2.wrap(offsets[:, 2])
    whitened = np.linalg.solve(np.linalg.cholesky(np.cov(offsets.T)), offsets.T).T
    tree = KDTree(whitened)
    spread = tree.query(whitened, [11])[0]  # A sample's nearest neighbour is itself.
    return bool(tree.query(np.zeros(len(truth)), [10])[0][0] <= np.quantile(spread, 0.95))


def pinned_beacons(drive: Drive, *, installed: bool = True) -> set[str]:
    """The beacons whose noise-free ranges fit one tight place and no other.

    The fit is generalised least squares about the true path, in which the odometry noise, the
    calibration and the other beacons may all absorb a misfit. Unless the drive is `installed`,
    the heights and the antenna may too.
    """
    stamps, names, weight = _ranges_in_motion(drive)
    poses = drive.poses(stamps)
    antennas = se2.transform(poses, np.array(drive.faults.antenna[:2]))
    heights = np.array([drive.faults.heights.get(n, 0.0) - drive.faults.antenna[2] for n in names])
    offsets = np.array([drive.beacons[name] for name in names]) - antennas
    distances = np.sqrt((offsets**2).sum(-1) + heights**2)
    towards = offsets / distances[:, None]
    slack = _slack(drive, stamps, poses, towards, distances)
    shared = slack @ slack.T + drive.noise.range_sigma**2 / weight * np.eye(len(names))
    same_beacon = np.equal.outer(*[np.unique(names, return_inverse=True)[1]] * 2)
    priors, faults = Settings(), drive.faults
    shared += same_beacon * priors.beacon_offset_sigma**2
    fading = np.exp(-np.abs(np.subtract.outer(stamps, stamps)) / faults.persistence)
    shared += (
        same_beacon
        * fading
        * (faults.persisting * drive.noise.range_sigma**2 + faults.pattern**2 / 2)
    )
    if not installed:
        by_height = priors.beacon_height_sigma**2 / (2 * distances)
        by_antenna = se2.rotate(-poses[:, 2], towards) * priors.antenna_offset_sigma * [1, 1 / 3]
        shared += same_beacon * np.outer(by_height, by_height) + by_antenna @ by_antenna.T
    free_beacons = distances.max() ** 2 * same_beacon * (towards @ towards.T)
    pinned = set()
    for name in set(names.tolist()):
        own = names == name
        information = np.linalg.inv(shared + free_beacons * ~own[:, None])[np.ix_(own, own)]
        if _has_one_place(np.array(drive.beacons[name]), antennas[own], heights[own], information):
            pinned.add(name)
    return pinned


def has_mirror_image(drive: Drive) -> bool:
    """Whether the priors allow that the robot turned the other way throughout.

    No range can tell that image, so then the drive pins no beacon down. It takes a gentle circle,
    whose turn the odometry's drift could have made up.
    """
    seconds = np.arange(0.0, drive.duration, 0.5)
    steps = np.diff([drive.route.pose(time) for time in seconds], axis=0)
    metres, turns, noise, priors = np.hypot(*steps[:, :2].T), steps[:, 2], drive.noise, Settings()
    slack = np.column_stack(
        [
            np.diff(seconds) * priors.heading_drift_sigma,
            metres * priors.heading_drift_per_metre_sigma,
            turns * priors.odometry_turn_scale_sigma,
        ]
    )
    own = noise.odometry_heading_sigma**2 * metres + noise.odometry_turn_sigma**2 * np.abs(turns)
    return bool(squared_sigmas(2 * turns, slack @ slack.T + np.diag(own + 1e-10)) < RIVAL_COST)


def _ranges_in_motion(drive: Drive) -> tuple[Array, np.ndarray, float]:
    """Stamps and beacons of a sample of the ranges, and how many good ranges each stands for."""
    ranges = [reading for reading in drive.readings() if isinstance(reading, RangeReading)]
    stamps, names = np.array([r.stamp for r in ranges]), np.array([r.beacon for r in ranges])
    moving = np.flatnonzero(np.diff(drive.poses(stamps)[:, :2], axis=0).any(-1))
    count = min(RANGES, len(moving))
    kept = np.sort(np.random.default_rng(0).choice(moving, count, replace=False))
    good = 1 - drive.faults.outliers - drive.faults.bursts
    return stamps[kept], names[kept], good * len(moving) / count


def _slack(drive: Drive, stamps: Array, poses: Array, towards: Array, distances: Array) -> Array:
    """How each range changes with one sigma of each step's noise and of the calibration."""
    noise, priors = drive.noise, Settings()
    steps = np.diff(poses, axis=0, prepend=np.zeros((1, 3)))
    metres, turns = np.hypot(steps[:, 0], steps[:, 1]), np.abs(se2.wrap(steps[:, 2]))
    seconds = np.diff(stamps, prepend=stamps[0])
    velocities = (poses - drive.poses(stamps - 0.1))[:, :2] / 0.1
    after = np.tri(len(stamps))
    levers = poses[:, None, :2] - (poses[:, :2] - steps[:, :2] / 2)
    by_heading = after * (towards[:, None] * se2.perpendicular(levers)).sum(-1)
    heading = noise.odometry_heading_sigma**2 * metres + noise.odometry_turn_sigma**2 * turns
    position = after * noise.odometry_position_sigma * np.sqrt(metres)
    return np.column_stack(
        [
            position * towards[:, :1],
            position * towards[:, 1:],
            by_heading * np.sqrt(heading),
            by_heading @ seconds * priors.heading_drift_sigma,
            by_heading @ metres * priors.heading_drift_per_metre_sigma,
            by_heading @ se2.wrap(steps[:, 2]) * priors.odometry_turn_scale_sigma,
            (towards * velocities).sum(1) * priors.range_delay_sigma,
            distances * priors.range_scale_sigma,
            np.full(len(stamps), priors.range_offset_sigma),
        ]
    )


def _has_one_place(truth: Array, antennas: Array, heights: Array, information: Array) -> bool:
    def predict(places: Array) -> tuple[Array, Array]:
        offsets = places[..., None, :] - antennas
        distances = np.sqrt((offsets**2).sum(-1) + heights**2)
        return distances, offsets / distances[..., None]

    measured, slope = predict(truth)
    curvature = slope.T @ information @ slope
    if np.linalg.eigvalsh(curvature)[0] < (TIGHT * np.median(measured)) ** -2:
        return False
    centre = antennas.mean(0)
    places = centre + se2.rotate(np.linspace(0, 2 * np.pi, 24, endpoint=False), truth - centre)
    for _ in range(60):
        predicted, slopes = predict(places)
        weighted = slopes.transpose(0, 2, 1) @ information
        normal = weighted @ slopes + 1e-9 * np.eye(2)
        step = np.linalg.solve(normal, weighted @ (measured - predicted)[..., None])[..., 0]
        length = np.linalg.norm(step, axis=1, keepdims=True)
        places = places + step / np.maximum(length / (0.2 * np.median(measured)), 1)
    misfit = predict(places)[0] - measured
    costs = ((misfit @ information) * misfit).sum(-1)
    elsewhere = squared_sigmas(places - truth, np.linalg.inv(curvature)) > 1
    return not np.any(elsewhere & (costs < RIVAL_COST))
