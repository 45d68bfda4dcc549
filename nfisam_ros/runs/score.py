"""Errors against ground truth, after a rigid alignment without scale or mirroring."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.errors import InputError
from nfisam_ros.frontend.snapshot import Trajectory
from nfisam_ros.io.graphs.robots import pose_number
from nfisam_ros.io.logs.truth import Truth

GAP = 10  # A pause of this many usual intervals in the truth is a gap, not a straight drive.


def trajectory_error(stamps: Array, positions: Array, truth: Truth) -> float:
    """The RMS position error in metres, as `evo_ape --align` gives it.

    The truth is interpolated at the stamps. Poses outside it, or in its gaps, do not count. It is
    in 3D if the truth has a z and the poses have one too, as their fourth number.
    """
    estimated, true = _pairs(stamps, positions, truth)
    errors = _alignment(estimated, true)(estimated) - true
    return float(np.sqrt((errors**2).sum(-1).mean()))


def live_error(
    stamps: Array, positions: Array, final_stamps: Array, final: Array, truth: Truth
) -> float:
    """The RMS error of some poses under the alignment of the `final` ones, and not their own."""
    estimated, true = _pairs(stamps, positions[:, : final.shape[1]], truth)
    errors = _alignment(*_pairs(final_stamps, final, truth))(estimated) - true
    return float(np.sqrt((errors**2).sum(-1).mean()))


def truth_in_map(stamps: Array, positions: Array, truth: Truth) -> Truth:
    """The part of the truth that the trajectory spans, moved into the trajectory's frame."""
    estimated, true = _pairs(stamps, positions, truth)
    into_map, dim = _alignment(true, estimated), true.shape[1]
    spanned = (truth.stamps >= np.min(stamps)) & (truth.stamps <= np.max(stamps))
    return Truth(
        truth.stamps[spanned],
        into_map(truth.positions[spanned, :dim]),
        {
            name: into_map(np.array(at[:dim]))
            for name, at in truth.beacons.items()
            if len(at) >= dim
        },
        tuple(compress(truth.names, spanned)),
    )


def paired(
    names: Sequence[str], stamps: Array, poses: Array, truth: Truth
) -> tuple[Array, Array, Truth]:
    """The arguments of the functions above, for poses that have these `names` in a graph, or none.

    Poses are paired by name where that can be done, and then their order is the clock.
    """
    rows = {name: row for row, name in enumerate(truth.names)}
    shared = [row for row, name in enumerate(names) if name in rows]
    # One clock cannot tell apart the poses of robots that drive at the same time.
    by_time = all(len(set(map(pose_number, each))) == len(each) for each in (names, truth.names))
    if len(shared) < 2 and not by_time:
        raise InputError(
            "several robots are scored by their poses' names; give a .fg or .pyfg file that has "
            "true values for two of the run's poses or more"
        )
    if by_time and not 0 < len(shared) == len(names):
        return stamps, poses, truth
    clock, kept = np.arange(len(shared), dtype=float), tuple(names[row] for row in shared)
    true = truth.positions[[rows[name] for name in kept]]
    return clock, poses[shared], Truth(clock, true, truth.beacons, kept)


def paired_team(
    trajectory: Trajectory, team: Mapping[str, list[int]], truths: Mapping[str, Truth]
) -> tuple[Array, Array, Truth]:
    """As `paired`, for a log's tracks. Each has its own truth, on its own clock."""
    stamps, scored, positions = trajectory.stamps, list[int](), []
    for track, truth in truths.items():
        rows = np.array(team[track])
        rows = rows[_covered(stamps[rows], truth.stamps)] if len(truth.stamps) > 1 else rows[:0]
        own = [np.interp(stamps[rows], truth.stamps, axis) for axis in truth.positions.T[:2]]
        scored += rows.tolist()
        positions.append(np.column_stack(own))
    beacons = {name: at for truth in truths.values() for name, at in truth.beacons.items()}
    clock, names = np.arange(len(scored), dtype=float), tuple(trajectory.names[i] for i in scored)
    return clock, trajectory.poses[scored], Truth(clock, np.vstack(positions), beacons, names)


def robot_errors(
    trajectory: Trajectory, team: Mapping[str, list[int]], aligned: Truth
) -> dict[str, float]:
    """Each robot's RMS error against the result of `truth_in_map`, which aligns all as one."""
    (names, poses), true = (
        (trajectory.names, trajectory.poses),
        dict(zip(aligned.names, aligned.positions, strict=False)),
    )
    squares = {
        robot: [((poses[i, :2] - true[names[i]][:2]) ** 2).sum() for i in rows if names[i] in true]
        for robot, rows in team.items()
    }
    return {robot: float(np.sqrt(np.mean(own))) for robot, own in squares.items() if own}


def beacon_errors(beacons: Mapping[str, Beacon], aligned: Truth) -> dict[str, float]:
    """Metres from each beacon's heaviest mode to its place in the result of `truth_in_map`."""
    return {
        name: float(
            np.linalg.norm(beacon.position[: aligned.positions.shape[1]] - aligned.beacons[name])
        )
        for name, beacon in beacons.items()
        if name in aligned.beacons
    }


def _alignment(source: Array, target: Array) -> Callable[[Array], Array]:
    if source.shape[1] == 2:
        return partial(se2.transform, se2.align(source, target))
    start, end = source.mean(0), target.mean(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Along a line, any turn about it is as good.
        turn = Rotation.align_vectors(target - end, source - start)[0].as_matrix()
    return lambda points: (points - start) @ turn.T + end


def _pairs(stamps: Array, positions: Array, truth: Truth) -> tuple[Array, Array]:
    """The estimated and the true positions at the stamps that the truth covers."""
    stamps = np.asarray(stamps, float)
    if len(stamps) < 2 or len(truth.stamps) < 2:
        raise InputError(
            f"scoring needs two poses and two true positions, and there are {len(stamps)} and "
            f"{len(truth.stamps)}"
        )
    covered = _covered(stamps, truth.stamps)
    if covered.sum() < 2:
        raise InputError(
            f"the truth runs from {truth.stamps[0]:.3f} to {truth.stamps[-1]:.3f} s and the "
            f"trajectory from {stamps[0]:.3f} to {stamps[-1]:.3f} s; give both on the same clock"
        )
    true = [np.interp(stamps[covered], truth.stamps, axis) for axis in truth.positions.T]
    axes = [0, 1, 3][: 2 + (len(true) > 2 and np.shape(positions)[1] > 3)]
    return np.asarray(positions, float)[covered][:, axes], np.stack(true[: len(axes)], -1)


def _covered(stamps: Array, known: Array) -> NDArray[np.bool_]:
    usual = np.median(np.diff(known))
    after = np.searchsorted(known, stamps).clip(1, len(known) - 1)
    since, until = stamps - known[after - 1], known[after] - stamps
    between = (since >= 0) & (until >= 0) & (since + until <= GAP * usual)
    # Rounding must not cost the poses at the ends of the truth.
    return between | (np.minimum(abs(since), abs(until)) <= usual / 100)
