"""Small seeded graphs with a known truth, and GTSAM's answer to them."""

import gtsam
import numpy as np
from scipy.spatial import KDTree

from benchmarks.peers import gtsam_factor
from nfisam_ros import Point, Pose, PosePrior, Range, RelativePose, Solver
from nfisam_ros.core import geometry as se2

ODOMETRY = np.diag([0.02, 0.02, 0.004]) ** 2
BEACONS = {"A": (1.0, 9.0), "B": (12.0, -3.0), "C": (-11.0, 14.0)}


def path(turns, stride=1.0):
    poses = [np.zeros(3)]
    for turn in turns:
        poses.append(se2.compose(poses[-1], se2.exp(np.array([stride, 0.0, turn]))))
    return poses


def drive(poses, beacons, *, seed=0, sigma=0.1, noise=1.0, reach=np.inf, closures=(), **options):
    """The factors of each step, and the truth. `noise` scales the errors that are drawn."""
    rng = np.random.default_rng(seed)
    names = [Pose(f"X{i}") for i in range(len(poses))]
    points = {Point(name): np.array(place, float) for name, place in beacons.items()}

    def link(i, j):
        error = noise * np.sqrt(ODOMETRY.diagonal()) * rng.standard_normal(3)
        motion = se2.compose(se2.between(poses[i], poses[j]), se2.exp(error))
        return RelativePose(names[i], names[j], motion, ODOMETRY)

    steps = []
    for i, pose in enumerate(poses):
        step = [link(i - 1, i) if i else PosePrior(names[0], pose, ODOMETRY)]
        step += [link(*pair) for pair in closures if max(pair) == i]
        for point, place in points.items():
            if (distance := np.hypot(*(place - pose[:2]))) < reach:
                metres = distance + noise * sigma * rng.standard_normal()
                step.append(Range(names[i], point, metres, sigma, **options))
        steps.append(step)
    return steps, dict(zip(names, poses, strict=True)) | points


def loop(seed=0, **options):
    """A lap and a bit among three beacons, with loop closures in both directions."""
    closures = [(0, 36), (40, 4), (10, 20)]
    return drive(path([np.pi / 18] * 44, 1.5), BEACONS, seed=seed, closures=closures, **options)


def flat(steps):
    return [factor for step in steps for factor in step]


def solved(batches, seed=0, mode="auto"):
    solver = Solver(mode, seed)
    for batch in batches:
        solver.update(batch)
    solver.finish()
    return solver


def optimum(factors, start):
    """GTSAM's means, and its marginal covariances along the map's axes."""
    keys = {variable: i for i, variable in enumerate(start)}
    graph, guess = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for factor in factors:
        graph.add(gtsam_factor(factor, keys))
    for variable, value in start.items():
        guess.insert(keys[variable], gtsam.Pose2(*value) if isinstance(variable, Pose) else value)
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-12)
    options.setAbsoluteErrorTol(1e-12)
    best = gtsam.LevenbergMarquardtOptimizer(graph, guess, options).optimize()
    marginals, means, covariances = gtsam.Marginals(graph, best), {}, {}
    for variable, key in keys.items():
        axes = np.eye(variable.dim)
        if isinstance(variable, Pose):
            pose = best.atPose2(key)
            means[variable] = np.array([pose.x(), pose.y(), pose.theta()])
            axes[:2, :2] = pose.rotation().matrix()
        else:
            means[variable] = best.atPoint2(key)
        covariances[variable] = axes @ marginals.marginalCovariance(key) @ axes.T
    return means, covariances


def difference(a, b):
    """a - b for poses or points, with headings wrapped."""
    apart = np.subtract(a, b)
    apart[..., 2:] = se2.wrap(apart[..., 2:])
    return apart


def sigmas_apart(a, b, covariance):
    return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(covariance), difference(a, b)))


def covariance_error(found, exact):
    """The largest relative error of the variance along any direction."""
    whiten = np.linalg.inv(np.linalg.cholesky(exact))
    return np.abs(np.linalg.eigvalsh(whiten @ found @ whiten.T) - 1).max()


def c2st(exact, found):
    """How often most of a row's eleven nearest neighbours are of its own kind."""
    rows = np.vstack([exact, found]) @ np.linalg.inv(np.linalg.cholesky(np.cov(exact.T))).T
    kinds = np.arange(len(rows)) < len(exact)
    return np.mean((kinds[KDTree(rows).query(rows, 12)[1][:, 1:]].mean(1) > 0.5) == kinds)


def slopes(function, at, step=1e-6):
    """Central differences, along a new last axis."""
    nudges = step * np.eye(np.shape(at)[-1])
    return np.stack([function(at + d) - function(at - d) for d in nudges], -1) / (2 * step)
