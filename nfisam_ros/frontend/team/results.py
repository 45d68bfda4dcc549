"""A team's snapshot: the common map, and each track in it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.core.variables import Pose
from nfisam_ros.frontend.maps import known
from nfisam_ros.frontend.robot.estimates import as_beacon
from nfisam_ros.frontend.snapshot import Counts, Residual, Snapshot, Trajectory
from nfisam_ros.frontend.tags.results import draws
from nfisam_ros.frontend.team.fleet import Fleet
from nfisam_ros.frontend.team.robot import Robot
from nfisam_ros.frontend.team.tag import Tag

DISPUTED = "the robots no longer agree on its place; pass it again"


def snapshot(fleet: Fleet, tags: Mapping[str, Tag], samples: int, seed: int) -> Snapshot:
    """Each variable's samples are drawn from its own modes."""
    rng, saved = np.random.default_rng(seed), fleet.saved_map()
    own = {name: robot.mapper.snapshot() for name, robot in fleet.robots.items()}
    beacons = {name: as_beacon(beacon) for name, beacon in saved.beacons.items()}
    for point, mapped in fleet.solver.beacons.items():
        if mapped.is_disputed:
            beacons[known.beacon_id(point)] = Beacon(
                False, beacons[known.beacon_id(point)].modes, DISPUTED
            )
    dim = 2 + (saved.floor is not None)
    for name in fleet.solver.members or list(fleet.robots)[:1]:
        for id, beacon in own[name].beacons.items():
            old, is_open = beacons.get(id), id not in saved.placed and not beacon.resolved
            if is_open and len(beacon.position) == dim and not (old and _size(old) < _size(beacon)):
                modes = tuple(mode.moved(fleet.robots[name].motion) for mode in beacon.modes)
                beacons[id] = Beacon(False, modes, beacon.advice)
    tracks = {
        name: _of_robot(fleet, robot, own[name], samples, rng)
        for name, robot in fleet.robots.items()
    }
    tracks |= {name: tag.mapper.snapshot(samples, 1) for name, tag in tags.items()}
    tracks = {
        name: replace(
            each, beacons={}, samples={v: x for v, x in each.samples.items() if v[0] == "X"}
        )
        for name, each in sorted(tracks.items())
    }
    drawn = {f"{name}/{v}": x for name, each in tracks.items() for v, x in each.samples.items()}
    drawn |= {
        str(known.point(n)): draws(b.modes, samples, rng) for n, b in beacons.items() if samples
    }
    sensors = dict.fromkeys(sensor for each in tracks.values() for sensor in each.sensors)
    return Snapshot(
        None,
        _joined({name: each.trajectory for name, each in tracks.items()}),
        beacons,
        drawn,
        {},
        (),
        _summed(each.odometry for each in tracks.values()),
        _summed(each.ranges for each in tracks.values()),
        {name: beacon.terms for name, beacon in saved.beacons.items() if beacon.terms},
        between=_summed(each.between for each in tracks.values()),
        sensors={s: _summed(t.sensors.get(s, Counts()) for t in tracks.values()) for s in sensors},
        site=saved.site,
        tracks=tracks,
    )


def rows_of(team: Snapshot) -> dict[str, list[int]]:
    """Each track's rows of a team's trajectory, if it has any."""
    rows: dict[str, list[int]] = {name: [] for name in team.tracks}
    for row, name in enumerate(team.trajectory.names if rows else ()):
        rows[name.rpartition("/")[0]].append(row)
    return {name: own for name, own in rows.items() if own}


def residual(own: Residual, motion: Array) -> Residual:
    """A robot's, in the map frame."""
    level, up = se2.transform(motion, np.array(own.antenna)), np.add(own.antenna[2:], motion[3])
    return own._replace(antenna=(*level.tolist(), *up.tolist()), attached=None)


def _of_robot(
    fleet: Fleet, robot: Robot, own: Snapshot, samples: int, rng: np.random.Generator
) -> Snapshot:
    """A pose that the team has not solved follows the next that it has."""
    if (estimate := robot.pose(fleet.fixed)) is None:
        return own
    path, solved = own.trajectory, fleet.solver.tracks[robot.name].path
    poses, dim = se2.compose(robot.motion, path.poses), path.poses.shape[1]
    if len(rows := np.flatnonzero([name in solved for name in path.names])):
        nearest = np.searchsorted(rows, np.arange(len(poses))).clip(max=len(rows) - 1)
        known_poses = np.array([solved[Pose(path.names[row])] for row in rows])[nearest]
        poses = se2.compose(known_poses, se2.between(path.poses[rows[nearest]], path.poses))
    modes = [Mode(1.0, estimate.pose, estimate.covariance)]
    modes = modes if robot.has_joined else robot.modes
    between = {f"{n}_sigma_to_robots": sigma for n, sigma in robot.encounters.noise.items()}
    return replace(
        own,
        pose=estimate,
        trajectory=replace(path, poses=poses[:, :dim]),
        samples={path.names[-1]: draws(modes, samples, rng)} if samples and modes else {},
        noise=own.noise | between,
    )


def _size(beacon: Beacon) -> float:
    """The variance of its place over all modes."""
    weights = np.array([m.weight for m in beacon.modes])
    means = np.array([m.mean for m in beacon.modes])
    own = [mode.covariance.trace() for mode in beacon.modes]
    return float(weights @ (((means - weights @ means) ** 2).sum(1) + own))


def _joined(paths: Mapping[str, Trajectory]) -> Trajectory:
    """In time order. Beside any in 3D, a planar one has a z of zero."""
    dim = max((path.poses.shape[1] for path in paths.values() if path.names), default=3)
    names = [f"{name}/{pose}" for name, path in paths.items() for pose in path.names]
    rows = np.zeros((len(names), 7))
    ends = np.cumsum([len(path.names) for path in paths.values()], dtype=int)
    for path, own in zip(paths.values(), np.split(rows, ends), strict=False):
        own[:, 0], own[:, 1 : 1 + path.poses.shape[1]] = path.stamps, path.poses
        own[:, 5:] = 0.0 if path.tilts is None else path.tilts
    order = np.argsort(rows[:, 0], kind="stable")
    tilts = rows[order, 5:] if dim > 3 else None
    return Trajectory(
        tuple(names[i] for i in order), rows[order, 0], rows[order, 1 : 1 + dim], tilts
    )


def _summed(counts: Iterable[Counts]) -> Counts:
    own = list(counts)
    return Counts(
        sum(each.received for each in own),
        sum(each.used for each in own),
        sum(each.waiting for each in own),
        dict(sum((Counter(each.dropped) for each in own), Counter[str]())),
    )
